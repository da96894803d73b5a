"""Measure: one pass over X finds the distances between honest nodes."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchgossip.gossip.host import Host
from torchgossip.gossip.kernels import FARTHEST, Geometry, Kernel, Visitor, star
from torchgossip.rules import Edges


@dataclass(frozen=True)
class Measurement:
    """What the later steps know of a round.

    Attributes:
        x: `[n, own columns]`, all finite.
        edges: the live honest edges, and then the Byzantine ones at norm 0.
        broken: `[n]`, the rows that were not finite and have stand-ins in `x`. None if X is as it was given.
    """

    x: Tensor
    host: Host
    kernel: Kernel
    geometry: Geometry
    edges: Edges
    seed: int
    broken: Tensor | None

    @property
    def honest(self) -> int:
        """How many of the edges are honest."""
        return len(self.edges.norms) - self.edges.network.num_byzantine_edges

    @property
    def attacked(self) -> Tensor:
        """`[|E_b|]`, the receiver of each Byzantine edge."""
        return self.edges.receiver[self.honest :]

    def edges_with(self, byzantine_norms: Tensor) -> Edges:
        return replace(self.edges, norms=torch.cat([self.edges.norms[: self.honest], byzantine_norms]))

    def for_trial(self) -> "Measurement":
        """The same, but whatever the rule notes down is thrown away."""
        state, memory = (copy.deepcopy(notes) if notes else {} for notes in (self.edges.state, self.edges.memory))
        return replace(self, edges=replace(self.edges, state=state, memory=memory))

    def on_all_edges(self, values: Tensor) -> Tensor:
        """`[2|E_h|]`, from values of the live edges: those of the honest ones, with 0 for links that are down."""
        values, count = values[: self.honest], len(self.kernel.senders)
        return values if self.honest == count else values.new_zeros(count).put_(self.edges.index[: self.honest], values)

    @cached_property
    def largest_norm(self) -> float:
        return float(self.geometry.squared[: self.edges.network.num_edges].max()) ** 0.5

    @property
    def huge_norm(self) -> float:
        """What stands for an unbounded message."""
        return 1000 * max(1.0, self.largest_norm)

    @cached_property
    def row_norms(self) -> Tensor:
        """`[n]`, `‖x_i‖`."""
        return lengths_of(self.x, self.host, self.x.dtype)


@dataclass(frozen=True)
class Star:
    """What a real peer knows of a round, in place of a `Measurement`.

    Attributes:
        x: `[1 + edges, d]`, the node's vector and then what each edge carried, finite or not. Mixing uses those up.
        gram: of `x − x[0]`, if the first pass found it.
    """

    x: Tensor
    host: Host
    gram: Tensor | None
    edges: Edges
    seed: int

    @property
    def row_norms(self) -> Tensor:
        """`[n]`, of which the node's own is known."""
        return star.length(self.x[0]).expand(self.edges.network.num_nodes)


def measure(
    x: Tensor, host: Host, kernel: Kernel, make_edges: Callable[[Tensor], Edges], seed: int, visit: Visitor | None
) -> Measurement:
    """`make_edges` is given the norms of `network.edges`. `visit` is shown each block of X while it is in cache.

    If the pass meets a non-finite row or overflows, it is repeated in float64 with stand-ins for such rows,
    whose edges count as infinitely long. So no later step has to mind a NaN in X.
    """
    geometry, broken = kernel.measure(x, host.ranks, visit), None
    if not float(geometry.squared.sum()) < FARTHEST**2:
        x, broken = _with_stand_ins(x, host)
        geometry = kernel.measure(x, host.ranks, visit)
    norms = geometry.squared[: kernel.network.num_edges].sqrt()
    if broken is not None:
        norms = norms.where(~broken[kernel.network.edges].any(1), math.inf)
    return Measurement(x, host, kernel, geometry, make_edges(norms), seed, broken)


def _with_stand_ins(x: Tensor, host: Host) -> tuple[Tensor, Tensor]:
    clean = x.to(torch.float64, copy=True)
    broken = host.ranks.sum((~(clean.abs() < FARTHEST / host.width)).sum(1)) > 0
    clean[broken] = clean[~broken].mean(0).nan_to_num()
    return clean, broken.cpu()


def lengths_of(rows: Tensor, host: Host, dtype: torch.dtype) -> Tensor:
    """The norms of rows whose columns are spread over the ranks. One long float32 sum would lose digits."""
    parts = [torch.linalg.vector_norm(part, dim=1, dtype=dtype) for part in rows.split(2**15, 1)]
    return host.ranks.sum(torch.stack(parts).double().square().sum(0)).sqrt().cpu()
