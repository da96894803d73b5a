"""Choosing each node's centre, and how far from it the messages lie."""

import math
from functools import partial

import torch
from torch import Tensor

from torchgossip.attacks import Attack, fixed_epsilon
from torchgossip.gossip.adversary import _search
from torchgossip.gossip.directions import MEAN, NEIGHBOUR, SELF, Direction
from torchgossip.gossip.measuring import Measurement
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


def strongest_norms(seen: Measurement, mixer: GainMixer) -> Tensor:
    """`[n]`, against a rule that chooses gains. They do not depend on the direction."""
    known = known_strongest_norms(mixer.rule, seen.for_trial().edges, seen.huge_norm)
    return _search.search_together(partial(mixer.pushes, seen), seen.edges, seen.huge_norm) if known is None else known


class Scaling:
    """One round's choice.

    Args:
        last: the search's last answers, which it starts from and updates. With None, it starts afresh.
    """

    def __init__(self, attack: Attack, mixer: Mixer, direction: Direction, last: dict[str, Tensor] | None) -> None:
        self._attack, self._mixer, self._direction, self._last = attack, mixer, direction, last
        self._seen = direction.seen
        self._centres = torch.tensor(_CENTRES[attack.around])
        self._largest = torch.full_like(direction.lengths, math.inf)
        if attack.largest_scale is not None:
            self._largest = attack.largest_scale * direction.lengths

    def choose(self) -> Choice:
        seen, mixer = self._seen, self._mixer
        if (epsilon := fixed_epsilon(self._attack)) is not None:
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
            pushes[:, nodes] = probe(offsets[:, nodes], centres[:, nodes])
        return self._best(offsets, pushes)

    def _best(self, offsets: Tensor, pushes: Tensor) -> Choice:
        best = pushes.argmax(0)
        return offsets.gather(0, best[None])[0], self._centres[best]

    def _searched(self) -> Choice:
        near, far = _search.honest_range(self._seen.edges)
        unit, round = (near * far).sqrt(), self._seen.edges.round
        offsets, pushes = unit.repeat(len(self._centres), 1), unit.new_zeros(len(self._centres), len(unit))
        last = None if self._last is None else self._last.get(self._attack.around)
        # Early rounds change quickly, so rounds 1, 2, 4, 8 and 16 search afresh too.
        afresh = round % _AFRESH_EVERY == 0 or (round < _AFRESH_EVERY and round.bit_count() == 1)
        for nodes, probe in self._mixer.probes(self._direction, rough=self._last is not None):
            limited = partial(_limited, probe, self._largest[nodes])
            if last is None or afresh:
                offsets[:, nodes], pushes[:, nodes] = self._afresh(limited, near[nodes], far[nodes])
            else:
                start = (last[0] * unit).minimum(self._largest).maximum(near / 100).clamp(max=self._seen.huge_norm)
                found = self._from_last(limited, start[:, nodes], last[1][:, nodes], unit[nodes])
                offsets[:, nodes], pushes[:, nodes] = found
        if self._last is not None:
            self._last[self._attack.around] = torch.stack([offsets / unit, pushes])
        return self._best(offsets.minimum(self._largest), pushes)

    def _afresh(self, probe: Probe, near: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
        def around(centre: Tensor) -> tuple[Tensor, Tensor]:
            return _search.search(lambda offsets: probe(offsets, centre), near, far, self._seen.huge_norm)

        offsets, pushes = zip(*map(around, self._centres), strict=True)
        return torch.stack(offsets), torch.stack(pushes)

    def _from_last(self, probe: Probe, offsets: Tensor, pushes: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Each node's last best centre gets a ladder and a closer look. The others take one step up or down."""
        best, nodes, huge = pushes.argmax(0), torch.arange(len(unit)), self._seen.huge_norm
        others = (best + torch.arange(1, len(offsets))[:, None]) % len(offsets)
        ladder = _search.ladder(offsets[best, nodes], unit).clamp(max=huge)
        steps = (offsets.new_tensor(_STEPS)[:, None, None] * offsets[others, nodes]).clamp(max=huge)
        centres = self._centres[torch.cat([best.expand_as(ladder), *others.expand_as(steps)])]
        tried = probe(torch.cat([ladder, *steps]), centres)
        pushes[others, nodes], step = tried[len(ladder) :].view_as(steps).max(0)
        offsets[others, nodes] = steps.gather(0, step[None])[0]
        offsets[best, nodes], pushes[best, nodes] = _search.zoom(
            lambda closer: probe(closer, self._centres[best]), ladder, tried[: len(ladder)], times=2, points=3
        )
        return offsets, pushes


def _limited(probe: Probe, largest: Tensor, offsets: Tensor, centres: Tensor) -> Tensor:
    return probe(offsets.minimum(largest), centres.expand_as(offsets))


def _median_distances(seen: Measurement) -> Tensor:
    """`[n]`, from each node to its live, finite honest neighbours."""
    edges = seen.edges
    counted, broken = edges.sum(edges.honest & (edges.norms < math.inf)), edges.sum(edges.norms == math.inf)
    return edges.kth_largest((broken + counted // 2 + 1).long())
