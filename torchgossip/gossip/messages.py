"""What the Byzantine edges carry. Each kind can tell its norms, join the mixing, and spell itself out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import Push, block_elements
from torchgossip.gossip.measuring import FARTHEST, Measurement


class Messages:
    """As it stands, no attack: every Byzantine neighbour of `i` sends `x_i`."""

    def norms(self, seen: Measurement) -> Tensor:
        """`[|E_b|]`, the distance of each message from its receiver."""
        return seen.edges.norms[seen.honest :]

    def mix(self, seen: Measurement, honest: Tensor, byzantine: Tensor, out: Tensor) -> None:
        """`out_i = x_i + Σ_j c_ij·(x_j − x_i)`, with coefficients `[2|E_h|]` and `[|E_b|]`."""
        seen.kernel.mix(seen.x, seen.geometry, honest, None, out)

    def vectors(self, seen: Measurement, nodes: Tensor, edges: Tensor, columns: slice) -> Tensor:
        """`[k, batch, columns]` or `[batch, columns]`, on the Byzantine `edges` `[k, batch]` of `nodes`."""
        return seen.x[:, columns][nodes]


@dataclass(frozen=True)
class Crafted(Messages):
    """All Byzantine neighbours of a node send the same: `offsets` `[n]` along the direction, from its centre."""

    direction: Direction
    offsets: Tensor
    centres: Tensor  # [n], each SELF, MEAN or NEIGHBOUR

    def norms(self, seen: Measurement) -> Tensor:
        return self.direction.reach(self.offsets, self.centres)[1].index_select(0, seen.attacked)

    def mix(self, seen: Measurement, honest: Tensor, byzantine: Tensor, out: Tensor) -> None:
        direction, receivers, push = self.direction, seen.kernel.receivers, None
        passed = torch.bincount(seen.attacked, byzantine, minlength=len(seen.x))
        multiples = direction.per_unit((passed * self.offsets).where(passed != 0, 0))
        if self.centres.any():
            honest = honest + passed.index_select(0, receivers) * direction.weights_to(self.centres)
        if direction.edge_weights is not None:
            honest = honest + multiples.index_select(0, receivers) * direction.edge_weights
        elif direction.values is not None:
            push = Push(multiples[:, None].to(seen.x), direction.values)
        seen.kernel.mix(seen.x, seen.geometry, honest, push, out)

    def vectors(self, seen: Measurement, nodes: Tensor, edges: Tensor, columns: slice) -> Tensor:
        points = self.direction.centre_points(nodes, self.centres[nodes], columns)
        return points.add_(self.direction.steps(nodes, self.offsets[nodes], columns)).nan_to_num_()


@dataclass(frozen=True)
class Explicit(Messages):
    """One given message per Byzantine edge. Their differences are taken in float64, where 1e38 is harmless."""

    values: Tensor

    def norms(self, seen: Measurement) -> Tensor:
        norms = torch.cat([self._differences(seen, edges).norm(dim=1) for edges in self._chunks(seen)]).cpu()
        return norms.where(norms < FARTHEST, math.inf)

    def mix(self, seen: Measurement, honest: Tensor, byzantine: Tensor, out: Tensor) -> None:
        """`out` must not be `seen.x`."""
        super().mix(seen, honest, byzantine, out)
        for edges in self._chunks(seen):
            edges = edges[byzantine[edges] != 0]  # 0 × inf is NaN
            pushes = self._differences(seen, edges) * byzantine[edges, None].to(out.device)
            out.index_add_(0, seen.attacked[edges].to(out.device), pushes.to(out.dtype))

    def vectors(self, seen: Measurement, nodes: Tensor, edges: Tensor, columns: slice) -> Tensor:
        return self.values[:, columns][edges].to(seen.x.dtype).nan_to_num()  # float64 may not fit

    def _chunks(self, seen: Measurement) -> tuple[Tensor, ...]:
        return torch.arange(len(self.values)).split(max(1, block_elements(seen.x) // seen.x.shape[1]))

    def _differences(self, seen: Measurement, edges: Tensor) -> Tensor:
        return self.values[edges].double() - seen.x[seen.attacked[edges]]
