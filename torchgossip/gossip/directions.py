"""An attack's direction, and the two centres that it can start from, in terms that keep the round in scalars."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgossip.gossip.measuring import Measurement, lengths_of


@dataclass(frozen=True)
class Direction:
    """`a_i = factors[i]·values[i]`, or the sum over edges with `edge_weights`, which folds into the mixing.

    With `u_i = a_i/‖a_i‖`, and `o_i` the way from `x_i` to the mean of `i` and its live honest neighbours, a
    message is `x_i + offset·u_i`, plus `o_i` if it is centred.
    """

    seen: Measurement
    lengths: Tensor  # [n], ‖a_i‖; infinite where a_i is not finite, and `values` is then 0
    factors: Tensor  # [n]
    values: Tensor | None = None  # [n, own columns], or [1, own columns] for all nodes
    edge_weights: Tensor | None = None  # [2|E_h|]

    def per_unit(self, amounts: Tensor) -> Tensor:
        """`[n]`, the multiples of `values` that have length `amounts`."""
        return (amounts * self.factors / self.lengths).where(amounts != 0, 0)

    @cached_property
    def along(self) -> Tensor:
        """`[2|E_h|]`, `⟨x_j − x_i, u_i⟩`. It takes a pass over X."""
        assert self.values is not None
        seen = self.seen
        inner = seen.kernel.alignments(seen.x, seen.geometry, self.values, seen.host.ranks)
        usable = (self.lengths > 0) & self.lengths.isfinite()
        return inner * self.per_unit(usable.double())[seen.kernel.receivers]

    @cached_property
    def centre_weights(self) -> Tensor:
        """`[2|E_h|]`, such that `o_i = Σ_j centre_weights[ij]·(x_j − x_i)`."""
        edges = self.seen.edges
        counted = edges.honest & (edges.norms < math.inf)
        return self.seen.on_all_edges(counted / edges.at_receiver(1 + edges.sum(counted)))

    @cached_property
    def centre_along(self) -> Tensor:
        """`[n]`, `⟨o_i, u_i⟩`."""
        return torch.bincount(self.seen.kernel.receivers, self.centre_weights * self.along)

    @cached_property
    def centre_across(self) -> Tensor:
        """`[n]`, the length of the rest of `o_i`."""
        seen = self.seen
        lengths = seen.kernel.edge_sum_lengths(seen.geometry, self.centre_weights)
        if lengths is None:
            sums = seen.kernel.edge_sums(seen.x, seen.geometry, self.centre_weights)
            lengths = lengths_of(sums, seen.host, torch.float64)
        return (lengths.square() - self.centre_along.square()).clamp(min=0).sqrt()

    def reach(self, offsets: Tensor, centred: Tensor) -> tuple[Tensor, Tensor]:
        """`[…, n]` each: how far the messages lie from `x_i` along `u_i`, and in all."""
        if not centred.any():
            return offsets, offsets
        along = offsets + self.centre_along * centred
        return along, along.hypot(self.centre_across * centred)
