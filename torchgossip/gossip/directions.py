"""An attack's direction, and the centres that it can start from, in terms that keep the round in scalars."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgossip.gossip.measuring import Measurement, lengths_of

# The centres: the node; the mean of it and its live honest neighbours; the one of them that is farthest along a_i.
SELF, MEAN, NEIGHBOUR = range(3)

_DENSE_NODES = 64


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
    is_as_asked: bool = True  # whether `values` are still those that the first pass may have seen

    def per_unit(self, amounts: Tensor) -> Tensor:
        """`[n]`, the multiples of `values` that have length `amounts`."""
        return (amounts * self.factors / self.lengths).where(amounts != 0, 0)

    @cached_property
    def along(self) -> Tensor:
        """`[2|E_h|]`, `⟨x_j − x_i, u_i⟩`. It takes a pass over X, unless the first pass found it."""
        assert self.values is not None
        seen = self.seen
        geometry = seen.geometry if self.is_as_asked else seen.geometry._replace(alignments=None)
        inner = seen.kernel.alignments(seen.x, geometry, self.values, seen.host.ranks)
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
        x = self.seen.x[:, columns]
        points = x.index_select(0, nodes.to(x.device))
        if not centres.any():
            return points
        if len(x) > _DENSE_NODES or self.seen.geometry.dtype != x.dtype:
            return points.add_(self._ways[..., columns][centres, nodes])
        return points.addmm_(self._centre_matrices[centres, nodes], x - x[self.seen.geometry.origin])

    @cached_property
    def _centre_matrices(self) -> Tensor:
        """`[centres, n, n]`, which give the `o_i` from X."""
        kernel, n = self.seen.kernel, len(self.lengths)
        matrices = torch.zeros(len(self.centre_weights), n, n, dtype=torch.float64)
        matrices[:, kernel.receivers, kernel.senders] = self.centre_weights
        return (matrices - torch.diag_embed(matrices.sum(2))).to(self.seen.x)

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

    def sample(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """X and the `u_i` in some columns, `[n, count]` each, and how many columns each stands for. All on the CPU.

        A column's chance is its share of `Σ‖u_i‖²`. It is the same sample on every rank, and however many there are.
        """
        assert self.values is not None
        seen, host = self.seen, self.seen.host
        multiples = (self.factors / self.lengths).nan_to_num(0, 0, 0)
        if host.width <= count:
            x, values = (host.join(part).cpu() for part in (seen.x, self.values))
            return x, values * multiples[:, None], torch.ones(host.width)
        squares = self.values.square()
        shares = host.join(squares[0] if len(squares) == 1 else multiples.square().to(squares) @ squares)
        totals = shares.cumsum(0, dtype=torch.float64).cpu()
        places = torch.searchsorted(totals, (torch.arange(count).double() + 0.5) / count * totals[-1]).clamp(
            max=host.width - 1
        )
        is_own = (places >= host.columns.start) & (places < host.columns.stop)
        taken, own = seen.x.new_zeros(len(seen.x) + len(self.values), count), places[is_own] - host.columns.start
        taken[:, is_own] = torch.cat([seen.x[:, own], self.values[:, own].to(seen.x)])
        x, values = host.ranks.sum(taken).cpu().split([len(seen.x), len(self.values)])
        return x, values * multiples[:, None], (totals[-1] / count / shares[places].cpu().double()).nan_to_num(0, 0)
