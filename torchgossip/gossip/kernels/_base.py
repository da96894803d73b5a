"""What the dense and the sparse kernel share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.kernels._blocks import shifted_blocks
from torchgossip.network import Network
from torchgossip.support import memory

FARTHEST = 1e150  # beyond it, sums of squares can overflow float64, so it counts as infinitely far

# It is shown X, some of its columns, and those of x − x[0]. It returns those of a direction whose alignments it needs.
Visitor = Callable[[Tensor, slice, Tensor], Tensor | None]


class Geometry(NamedTuple):
    """What the first pass found."""

    squared: Tensor  # [pairs], squared distances, in float64 on the CPU
    dtype: torch.dtype  # the precision that further passes need
    origin: int = 0  # the row that they shift by
    gram: Tensor | None = None  # [n, n], of x − x[0]
    gram_error: float = 0.0  # the rounding unit that it was computed with
    blocks: list[tuple[slice, Tensor]] | None = None  # of a small X: x − x[0], each with a spare row
    alignments: Tensor | None = None  # of the visitor's direction, on this rank's columns

    def shifted(self, x: Tensor, spare_rows: int = 0) -> Iterable[tuple[slice, Tensor]]:
        """`shifted_blocks`, or those that the first pass kept."""
        if self.blocks is None or self.origin != 0 or self.dtype != x.dtype:
            return shifted_blocks(x, self.origin, self.dtype, spare_rows)
        return [(columns, block[: len(x) + spare_rows]) for columns, block in self.blocks]


class Push(NamedTuple):
    """What the attack adds to the rows: `multiples * values`."""

    multiples: Tensor  # [n, 1]
    values: Tensor  # [n, d], or [1, d] for all rows


class Kernel(ABC):
    """Tensor work for one network. `pairs` starts with its edges, and lists the distances to measure."""

    def __init__(self, network: Network, pairs: Tensor) -> None:
        self.network = network
        self.pairs = pairs.T.contiguous().T  # each end's column is contiguous
        self.senders = network.senders
        self.receivers = network.receivers[: len(self.senders)]

    @abstractmethod
    def measure(self, x: Tensor, ranks: Ranks, visit: Visitor | None) -> Geometry:
        """First pass. `visit` is shown each block of `x − x[0]` while it is in cache."""

    @abstractmethod
    def _operator(self, coefficients: Tensor, device: torch.device, dtype: torch.dtype) -> Any:
        """The matrix `M` with `(MX)_i = Σ_j coefficients[ij]·(x_j − x_i)`."""

    @abstractmethod
    def _product(self, operator: Any, shifted: Tensor) -> Tensor: ...

    @abstractmethod
    def _edge_products(self, directions: Tensor, shifted: Tensor) -> Tensor:
        """`⟨a_i, x_j − x_i⟩` for each directed edge, on one block. `directions` has n rows, or one."""

    def _add_product(self, block: Tensor, operator: Any, shifted: Tensor, out: Tensor) -> None:
        torch.add(block, self._product(operator, shifted), out=out)

    def mix(self, x: Tensor, geometry: Geometry, coefficients: Tensor, push: Push | None, out: Tensor) -> None:
        """Second pass: `out_i = x_i + Σ_j coefficients[ij]·(x_j − x_i)`, plus the push. `out` may be `x`."""
        operator = self._operator(coefficients, x.device, geometry.dtype)
        for columns, shifted in geometry.shifted(x):
            self._add_product(x[:, columns], operator, shifted, out[:, columns])
            if push is not None:
                out[:, columns].addcmul_(push.multiples, push.values[:, columns])

    def edge_sums(self, x: Tensor, geometry: Geometry, coefficients: Tensor) -> Tensor:
        """`[n, d]`, `Σ_j coefficients[ij]·(x_j − x_i)`. It can nearly cancel, so it is summed in float64."""
        operator, out = self._operator(coefficients, x.device, torch.float64), memory.empty_like(x)
        for columns, shifted in shifted_blocks(x, geometry.origin, torch.float64):
            out[:, columns] = self._product(operator, shifted)
        return out

    def edge_sum_lengths(self, geometry: Geometry, coefficients: Tensor) -> Tensor | None:
        """The norms of `edge_sums`, where the first pass already tells them accurately."""
        return None

    def alignments(self, x: Tensor, geometry: Geometry, directions: Tensor, ranks: Ranks) -> Tensor:
        """`⟨a_i, x_j − x_i⟩` for each directed edge. `directions`, `[n, d]` or `[1, d]`, is the attack's."""
        if geometry.alignments is not None and geometry.origin == 0 and geometry.dtype == x.dtype:
            return ranks.sum(geometry.alignments).cpu()
        total = x.new_zeros(len(self.senders), dtype=torch.float64)
        for columns, shifted in geometry.shifted(x):
            total += self._edge_products(directions[:, columns].to(shifted.dtype), shifted)
        return ranks.sum(total).cpu()

    def _geometry(self, x: Tensor, squared: Tensor) -> Geometry:
        """Mixing rounds each row to its distance from the origin, which tight, distant clusters cannot bear."""
        edges = squared[: self.network.num_edges]
        if 8 * np.count_nonzero(edges.numpy() < 1e-5 * edges.numpy().max()) <= len(edges):
            return Geometry(squared, x.dtype)
        spread = torch.bincount(self.receivers, edges.repeat(2)) / self.network.degrees
        return Geometry(squared, torch.float64, int(spread.argmin()))

    def _diagonal(self, coefficients: Tensor) -> Tensor:
        return -torch.bincount(self.receivers, coefficients, minlength=self.network.num_nodes)
