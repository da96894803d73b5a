"""The two passes over X: measure the distances, then mix.

Both work on blocks of columns that stay in cache, and on `x − x[origin]`. That
shift keeps the digits that matter near consensus, and keeps equal rows equal.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.distributed.ranks import Ranks
from torchgossip.network import Network
from torchgossip.support import memory

Visitor = Callable[[slice, Tensor], None]

_CACHED_ELEMENTS = 2**19
_ACCELERATOR_ELEMENTS = 2**26


class Geometry(NamedTuple):
    """What the first pass found."""

    squared: Tensor  # [pairs], squared distances, in float64 on the CPU
    dtype: torch.dtype  # the precision that further passes need
    origin: int = 0  # the row that they shift by
    gram: Tensor | None = None  # [n, n], of x − x[0]
    gram_error: float = 0.0  # the rounding unit that it was computed with


class Push(NamedTuple):
    """What the attack adds to the rows: `multiples * values`."""

    multiples: Tensor  # [n, 1]
    values: Tensor  # [n, d], or [1, d] for all rows


def block_elements(x: Tensor) -> int:
    return _CACHED_ELEMENTS if x.device.type == "cpu" else _ACCELERATOR_ELEMENTS


def column_blocks(columns: int, width: int) -> Iterator[slice]:
    """At least one block, all of nearly the same width."""
    count = max(1, -(-columns // width))
    width = max(1, -(-columns // count))
    width += -width % 16 if width > 64 else 0
    return (slice(start, min(start + width, columns)) for start in range(0, max(1, columns), width))


def shifted_blocks(x: Tensor, origin: int, dtype: torch.dtype, spare_rows: int = 0) -> Iterator[tuple[slice, Tensor]]:
    """Blocks of `x − x[origin]`, all in the same buffer. Spare rows below them are the caller's to fill."""
    buffer, rows = None, len(x) + spare_rows
    for columns in column_blocks(x.shape[1], max(128, 2 * block_elements(x) // len(x))):
        block = x[:, columns]
        buffer = block.new_empty(rows * block.shape[1], dtype=dtype) if buffer is None else buffer
        whole = buffer[: rows * block.shape[1]].view(rows, block.shape[1])
        shifted = whole[: len(x)] if spare_rows else whole
        if dtype == x.dtype:
            torch.sub(block, block[origin], out=shifted)
        else:
            shifted.copy_(block).sub_(block[origin].to(dtype))
        yield columns, whole


def _add_squared_distances(total: Tensor, block: Tensor, pairs: Tensor) -> None:
    """The exact way: subtract the rows, a cache-sized chunk of pairs at a time."""
    size = max(1, block_elements(block) // 2 // max(1, block.shape[1]))
    first, second = block.new_empty(2, min(size, len(pairs)), block.shape[1])
    for part, (i, j) in zip(total.split(size), pairs.T.split(size, 1), strict=True):
        difference = torch.index_select(block, 0, i, out=first[: len(i)])
        difference -= torch.index_select(block, 0, j, out=second[: len(j)])
        part += torch.linalg.vector_norm(difference, dim=1).double().square_()


def _inner_products(block: Tensor) -> Tensor:
    """`block @ block.T`. The result is too small for BLAS to share out well, so each thread gets its own columns."""
    parts = math.gcd(block.shape[1], torch.get_num_threads())
    if parts == 1 or block.shape[1] < 16 * len(block) * parts:
        return block @ block.T
    pieces = block.view(len(block), parts, -1).transpose(0, 1)
    return torch.bmm(pieces, pieces.mT).sum(0)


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
        """`⟨a_i, x_j − x_i⟩` for each directed edge, on one block."""

    def _add_product(self, block: Tensor, operator: Any, shifted: Tensor, out: Tensor) -> None:
        torch.add(block, self._product(operator, shifted), out=out)

    def mix(self, x: Tensor, geometry: Geometry, coefficients: Tensor, push: Push | None, out: Tensor) -> None:
        """Second pass: `out_i = x_i + Σ_j coefficients[ij]·(x_j − x_i)`, plus the push. `out` may be `x`."""
        operator = self._operator(coefficients, x.device, geometry.dtype)
        for columns, shifted in shifted_blocks(x, geometry.origin, geometry.dtype):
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
        """`⟨a_i, x_j − x_i⟩` for each directed edge. `directions` is `[n, d]` or `[1, d]`."""
        total = x.new_zeros(len(self.senders), dtype=torch.float64)
        for columns, shifted in shifted_blocks(x, geometry.origin, geometry.dtype):
            total += self._edge_products(directions[:, columns].to(shifted.dtype).expand_as(shifted), shifted)
        return ranks.sum(total).cpu()

    def _geometry(self, x: Tensor, squared: Tensor) -> Geometry:
        """Mixing rounds each row to its distance from the origin, which tight, distant clusters cannot bear."""
        edges = squared[: self.network.num_edges]
        if 8 * int((edges < 1e-5 * edges.max()).sum()) <= len(edges):
            return Geometry(squared, x.dtype)
        spread = torch.bincount(self.receivers, edges.repeat(2)) / self.network.degrees
        return Geometry(squared, torch.float64, int(spread.argmin()))

    def _diagonal(self, coefficients: Tensor) -> Tensor:
        return -torch.bincount(self.receivers, coefficients, minlength=self.network.num_nodes)


class DenseKernel(Kernel):
    """Distances from the Gram matrix, and mixing as one matrix product."""

    def __init__(self, network: Network, pairs: Tensor) -> None:
        super().__init__(network, pairs)
        n = network.num_nodes
        memory.require(48 * n * n, f"The dense kernel on {n:,} nodes", "Use kernel='sparse'.")
        self._pair_cells = pairs[:, 0] * n + pairs[:, 1]
        self._edge_cells = self.receivers * n + self.senders

    def measure(self, x: Tensor, ranks: Ranks, visit: Visitor | None) -> Geometry:
        # ‖a‖² + ‖b‖² − 2⟨a, b⟩ cancels for rows that are close to each other but far from row 0.
        # Many such pairs are worth a second Gram matrix in float64, and the rest are subtracted directly.
        dtype = x.dtype
        gram, squared, doubtful = self._gram(x, ranks, dtype, visit)
        if len(doubtful) > len(x) // 2 and dtype != torch.float64:
            dtype = torch.float64
            gram, squared, doubtful = self._gram(x, ranks, dtype, None)
        if len(doubtful):
            exact, pairs = x.new_zeros(len(doubtful), dtype=torch.float64), self.pairs[doubtful].to(x.device)
            for columns in column_blocks(x.shape[1], block_elements(x) // len(x)):
                _add_squared_distances(exact, x[:, columns], pairs)
            squared[doubtful] = ranks.sum(exact).cpu()
        return self._geometry(x, squared)._replace(gram=gram, gram_error=torch.finfo(dtype).eps)

    def _gram(
        self, x: Tensor, ranks: Ranks, dtype: torch.dtype, visit: Visitor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        gram = x.new_zeros(len(x), len(x), dtype=torch.float64)
        for columns, shifted in shifted_blocks(x, 0, dtype):
            gram += _inner_products(shifted)
            if visit is not None:
                visit(columns, shifted)
        gram = ranks.sum(gram).cpu()
        ends = (gram.diagonal()[:, None] + gram.diagonal()).take(self._pair_cells)
        squared = ends - 2 * gram.take(self._pair_cells)
        # A float32 input needs norms to 1e-4 or so, and a float64 input to 1e-12.
        limit = 1e-10 if dtype != x.dtype else 1e-2 if dtype == torch.float32 else 1e-3
        return gram, squared, (squared < limit * ends).nonzero().flatten()

    def mix(self, x: Tensor, geometry: Geometry, coefficients: Tensor, push: Push | None, out: Tensor) -> None:
        if push is None or len(push.values) > 1:
            return super().mix(x, geometry, coefficients, push, out)
        # A direction that all rows share joins the product as one more row, which saves a pass.
        operator = torch.cat([self._operator(coefficients, x.device, geometry.dtype), push.multiples], 1)
        for columns, shifted in shifted_blocks(x, geometry.origin, geometry.dtype, spare_rows=1):
            shifted[-1:] = push.values[:, columns]
            self._add_product(x[:, columns], operator, shifted, out[:, columns])

    def _operator(self, coefficients: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
        matrix = torch.diag(self._diagonal(coefficients)).put_(self._edge_cells, coefficients)
        return matrix.to(device, dtype)

    def _product(self, operator: Tensor, shifted: Tensor) -> Tensor:
        return operator @ shifted

    def _add_product(self, block: Tensor, operator: Tensor, shifted: Tensor, out: Tensor) -> None:
        if shifted.dtype == out.dtype:
            torch.addmm(block, operator, shifted, out=out)
        else:
            super()._add_product(block, operator, shifted, out)

    def _edge_products(self, directions: Tensor, shifted: Tensor) -> Tensor:
        inner = (directions @ shifted.T).double()
        return (inner - inner.diagonal()[:, None]).take(self._edge_cells.to(inner.device))

    def edge_sum_lengths(self, geometry: Geometry, coefficients: Tensor) -> Tensor | None:
        assert geometry.gram is not None
        matrix = self._operator(coefficients, torch.device("cpu"), torch.float64)
        squared = (matrix @ geometry.gram * matrix).sum(1)
        without_cancelling = (matrix.abs() @ geometry.gram.diagonal().sqrt()).square()
        limit = max(1e4 * max(geometry.gram_error, torch.finfo(geometry.dtype).eps), 1e-5)
        return squared.sqrt() if (squared >= limit * without_cancelling).all() else None


class SparseKernel(Kernel):
    """Distances from edge differences, and mixing as a product in compressed rows. Nothing is n × n."""

    def __init__(self, network: Network, pairs: Tensor) -> None:
        super().__init__(network, pairs)
        own = torch.arange(network.num_nodes)
        self._order = torch.cat([self.receivers, own]).argsort(stable=True)
        self._columns = torch.cat([self.senders, own])[self._order]
        self._offsets = (network.degrees + 1).cumsum(0) - (network.degrees + 1)

    def measure(self, x: Tensor, ranks: Ranks, visit: Visitor | None) -> Geometry:
        total, pairs = x.new_zeros(len(self.pairs), dtype=torch.float64), self.pairs.to(x.device)
        for columns in column_blocks(x.shape[1], max(1024, block_elements(x) // len(x))):
            _add_squared_distances(total, x[:, columns], pairs)
        if visit is not None:
            for columns, shifted in shifted_blocks(x, 0, x.dtype):
                visit(columns, shifted)
        return self._geometry(x, ranks.sum(total).cpu())

    def _operator(self, coefficients: Tensor, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
        values = torch.cat([coefficients, self._diagonal(coefficients)]).index_select(0, self._order)
        return self._columns.to(device), self._offsets.to(device), values.to(device, dtype)

    def _product(self, operator: tuple[Tensor, ...], shifted: Tensor) -> Tensor:
        if shifted.numel() == 0:
            return shifted
        # A weighted bag of rows is a CSR product, on every device and without the sparse tensor API.
        columns, offsets, values = operator
        return F.embedding_bag(columns, shifted, offsets, mode="sum", per_sample_weights=values)

    def _edge_products(self, directions: Tensor, shifted: Tensor) -> Tensor:
        size = max(1, block_elements(shifted) // max(1, shifted.shape[1]))
        chunks = zip(self.receivers.split(size), self.senders.split(size), strict=True)
        return torch.cat([((shifted[j] - shifted[i]) * directions[i]).sum(1) for i, j in chunks])


def make_kernel(name: str, network: Network, pairs: Tensor) -> Kernel:
    """`auto` compares the n² multiplications per column with the slower, scattered work per pair."""
    n = network.num_nodes
    dense = name == "dense" or (name == "auto" and (n <= 64 or n * n <= 30 * len(pairs)))
    return (DenseKernel if dense else SparseKernel)(network, pairs)
