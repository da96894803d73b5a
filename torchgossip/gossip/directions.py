"""An attack's direction, and the centres that it can start from, in terms that keep the round in scalars."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgossip.gossip.measuring import Measurement, lengths_of

# The centres: the node; the mean of it and its live honest neighbours; the one of them that is farthest along a_i.
SELF, MEAN, NEIGHBOUR = range(3)


@dataclass(frozen=True)
class Direction:
    """`a_i = factors[i]·values[i]`, or the sum over edges with `edge_weights`, which folds into the mixing.

    A message is `x_i + o_i + offset·u_i`, with `u_i = a_i/‖a_i‖`, and `o_i` the way from `x_i` to its centre.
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
        """`[2|E_h|]`, `⟨x_j − x_i, u_i⟩`. It takes a pass over X, unless the first pass found it."""
        assert self.values is not None
        seen = self.seen
        inner = seen.kernel.alignments(seen.x, seen.geometry, self.values, seen.host.ranks)
        usable, receivers = (self.lengths > 0) & (self.lengths < math.inf), seen.kernel.receivers
        return (inner * (self.factors / self.lengths).take(receivers)).where(usable.take(receivers), 0)

    def reach(self, offsets: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """`[…, n]` each: how far the messages lie from `x_i` along `u_i`, and in all."""
        if not centres.any():
            return offsets, offsets
        nodes = torch.arange(len(self.lengths))
        along = offsets + self.centre_along[centres, nodes]
        return along, along.hypot(self.centre_across[centres, nodes])

    @cached_property
    def centre_weights(self) -> Tensor:
        """`[centres, 2|E_h|]`, such that `o_i = Σ_j centre_weights[ij]·(x_j − x_i)`."""
        seen, edges = self.seen, self.seen.edges
        counted = edges.honest & (edges.norms < math.inf)
        to_mean = counted / edges.at_receiver(1 + edges.sum(counted))
        along = self.along[edges.index.where(counted, 0)].where(counted, 0)
        leads = (along > 0) & (along == edges.at_receiver(edges.max(along)))
        first = leads & (edges.index == edges.at_receiver(-edges.max(-edges.index.where(leads, 2**62))))
        return torch.stack([seen.on_all_edges(weights) for weights in (0 * to_mean, to_mean, first.double())])

    @cached_property
    def centre_along(self) -> Tensor:
        """`[centres, n]`, `⟨o_i, u_i⟩`."""
        return torch.stack([torch.bincount(self.seen.kernel.receivers, w * self.along) for w in self.centre_weights])

    @cached_property
    def centre_across(self) -> Tensor:
        """`[centres, n]`, the length of the rest of `o_i`."""
        seen, weights = self.seen, self.centre_weights
        to_mean = seen.kernel.edge_sum_lengths(seen.geometry, weights[MEAN])
        if to_mean is None:
            to_mean = lengths_of(self._ways_to(weights[MEAN]), seen.host, torch.float64)
        edges = seen.geometry.squared[: seen.edges.network.num_edges].repeat(2)
        squared = torch.stack(
            [0 * to_mean, to_mean**2, torch.bincount(seen.kernel.receivers, weights[NEIGHBOUR] * edges)]
        )
        return (squared - self.centre_along.square()).clamp(min=0).sqrt()

    def weights_to(self, centres: Tensor) -> Tensor:
        """`[2|E_h|]`, the `centre_weights` of each node's own centre."""
        return self.centre_weights.gather(0, centres[self.seen.kernel.receivers][None])[0]

    def centre_points(self, nodes: Tensor, centres: Tensor, columns: slice = slice(None)) -> Tensor:
        """`[k, columns]`, the centres themselves, for the rules that need vectors."""
        points = self.seen.x[:, columns][nodes]
        return points.add_(self._ways[..., columns][centres, nodes]) if centres.any() else points

    @cached_property
    def _ways(self) -> Tensor:
        return torch.stack([torch.zeros_like(self.seen.x), *map(self._ways_to, self.centre_weights[1:])])

    def _ways_to(self, weights: Tensor) -> Tensor:
        return self.seen.kernel.edge_sums(self.seen.x, self.seen.geometry, weights)

    def steps(self, nodes: Tensor, offsets: Tensor, columns: slice = slice(None)) -> Tensor:
        """`[k, columns]`, `offset·u_i` for each of the nodes."""
        assert self.values is not None
        values = self.values[:, columns] if len(self.values) == 1 else self.values[:, columns][nodes]
        multiples = (offsets * self.factors[nodes] / self.lengths[nodes]).where(self.lengths[nodes] > 0, 0)
        return values * multiples[:, None].to(values)
