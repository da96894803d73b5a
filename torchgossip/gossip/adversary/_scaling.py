"""Choosing each node's centre, and how far from it the messages lie."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgossip.attacks import Attack
from torchgossip.gossip.adversary import _search
from torchgossip.gossip.adversary._search import Array
from torchgossip.gossip.directions import MEAN, NEIGHBOUR, SELF, Direction
from torchgossip.gossip.measuring import FARTHEST, Measurement
from torchgossip.gossip.mixers import GainMixer, Mixer, Probe
from torchgossip.rules import known_strongest_norms

_CENTRES = {
    "self": [SELF],
    "mean": [MEAN],
    "neighbour": [NEIGHBOUR],
    "best": [SELF, MEAN],
    "any": [SELF, MEAN, NEIGHBOUR],
}
_STEPS = (0.85, 1.06)
_AFRESH_EVERY = 25  # rounds; in between, a search that starts from its last answer misses a second peak

Choice = tuple[Tensor, Tensor]  # [n] each: the offsets, and the centres that they start from
_Probe = Callable[[Array, Array], Array]  # as `Probe`, with centres that broadcast


def strongest_norms(seen: Measurement, mixer: GainMixer) -> Tensor:
    """`[n]`, against a rule that chooses gains. They do not depend on the direction."""
    known = known_strongest_norms(mixer.rule, seen.for_trial().edges, seen.huge_norm)
    return _search.search_together(partial(mixer.pushes, seen), seen.edges, seen.huge_norm) if known is None else known


def is_afresh(round: int) -> bool:
    """Whether the search forgets its last answers. Early rounds change quickly, so 1, 2, 4, 8 and 16 do too."""
    return round % _AFRESH_EVERY == 0 or (round < _AFRESH_EVERY and round.bit_count() == 1)


class Scaling:
    """One round's choice.

    Args:
        last: the search's last answers, which it starts from and updates. With None, it starts afresh.
        shape: of the direction. Each has last answers of its own.
    """

    def __init__(
        self, attack: Attack, mixer: Mixer, direction: Direction, last: dict[str, Tensor] | None, shape: str
    ) -> None:
        self._attack, self._mixer, self._direction, self._last = attack, mixer, direction, last
        self._seen, self._key = direction.seen, attack.around if shape == "length" else f"{attack.around}, {shape}"
        self._centres = torch.tensor(_CENTRES[attack.around])
        self._largest = torch.full_like(direction.lengths, math.inf)
        if attack.largest_scale is not None:
            self._largest = attack.largest_scale * direction.lengths

    def choose(self, epsilon: float | Tensor | None) -> Choice:
        """At that scale, or else at the strongest."""
        seen, mixer = self._seen, self._mixer
        if epsilon is not None:
            unit = _median_distances(seen) if self._attack.relative else self._direction.lengths
            return self._best_centre((epsilon * unit).expand(len(self._centres), -1))
        if isinstance(mixer, GainMixer):
            return self._at_norms(strongest_norms(seen, mixer))
        known = known_strongest_norms(mixer.rule, seen.for_trial().edges, seen.huge_norm)
        return self._searched() if known is None else self._at_norms(known)

    def _at_norms(self, norms: Tensor) -> Choice:
        """Messages as far from the nodes as `norms`, or as the attack's largest scale allows."""
        if self._centres[0] == SELF and (norms <= self._largest).all():
            return norms, torch.full(norms.shape, SELF)  # from the node, the whole norm pushes
        offsets = norms[None]
        if self._centres.any():
            along = (norms.square() - self._direction.centre_across[self._centres].square()).clamp(min=0).sqrt()
            offsets = (along - self._direction.centre_along[self._centres]).clamp(min=0)
        return self._best_centre(offsets.minimum(self._largest))

    def _best_centre(self, offsets: Tensor) -> Choice:
        """From `[centres, n]`, an offset for each centre."""
        pushes, centres = torch.zeros(offsets.shape, dtype=torch.float64), self._centres[:, None].expand_as(offsets)
        if len(offsets) == 1 or not offsets.isfinite().all():
            return self._best(offsets, pushes)
        for nodes, probe in self._mixer.probes(self._direction):
            pushes[:, nodes] = probe(offsets[:, nodes].clamp(max=FARTHEST), centres[:, nodes])
        return self._best(offsets, pushes)

    def _best(self, offsets: Tensor, pushes: Tensor) -> Choice:
        best = pushes.argmax(0)
        return offsets.gather(0, best[None])[0], self._centres[best]

    def _searched(self) -> Choice:
        near, far = _search.honest_range(self._seen.edges)
        unit, largest, round = np.sqrt(near * far), self._largest.numpy(), self._seen.edges.round
        offsets, pushes = np.tile(unit, (len(self._centres), 1)), np.zeros((len(self._centres), len(unit)))
        last = None if self._last is None else self._last.get(self._key)
        for group, probe in self._mixer.probes(self._direction, rough=self._last is not None):
            nodes = group.numpy()
            limited = partial(_limited, probe, largest[nodes])
            if last is None or is_afresh(round):
                offsets[:, nodes], pushes[:, nodes] = self._afresh(limited, near[nodes], far[nodes])
            else:
                relative, pushed = last.cpu().numpy()
                start = np.minimum(relative * unit, largest).clip(near / 100, self._seen.huge_norm)
                found = self._from_last(limited, start[:, nodes], pushed[:, nodes], unit[nodes])
                offsets[:, nodes], pushes[:, nodes] = found
        if self._last is not None:
            self._last[self._key] = torch.from_numpy(np.stack([offsets / unit, pushes]))
        return self._best(torch.from_numpy(np.minimum(offsets, largest)), torch.from_numpy(pushes))

    def _afresh(self, probe: _Probe, near: Array, far: Array) -> tuple[Array, Array]:
        def around(centre: Array) -> tuple[Array, Array]:
            return _search.search(lambda offsets: probe(offsets, centre), near, far, self._seen.huge_norm)

        offsets, pushes = zip(*map(around, self._centres.numpy()), strict=True)
        return np.stack(offsets), np.stack(pushes)

    def _from_last(self, probe: _Probe, offsets: Array, pushes: Array, unit: Array) -> tuple[Array, Array]:
        """Each node's last best centre gets a ladder and a closer look. The others take one step up or down."""
        best, nodes, centres = pushes.argmax(0), np.arange(len(unit)), self._centres.numpy()
        others = (best + np.arange(1, len(offsets))[:, None]) % len(offsets)
        ladder = np.minimum(_search.ladder(offsets[best, nodes], unit), self._seen.huge_norm)
        steps = np.minimum(np.multiply.outer(_STEPS, offsets[others, nodes]), self._seen.huge_norm)
        around = centres[np.vstack([best] * len(ladder) + [others] * len(steps))]
        on_ladder, on_steps = np.split(probe(np.concatenate([ladder, *steps]), around), [len(ladder)])
        down, up = on_steps.reshape(steps.shape)
        offsets[others, nodes], pushes[others, nodes] = np.where(up > down, steps[1], steps[0]), np.maximum(down, up)
        offsets[best, nodes], pushes[best, nodes] = _search.zoom(
            lambda closer: probe(closer, centres[best]), ladder, on_ladder, times=2, points=3
        )
        return offsets, pushes


def _limited(probe: Probe, largest: Array, offsets: Array, centres: Array) -> Array:
    everywhere = np.full(offsets.shape, centres)
    return probe(torch.from_numpy(np.minimum(offsets, largest)), torch.from_numpy(everywhere)).numpy()


def _median_distances(seen: Measurement) -> Tensor:
    """`[n]`, from each node to its live, finite honest neighbours."""
    edges = seen.edges
    counted, broken = edges.sum(edges.honest & (edges.norms < math.inf)), edges.sum(edges.norms == math.inf)
    return edges.kth_largest((broken + counted // 2 + 1).long())
