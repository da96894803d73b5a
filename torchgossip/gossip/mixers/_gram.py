"""For a vector rule that needs inner products only.

The first pass measures every pair of nodes that share a neighbourhood. The rule and
the attack's search then work on small matrices, and the second pass mixes as usual.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgossip.gossip.directions import Direction
from torchgossip.gossip.kernels import star
from torchgossip.gossip.measuring import Measurement, Star
from torchgossip.gossip.messages import Crafted, Explicit, Messages
from torchgossip.gossip.mixers._base import Coefficients, Probe, RoundStats, Weighing, mean_push
from torchgossip.gossip.mixers._contexts import Contexts
from torchgossip.gossip.mixers._neighbourhoods import Batch
from torchgossip.gossip.mixers._vectors import VectorMixer
from torchgossip.network import Network
from torchgossip.rules import Edges, GramRule, Supports, checked_coefficients, from_supports
from torchgossip.support import memory

Array = np.ndarray  # on matrices this small, NumPy is the quicker
Correction = Callable[[Array, Array, Array], Array]  # to the pushes, from the shares, the offsets and the centres

_GRAM_ELEMENTS = 2**21


class GramMixer(VectorMixer):
    rule: GramRule

    def __init__(self, rule: GramRule, network: Network) -> None:
        super().__init__(rule, network)
        n, self.pairs = network.num_nodes, _neighbourhood_pairs(network)
        self._keys, self._places = map(Tensor.numpy, (self.pairs[:, 0] * n + self.pairs[:, 1]).sort())

    def weigh(self, seen: Measurement, messages: Messages) -> Weighing:
        if isinstance(messages, Explicit):  # whose inner products the first pass has not seen
            return super().weigh(seen, messages)
        edges = seen.edges_with(messages.norms(seen))
        coefficients = torch.zeros_like(edges.norms)
        for batch, shares in self._shares(seen, edges, messages):
            coefficients.numpy()[batch.edges.numpy()] = shares[:, 1:]
        stats = RoundStats(byzantine_push=mean_push(seen, coefficients, edges))
        return Coefficients(seen, stats, coefficients, messages)

    def _shares(self, seen: Measurement, edges: Edges, messages: Messages) -> Iterator[tuple[Batch, Array]]:
        """Each batch with the rule's coefficients, `[batch, m]`."""
        direction, offsets = None, np.zeros(len(seen.x))
        centres = offsets.astype(np.int64)
        if isinstance(messages, Crafted):
            direction, offsets, centres = messages.direction, messages.offsets.numpy(), messages.centres.numpy()
        for group in self._neighbourhoods.of(edges):
            for batch in group.split(_GRAM_ELEMENTS // group.size**2):
                grams, nodes = _Grams(seen, batch, self._squared_distances(seen, batch), direction), batch.nodes.numpy()
                yield batch, grams.shares(self.rule, offsets[None, nodes], centres[None, nodes])[0]

    def _mix_batch(self, seen: Star, vectors: Tensor, batch: Batch) -> tuple[Tensor | None, Tensor]:
        shares = self._own_shares(seen, vectors, batch)[0, 1:]
        return star.move(vectors, shares, seen.edges.norms[batch.edges[0]]), (shares != 0).double()

    def _own_shares(self, seen: Star, vectors: Tensor, batch: Batch) -> Tensor:
        norms = seen.edges.norms[batch.edges[0]]
        gram = star.gram(vectors, norms) if seen.gram is None else seen.gram
        context = Contexts(seen, batch).make(lambda _, place: vectors[place]) if self.rule.needs_context else None
        return checked_coefficients(self.rule, gram[None], batch.weights, batch.assumed, context)

    def probes(self, direction: Direction, rough: bool = False) -> Iterator[tuple[Tensor, Probe]]:
        seen, rule = direction.seen, self.rule.rough() if rough else self.rule
        for group in self._neighbourhoods.of(seen.edges):
            for batch in group.split(_GRAM_ELEMENTS // group.size**2 // 32) if group.byzantine else ():
                grams = _Grams(seen, batch, self._squared_distances(seen, batch), direction)
                yield batch.nodes, partial(grams.pushes, rule, further=self._correction(direction, batch))

    def _correction(self, direction: Direction, batch: Batch) -> Correction | None:
        """For a rule that does more than take the weighted mean."""
        return None

    def _squared_distances(self, seen: Measurement, batch: Batch) -> Array:
        """`[batch, honest, honest]`."""
        n, squared, rows = len(seen.x), seen.geometry.squared.numpy(), batch.rows.numpy()
        i, j = rows[:, :, None], rows[:, None]
        if n * n <= _GRAM_ELEMENTS // 32:  # a table of all pairs is quicker to look up
            table = np.zeros((n, n))
            table.put(self._keys, squared[self._places])
            return (table + table.T).take(i * n + j)
        found = np.searchsorted(self._keys, np.minimum(i, j) * n + np.maximum(i, j))
        return np.where(i != j, squared[self._places.take(found, mode="clip")], 0)


class _Grams:
    """The Gram matrices of one batch, for any messages along a direction. Candidates come first in every shape."""

    def __init__(self, seen: Measurement, batch: Batch, squared: Array, direction: Direction | None) -> None:
        self._seen, self._batch, self._direction = seen, batch, direction
        self._contexts = Contexts(seen, batch, alike=True)
        self._honest = (squared[:, :1] + squared[:, :, :1] - squared) / 2
        self._along = np.zeros(squared.shape[:2])
        self._edges = seen.edges.index.numpy()[batch.edges.numpy()[:, : batch.honest - 1]]
        if direction is not None:
            self._along[:, 1:] = direction.along.numpy()[self._edges]

    def shares(self, rule: GramRule, offsets: Array, centres: Array, trial: bool = False) -> Array:
        """`[candidates, batch, m]`, the rule's coefficients."""
        batch, gram, context = self._batch, self._gram(offsets, centres), None
        flat = gram.reshape(-1, batch.size, batch.size)
        if trial and (shares := from_supports(rule)):
            supports = self._supports.of(gram).reshape(-1, batch.size)
            return shares(flat, supports, batch.assumed).reshape(*offsets.shape, -1)
        if rule.needs_context:
            fetch = partial(self._vectors, torch.from_numpy(offsets.ravel()), torch.from_numpy(centres.ravel()))
            context = self._contexts.make(fetch, len(offsets), trial)
        weights = torch.cat([batch.weights] * len(offsets))
        found = checked_coefficients(rule, torch.from_numpy(flat), weights, batch.assumed, context)
        return found.numpy().reshape(*offsets.shape, -1)

    def pushes(self, rule: GramRule, tried: Tensor, around: Tensor, further: Correction | None = None) -> Tensor:
        """`[candidates, batch]`, how far the rule's result lies from the node along the direction."""
        honest, most = self._batch.honest, max(1, _GRAM_ELEMENTS // self._batch.senders.numel() // self._batch.size)
        offsets, centres = tried.numpy(), around.numpy()
        parts = [slice(start, start + most) for start in range(0, len(offsets), most)]
        shares = np.concatenate([self.shares(rule, offsets[part], centres[part], trial=True) for part in parts])
        along = offsets + self._to_centres(centres)[1] if centres.any() else offsets
        with_honest = np.einsum("cbm,bm->cb", shares[..., :honest], self._along)
        pushes = with_honest + np.einsum("cbm,cb->cb", shares[..., honest:], along)
        return torch.from_numpy(pushes if further is None else pushes + further(shares, offsets, centres))

    def _gram(self, offsets: Array, centres: Array) -> Array:
        honest, size = self._batch.honest, self._batch.size
        gram = np.empty((*offsets.shape, size, size))
        gram[..., :honest, :honest] = self._honest
        if honest == size:  # as where the messages were not finite, and so were dropped
            return gram
        cross, squared = offsets[..., None] * self._along, np.square(offsets)
        if centres.any():
            inner, along, length = self._to_centres(centres)
            cross, squared = cross + inner, squared + 2 * offsets * along + length
        gram[..., :honest, honest:] = cross[..., None]
        gram[..., honest:, :honest] = cross[..., None, :]
        gram[..., honest:, honest:] = squared[..., None, None]
        return gram

    def _to_centres(self, centres: Array) -> list[Array]:
        """For the way `o` from the node to each centre: `⟨o, x_j − x_i⟩`, `⟨o, u⟩` and `‖o‖²`."""
        return [table[centres, np.arange(centres.shape[1])] for table in self._centre_tables]

    @cached_property
    def _supports(self) -> Supports:
        return Supports(self._honest, self._batch.byzantine, self._batch.assumed)

    @cached_property
    def _centre_tables(self) -> tuple[Array, ...]:
        assert self._direction is not None
        weights = self._direction.centre_weights.numpy()[:, self._edges]
        inner = (weights.swapaxes(0, 1) @ self._honest[:, 1:]).swapaxes(0, 1)
        return inner, (weights * self._along[:, 1:]).sum(2), (weights * inner[..., 1:]).sum(2)

    def _vectors(self, offsets: Tensor, centres: Tensor, row: Tensor, place: Tensor) -> Tensor:
        """Whole vectors, for a rule that asks for their losses. Either all are honest, or none."""
        seen, batch, direction = self._seen, self._batch, self._direction
        senders = batch.senders[row % len(batch.senders)]
        if int(place[0]) < batch.honest:
            return seen.host.join(seen.x[senders.gather(1, place[:, None])[:, 0]])
        if direction is None:
            return seen.host.join(seen.x[senders[:, 0]])
        points = direction.centre_points(senders[:, 0], centres[row])
        return seen.host.join(points.add_(direction.steps(senders[:, 0], offsets[row])))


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
