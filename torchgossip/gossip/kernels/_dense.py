"""The kernel for small or well-connected graphs."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.kernels._base import Geometry, Kernel, Push, Visitor
from torchgossip.gossip.kernels._blocks import (
    add_squared_distances,
    block_elements,
    column_blocks,
    is_one_block,
    shifted_blocks,
)
from torchgossip.network import Network
from torchgossip.support import memory


def _inner_products(block: Tensor) -> Tensor:
    """`block @ block.T`. The result is too small for BLAS to share out well, so each thread gets its own columns."""
    parts = math.gcd(block.shape[1], torch.get_num_threads())
    if parts == 1 or block.shape[1] < 16 * len(block) * parts:
        return block @ block.T
    pieces = block.view(len(block), parts, -1).transpose(0, 1)
    return torch.bmm(pieces, pieces.mT).sum(0)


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
        dtype, blocks = x.dtype, shifted_blocks(x, 0, x.dtype, spare_rows=1)
        kept = list(blocks) if x.is_cpu and is_one_block(x) else None  # more would push X out of the cache
        gram, alignments = self._gram(x, kept or blocks, ranks, visit)
        # A float32 input needs norms to 1e-4 or so, and a float64 input to 1e-12.
        squared, doubtful = self._distances(gram, 1e-2 if dtype == torch.float32 else 1e-3)
        if len(doubtful) > len(x) // 2 and dtype != torch.float64:
            dtype = torch.float64
            gram, _ = self._gram(x, shifted_blocks(x, 0, dtype), ranks, None)
            squared, doubtful = self._distances(gram, 1e-10)
        if len(doubtful):
            exact, pairs = x.new_zeros(len(doubtful), dtype=torch.float64), self.pairs[doubtful].to(x.device)
            for columns in column_blocks(x.shape[1], block_elements(x) // len(x)):
                add_squared_distances(exact, x[:, columns], pairs)
            squared[doubtful] = ranks.sum(exact).cpu()
        geometry = self._geometry(x, squared)
        return geometry._replace(gram=gram, gram_error=torch.finfo(dtype).eps, blocks=kept, alignments=alignments)

    def _gram(
        self, x: Tensor, blocks: Iterable[tuple[slice, Tensor]], ranks: Ranks, visit: Visitor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Also this rank's part of the alignments, if the visitor asks for them."""
        gram, alignments = x.new_zeros(len(x), len(x), dtype=torch.float64), None
        for columns, block in blocks:
            shifted = block[: len(x)]
            gram += _inner_products(shifted)
            if visit is not None and (direction := visit(x, columns, shifted)) is not None:
                products = self._edge_products(direction, shifted)
                alignments = products if alignments is None else alignments + products
        return ranks.sum(gram).cpu(), alignments

    def _distances(self, gram: Tensor, limit: float) -> tuple[Tensor, Tensor]:
        """The pairs' squared distances, and the places of those below `limit` times the terms that cancelled."""
        inner, cells = gram.numpy(), self._pair_cells.numpy()
        with np.errstate(all="ignore"):  # rows may be infinite
            ends = np.add.outer(inner.diagonal(), inner.diagonal()).take(cells)
            squared = ends - 2 * inner.take(cells)
            return torch.from_numpy(squared), torch.from_numpy(np.flatnonzero(squared < limit * ends))

    def mix(self, x: Tensor, geometry: Geometry, coefficients: Tensor, push: Push | None, out: Tensor) -> None:
        if push is None or len(push.values) > 1:
            return super().mix(x, geometry, coefficients, push, out)
        # A direction that all rows share joins the product as one more row, which saves a pass.
        operator = torch.cat([self._operator(coefficients, x.device, geometry.dtype), push.multiples], 1)
        for columns, shifted in geometry.shifted(x, spare_rows=1):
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
        inner = (directions @ shifted.T).double().expand(len(shifted), -1)
        return (inner - inner.diagonal()[:, None]).take(self._edge_cells.to(inner.device))

    def edge_sum_lengths(self, geometry: Geometry, coefficients: Tensor) -> Tensor | None:
        assert geometry.gram is not None
        matrix = self._operator(coefficients, torch.device("cpu"), torch.float64)
        squared = (matrix @ geometry.gram * matrix).sum(1)
        without_cancelling = (matrix.abs() @ geometry.gram.diagonal().sqrt()).square()
        limit = max(1e4 * max(geometry.gram_error, torch.finfo(geometry.dtype).eps), 1e-5)
        return squared.sqrt() if (squared >= limit * without_cancelling).all() else None
