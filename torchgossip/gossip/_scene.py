"""What is known of a round after its first pass, and what is reported after its second."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip._kernels import Geometry, Kernel
from torchgossip.rules import Edges


@dataclass(frozen=True)
class RoundStats:
    """What the rule did in one round. A figure that the rule does not have is NaN.

    Attributes:
        threshold: the clipping threshold. Of several, the mean over the edges where it is finite.
        clipped_fraction: the share of live honest directed edges whose gain was below 1.
        byzantine_push: how far the Byzantine messages moved a node that has some, on average.
    """

    threshold: float = math.nan
    clipped_fraction: float = math.nan
    byzantine_push: float = math.nan


@dataclass(frozen=True)
class Columns:
    """The columns of X that this process holds."""

    ranks: Ranks
    total: int

    @property
    def own(self) -> slice:
        block = self.ranks.own(self.total)
        return slice(block.start, block.stop)

    def join(self, part: Tensor) -> Tensor:
        return self.ranks.join(part, self.total, dim=-1)


@dataclass(frozen=True)
class Scene:
    x: Tensor  # [n, own columns], all finite
    columns: Columns
    kernel: Kernel
    geometry: Geometry
    edges: Edges  # the live honest edges, then the Byzantine ones at norm 0
    honest: int  # how many of them are honest

    @property
    def attacked(self) -> Tensor:
        """`[|E_b|]`, the receiver of each Byzantine edge."""
        return self.edges.receiver[self.honest :]

    def with_norms(self, byzantine: Tensor, trial: bool = False) -> Edges:
        """The edges with these Byzantine norms. In a trial, the rule's state is a throwaway copy."""
        norms = torch.cat([self.edges.norms[: self.honest], byzantine])
        state = copy.deepcopy(self.edges.state) if trial else self.edges.state
        return replace(self.edges, norms=norms, state=state)

    def largest_norm(self) -> float:
        return float(self.geometry.squared[: self.edges.network.num_edges].max()) ** 0.5

    def huge_norm(self) -> float:
        return 1000 * max(1.0, self.largest_norm())

    def mean_push(self, coefficients: Tensor, edges: Edges) -> float:
        """From the coefficient that each live edge's difference is added with."""
        byzantine = coefficients[self.honest :]
        pushes = (byzantine * edges.norms[self.honest :]).where(byzantine != 0, 0)
        return float(pushes.sum()) / max(1, int(edges.network.byzantine.count_nonzero()))
