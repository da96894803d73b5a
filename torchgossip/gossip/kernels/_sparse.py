"""The kernel for large, sparse graphs."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.kernels._base import Geometry, Kernel, Visitor
from torchgossip.gossip.kernels._blocks import add_squared_distances, block_elements, column_blocks, shifted_blocks
from torchgossip.network import Network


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
            add_squared_distances(total, x[:, columns], pairs)
        if visit is not None:
            for columns, shifted in shifted_blocks(x, 0, x.dtype):
                visit(x, columns, shifted)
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
        directions = directions.expand_as(shifted)
        return torch.cat([((shifted[j] - shifted[i]) * directions[i]).sum(1) for i, j in chunks])
