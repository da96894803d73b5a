"""The two passes over X: measure the distances, then mix.

Both work on blocks of columns that stay in cache, and on `x − x[origin]`. That
shift keeps the digits that matter near consensus, and keeps equal rows equal.
"""

from torch import Tensor

from torchgossip.gossip.kernels._base import FARTHEST, Geometry, Kernel, Push, Visitor
from torchgossip.gossip.kernels._blocks import block_elements, column_blocks, shifted_blocks
from torchgossip.gossip.kernels._dense import DenseKernel
from torchgossip.gossip.kernels._sparse import SparseKernel
from torchgossip.network import Network

__all__ = [
    "FARTHEST",
    "Geometry",
    "Kernel",
    "Push",
    "Visitor",
    "block_elements",
    "column_blocks",
    "make_kernel",
    "shifted_blocks",
]


def make_kernel(name: str, network: Network, pairs: Tensor) -> Kernel:
    """`auto` compares the n² multiplications per column with the slower, scattered work per pair."""
    n = network.num_nodes
    dense = name == "dense" or (name == "auto" and (n <= 64 or n * n <= 30 * len(pairs)))
    return (DenseKernel if dense else SparseKernel)(network, pairs)
