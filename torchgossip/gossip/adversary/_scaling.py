"""Choosing each node's centre, and how far from it the messages lie."""

import math
from functools import partial

import torch
from torch import Tensor

from torchgossip.attacks import Attack, fixed_epsilon
from torchgossip.gossip.adversary import _search
from torchgossip.gossip.directions import Direction
from torchgossip.gossip.measuring import Measurement
from torchgossip.gossip.mixers import GainMixer, Mixer, Probe
from torchgossip.rules import known_strongest_norms

_CENTRES = {"self": [False], "mean": [True], "best": [False, True]}
_FULL_SEARCH_EVERY = 25  # rounds; in between, a search that starts from its last answer misses a second peak

Choice = tuple[Tensor, Tensor]  # [n] each: the offsets, and whether they start from the neighbourhood's mean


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
            return self._better_centre((epsilon * unit).expand(len(self._centres), -1))
        if isinstance(mixer, GainMixer):
            return self._at_norms(strongest_norms(seen, mixer))
        if (known := known_strongest_norms(mixer.rule, seen.for_trial().edges, seen.huge_norm)) is not None:
            return self._at_norms(known)
        return self._searched()

    def _at_norms(self, norms: Tensor) -> Choice:
        """Messages as far from the nodes as `norms`, or as the attack's largest scale allows."""
        if self._attack.around != "mean" and (norms <= self._largest).all():
            return norms, torch.zeros_like(norms, dtype=torch.bool)  # from the node, the whole norm pushes
        offsets = norms.repeat(len(self._centres), 1)
        if self._centres[-1]:
            along = (norms.square() - self._direction.centre_across.square()).clamp(min=0).sqrt()
            offsets[-1] = (along - self._direction.centre_along).clamp(min=0)
        return self._better_centre(offsets.minimum(self._largest))

    def _better_centre(self, offsets: Tensor) -> Choice:
        """From `[centres, n]`, an offset for each centre."""
        pushes, centred = torch.zeros(offsets.shape, dtype=torch.float64), self._centres[:, None].expand_as(offsets)
        if len(offsets) > 1 and offsets.isfinite().all():
            for nodes, probe in self._mixer.probes(self._direction):
                pushes[:, nodes] = probe(offsets[:, nodes], centred[:, nodes])
        return self._best(offsets, pushes)

    def _best(self, offsets: Tensor, pushes: Tensor) -> Choice:
        best = pushes.argmax(0)
        return offsets.gather(0, best[None])[0], self._centres[best]

    def _searched(self) -> Choice:
        near, far = _search.honest_range(self._seen.edges)
        unit = (near * far).sqrt()
        offsets, pushes = unit.repeat(len(self._centres), 1), unit.new_zeros(len(self._centres), len(unit))
        last = None if self._last is None else self._last.get(self._attack.around)
        for nodes, probe in self._mixer.probes(self._direction):
            limited = partial(_limited, probe, self._largest[nodes])
            if last is not None and self._seen.edges.round % _FULL_SEARCH_EVERY:
                start = (last * unit).minimum(self._largest)[:, nodes]
                found = self._from_last(limited, start.clamp(near[nodes] / 100).clamp(max=self._seen.huge_norm))
            else:
                found = self._afresh(limited, near[nodes], far[nodes])
            offsets[:, nodes], pushes[:, nodes] = found
        if self._last is not None:
            self._last[self._attack.around] = offsets / unit
        return self._best(offsets.minimum(self._largest), pushes)

    def _afresh(self, probe: Probe, near: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
        huge = self._seen.huge_norm
        found = [_search.search(partial(probe, centred=centred), near, far, huge) for centred in self._centres]  # type: ignore[call-arg]
        return torch.stack([offsets for offsets, _ in found]), torch.stack([pushes for _, pushes in found])

    def _from_last(self, probe: Probe, start: Tensor) -> tuple[Tensor, Tensor]:
        """A ladder around the last answer of each centre, and then a closer look at the better one."""
        grids = torch.stack([_search.ladder(last) for last in start]).clamp(max=self._seen.huge_norm)
        centred = self._centres[:, None, None].expand_as(grids)
        tried = probe(grids.flatten(0, 1), centred.flatten(0, 1)).view_as(grids)
        pushes, rung = tried.max(1)
        offsets = grids.gather(1, rung[:, None])[:, 0]
        better, node = pushes.argmax(0), torch.arange(start.shape[1])
        offsets[better, node], pushes[better, node] = _search.zoom(
            lambda closer: probe(closer, self._centres[better]),
            grids[better, :, node].T,
            tried[better, :, node].T,
            times=1,
            points=4,
        )
        return offsets, pushes


def _limited(probe: Probe, largest: Tensor, offsets: Tensor, centred: Tensor) -> Tensor:
    return probe(offsets.minimum(largest), centred.expand_as(offsets))


def _median_distances(seen: Measurement) -> Tensor:
    """`[n]`, from each node to its live, finite honest neighbours."""
    edges = seen.edges
    counted, broken = edges.sum(edges.honest & (edges.norms < math.inf)), edges.sum(edges.norms == math.inf)
    return edges.kth_largest((broken + counted // 2 + 1).long())
