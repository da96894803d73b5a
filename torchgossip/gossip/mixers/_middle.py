"""For the coordinate-wise median and trimmed mean: a shortcut for wide X on a CPU, when attackers agree."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.measuring import Measurement
from torchgossip.gossip.messages import Crafted, Explicit, Messages
from torchgossip.gossip.mixers._base import Aggregates, Probe, RoundStats, Weighing
from torchgossip.gossip.mixers._circuits import Program
from torchgossip.gossip.mixers._neighbourhoods import Batch, is_complete
from torchgossip.gossip.mixers._vectors import VectorMixer
from torchgossip.network import Network
from torchgossip.rules import MiddleMean
from torchgossip.support.circuits import Circuit, Wire


class MiddleMixer(VectorMixer):
    """All of a node's Byzantine neighbours send one value `z`, so only the honest values `s` need sorting.

    With `t` copies of `z`, the k-th smallest of all is `z` clamped between `s[k − t]` and `s[k]`.
    """

    rule: MiddleMean

    def __init__(self, rule: MiddleMean, network: Network) -> None:
        super().__init__(rule, network)
        self._program: _Middles | None = None

    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        edges = seen.edges_with(messages.norms(seen))
        if isinstance(messages, Explicit) or not is_complete(edges) or not _suits(seen):
            return super().weigh(seen, messages)
        if self._program is None:
            self._program = _Middles(self.rule, self._neighbourhoods.of(edges), len(seen.x))
        return Aggregates(seen, RoundStats(), self._program.run(seen, messages))

    def probes(self, direction: Direction, rough: bool = False) -> Iterator[tuple[Tensor, Probe]]:
        seen, nodes = direction.seen, torch.arange(len(direction.lengths))
        if seen.host.ranks.size > 1 or not _suits(seen):  # the ranks' blocks may differ in width
            yield from super().probes(direction, rough)
            return
        units = direction.steps(nodes, torch.ones(len(nodes)).double())

        def push(offsets: Tensor, centres: Tensor) -> Tensor:
            self.weigh(seen, Crafted(direction, offsets, centres)).mix(seen.x, result := torch.empty_like(seen.x))
            return result.sub_(seen.x).mul_(units).sum(1)

        yield nodes, lambda offsets, centres: torch.stack([*map(push, offsets, centres)]).double()


def _suits(seen: Measurement) -> bool:
    """Sums of `x − x[0]` lose the digits of nodes that are close to each other and far from some other."""
    squared = seen.geometry.squared
    return Program.suits(seen.x) and float(squared.max()) <= 1e4 * float(squared.min())


class _Middles:
    """Its inputs are the n rows, and then each node's message."""

    def __init__(self, rule: MiddleMean, batches: list[Batch], nodes: int) -> None:
        circuit, sums, counts = Circuit(2 * nodes), list(range(nodes)), [1] * nodes
        for batch in batches:
            cut = rule.values_cut(batch.size, batch.assumed)
            for rows in batch.rows.tolist():
                node, counts[rows[0]] = rows[0], batch.size - 2 * cut
                sums[node] = _middle_sum(circuit, sorted(rows), range(nodes), nodes + node, batch.byzantine, cut)
        self._program, self._counts = Program(circuit, sums), torch.tensor(counts)[:, None]

    def run(self, seen: Measurement, messages: Messages) -> Tensor:
        x, n, result = seen.x, len(seen.x), torch.empty_like(seen.x)
        nodes, counts = torch.arange(n), self._counts.to(x.dtype)
        for columns, block in self._program.blocks(x):
            origin = x[0, columns]
            torch.sub(x[:, columns], origin, out=block[:n])
            torch.sub(messages.vectors(seen, nodes, nodes, columns), origin, out=block[n : 2 * n])
            torch.addcdiv(origin, self._program.run(block), counts, out=result[:, columns])
        return result


def _middle_sum(circuit: Circuit, rows: list[Wire], span: range, z: Wire, copies: int, cut: int) -> Wire:
    """Of the rows and the copies of `z`, without the `cut` smallest and the `cut` largest."""
    first, second = circuit.sorted_halves(rows, span)
    size = len(rows) + copies
    if size - 2 * cut <= 2 or copies > cut or 2 * cut > len(rows):
        return circuit.fold(np.add, [circuit.kth_with(first, second, k, z, copies) for k in range(cut, size - cut)])

    # Most are kept. So start from the sum of all, and let each copy of z stand in for one from each end.
    def ends(count: int) -> list[Wire]:
        return circuit.smallest(first, second, count) + circuit.smallest(first[::-1], second[::-1], count, np.maximum)

    if copies == cut:
        bounds: list[Any] = ends(cut)
    else:
        places = [*range(cut - copies, cut), *range(len(rows) - cut, len(rows) - cut + copies)]
        bounds = [circuit.kth(first, second, k) for k in places]
    total = circuit.total(rows, span)
    for low, high in zip(bounds[:copies], bounds[copies:], strict=True):
        total = circuit.apply(np.add, total, circuit.clamp(z, low, high))
    return circuit.fold(np.subtract, [total, *ends(cut)])
