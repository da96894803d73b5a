"""For a vector rule that needs inner products only.

The first pass measures every pair of nodes that share a neighbourhood. The rule and
the attack's search then work on small matrices, and the second pass mixes as usual.
"""

from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.measuring import Measurement
from torchgossip.gossip.messages import Crafted, Explicit, Messages
from torchgossip.gossip.mixers._base import Coefficients, Probe, RoundStats, Weighing, mean_push
from torchgossip.gossip.mixers._contexts import Contexts
from torchgossip.gossip.mixers._neighbourhoods import Batch
from torchgossip.gossip.mixers._vectors import VectorMixer
from torchgossip.network import Network
from torchgossip.rules import GramRule, checked_coefficients
from torchgossip.support import memory

_GRAM_ELEMENTS = 2**21


class GramMixer(VectorMixer):
    rule: GramRule

    def __init__(self, rule: GramRule, network: Network) -> None:
        super().__init__(rule, network)
        n, self.pairs = network.num_nodes, _neighbourhood_pairs(network)
        self._keys, self._places = (self.pairs[:, 0] * n + self.pairs[:, 1]).sort()

    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        if isinstance(messages, Explicit):  # whose inner products the first pass has not seen
            return super().weigh(seen, messages)
        edges = seen.edges_with(messages.norms(seen))
        direction, offsets = None, torch.zeros(len(seen.x), dtype=torch.float64)
        centred = offsets.bool()
        if isinstance(messages, Crafted):
            direction, offsets, centred = messages.direction, messages.offsets, messages.centred
        coefficients = torch.zeros_like(edges.norms)
        for group in self._neighbourhoods.of(edges):
            for batch in group.split(_GRAM_ELEMENTS // group.size**2):
                grams = _Grams(seen, batch, self._squared_distances(seen, batch), direction)
                shares = grams.shares(self.rule, offsets[None, batch.nodes], centred[None, batch.nodes])
                coefficients[batch.edges] = shares[0, :, 1:]
        stats = RoundStats(byzantine_push=mean_push(seen, coefficients, edges))
        return Coefficients(seen, stats, coefficients, messages)

    def probes(self, direction: Direction) -> Iterator[tuple[Tensor, Probe]]:
        seen = direction.seen
        for group in self._neighbourhoods.of(seen.edges):
            for batch in group.split(_GRAM_ELEMENTS // group.size**2 // 32) if group.byzantine else ():
                grams = _Grams(seen, batch, self._squared_distances(seen, batch), direction)
                yield batch.nodes, partial(grams.pushes, self.rule)

    def _squared_distances(self, seen: Measurement, batch: Batch) -> Tensor:
        """`[batch, honest, honest]`."""
        n, squared, i, j = len(seen.x), seen.geometry.squared, batch.rows[:, :, None], batch.rows[:, None]
        if n * n <= _GRAM_ELEMENTS // 32:  # a table of all pairs is quicker to look up
            table = squared.new_zeros(n * n).put_(self._keys, squared[self._places]).view(n, n)
            return (table + table.T).take(i * n + j)
        found = torch.searchsorted(self._keys, i.minimum(j) * n + i.maximum(j))
        return squared[self._places[found.clamp(max=len(self._keys) - 1)]].where(i != j, 0)


class _Grams:
    """The Gram matrices of one batch, for any messages along a direction. Candidates come first in every shape."""

    def __init__(self, seen: Measurement, batch: Batch, squared: Tensor, direction: Direction | None) -> None:
        self._seen, self._batch, self._direction = seen, batch, direction
        self._contexts = Contexts(seen, batch)
        self._honest = (squared[:, :1] + squared[:, :, :1] - squared) / 2
        self._along = squared.new_zeros(batch.rows.shape)
        if direction is not None:
            self._along = F.pad(direction.along[seen.edges.index[batch.edges[:, : batch.honest - 1]]], (1, 0))

    def shares(self, rule: GramRule, offsets: Tensor, centred: Tensor, trial: bool = False) -> Tensor:
        """`[candidates, batch, m]`, the rule's coefficients."""
        batch, context = self._batch, None
        if rule.needs_context:
            fetch = partial(self._vectors, offsets.flatten(), centred.flatten())
            context = self._contexts.make(fetch, len(offsets), trial)
        gram, weights = self._gram(offsets, centred).flatten(0, 1), batch.weights.repeat(len(offsets), 1)
        return checked_coefficients(rule, gram, weights, batch.assumed, context).unflatten(0, offsets.shape)

    def pushes(self, rule: GramRule, offsets: Tensor, centred: Tensor) -> Tensor:
        """`[candidates, batch]`, how far the rule's result lies from the node along the direction."""
        honest, most = self._batch.honest, max(1, _GRAM_ELEMENTS // self._batch.senders.numel() // self._batch.size)
        parts = zip(offsets.split(most), centred.split(most), strict=True)
        shares = torch.cat([self.shares(rule, *part, trial=True) for part in parts])
        along = offsets + centred * self._along.mean(1)
        return (shares[..., :honest] * self._along).sum(2) + shares[..., honest:].sum(2) * along

    def _gram(self, offsets: Tensor, centred: Tensor) -> Tensor:
        honest, size = self._batch.honest, self._batch.size
        cross, squared = offsets[..., None] * self._along, offsets.square()
        if centred.any():
            to_mean = self._honest.mean(2)
            cross = cross + centred[..., None] * to_mean
            squared = squared + centred * (to_mean.mean(1) + 2 * offsets * self._along.mean(1))
        gram = offsets.new_empty(*offsets.shape, size, size)
        gram[..., :honest, :honest] = self._honest
        gram[..., :honest, honest:] = cross[..., None]
        gram[..., honest:, :honest] = cross[..., None, :]
        gram[..., honest:, honest:] = squared[..., None, None]
        return gram

    def _vectors(self, offsets: Tensor, centred: Tensor, row: Tensor, place: Tensor) -> Tensor:
        """Whole vectors, for a rule that asks for their losses. Either all are honest, or none."""
        seen, batch, direction = self._seen, self._batch, self._direction
        rows = batch.rows[row % len(batch.rows)]
        if int(place[0]) < batch.honest:
            return seen.host.join(seen.x[rows.gather(1, place[:, None])[:, 0]])
        nodes = rows[:, 0]
        vectors = seen.x[nodes]
        if direction is not None and direction.values is not None:
            if centred[row].any():
                means = torch.zeros(len(rows), len(seen.x)).double().scatter_(1, rows, 1 / batch.honest)
                vectors = torch.where(centred[row, None].to(vectors.device), means.to(vectors) @ seen.x, vectors)
            multiples = offsets[row] * direction.per_unit((direction.lengths > 0).double())[nodes]
            values = direction.values if len(direction.values) == 1 else direction.values[nodes]
            vectors.addcmul_(multiples[:, None].to(vectors), values)
        return seen.host.join(vectors)


def _neighbourhood_pairs(network: Network) -> Tensor:
    """The edges, and then the other pairs with a common neighbour."""
    n = network.num_nodes
    most = min(n * n, int(network.degrees.square().sum()))
    memory.require(100 * most, "Comparing all neighbours pairwise", "Use LocalClipping or Trimming here.")
    ends = network.receivers[: 2 * network.num_edges].numpy(), network.senders.numpy()
    adjacency = sparse.csr_array((torch.ones(2 * network.num_edges).numpy(), ends), shape=(n, n))
    two_hops = adjacency @ adjacency
    others = sparse.triu(two_hops - two_hops * adjacency, 1).nonzero()
    return torch.cat([network.edges, torch.stack([torch.from_numpy(end).long() for end in others], 1)])
