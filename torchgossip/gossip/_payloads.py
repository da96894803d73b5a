"""What the Byzantine edges carry: an attack's directions at some scale, or explicit messages."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgossip.gossip._kernels import Push, block_elements
from torchgossip.gossip._scene import Scene

FARTHEST = 1e150  # beyond it, sums of squares can overflow float64, so it counts as infinitely far


@dataclass(frozen=True)
class Direction:
    """`a_i = factors[i]·values[i]`, or the sum over edges with `edge_weights`, which folds into the mixing."""

    lengths: Tensor  # [n], ‖a_i‖; infinite where a_i is not finite, and `values` is then 0
    factors: Tensor  # [n]
    values: Tensor | None = None  # [n, own columns], or [1, own columns] for all nodes
    edge_weights: Tensor | None = None  # [2|E_h|]

    def per_unit(self, amounts: Tensor) -> Tensor:
        """`[n]`, the multiples of `values` that have length `amounts`."""
        return (amounts * self.factors / self.lengths).where(amounts != 0, 0)


@dataclass(frozen=True)
class Aimed:
    """Each Byzantine neighbour of `i` sends `x_i + norms[i]·a_i/‖a_i‖`."""

    direction: Direction
    node_norms: Tensor

    def norms(self, scene: Scene) -> Tensor:
        return self.node_norms.index_select(0, scene.attacked)


@dataclass(frozen=True)
class Explicit:
    """One message per Byzantine edge. Their differences are taken in float64, where 1e38 is harmless."""

    messages: Tensor

    def norms(self, scene: Scene) -> Tensor:
        parts = [self._differences(scene, edges).norm(dim=1) for edges in self._chunks(scene)]
        norms = torch.cat(parts).cpu()
        return norms.where(norms < FARTHEST, math.inf)

    def add_to(self, out: Tensor, scene: Scene, coefficients: Tensor) -> None:
        for edges in self._chunks(scene):
            edges = edges[coefficients[edges] != 0]  # 0 × inf is NaN
            pushes = self._differences(scene, edges) * coefficients[edges, None].to(out.device)
            out.index_add_(0, scene.attacked[edges].to(out.device), pushes.to(out.dtype))

    def _chunks(self, scene: Scene) -> tuple[Tensor, ...]:
        return torch.arange(len(self.messages)).split(max(1, block_elements(scene.x) // scene.x.shape[1]))

    def _differences(self, scene: Scene, edges: Tensor) -> Tensor:
        return self.messages[edges].double() - scene.x[scene.attacked[edges]]


Payload = Aimed | Explicit | None  # None: every Byzantine neighbour of i sends x_i


def byzantine_norms(payload: Payload, scene: Scene) -> Tensor:
    return scene.edges.norms[scene.honest :] if payload is None else payload.norms(scene)


def mix(scene: Scene, coefficients: Tensor, payload: Payload, out: Tensor) -> None:
    """`out_i = x_i + Σ_j coefficients[ij]·(x_j − x_i)` over the live edges, Byzantine ones included."""
    x, kernel = scene.x, scene.kernel
    honest, byzantine = coefficients[: scene.honest], coefficients[scene.honest :]
    if scene.honest < len(kernel.senders):
        honest = honest.new_zeros(len(kernel.senders)).put_(scene.edges.index[: scene.honest], honest)

    push = None
    if isinstance(payload, Aimed):
        direction = payload.direction
        passed = torch.bincount(scene.attacked, byzantine, minlength=len(x))
        multiples = direction.per_unit((passed * payload.node_norms).where(passed != 0, 0))
        if direction.edge_weights is not None:
            honest = honest + multiples.index_select(0, kernel.receivers) * direction.edge_weights
        elif direction.values is not None:
            push = Push(multiples[:, None].to(x), direction.values)

    kernel.mix(x, scene.geometry, honest, push, out)
    if isinstance(payload, Explicit):
        payload.add_to(out, scene, byzantine)
