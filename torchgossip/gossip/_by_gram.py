"""The round of a vector rule that needs inner products only.

The first pass measures every pair of nodes that share a neighbourhood. The rule and
the attack's search then work on small matrices, and the second pass mixes as usual.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from torchgossip.gossip import _payloads
from torchgossip.gossip._by_vectors import VectorMixer
from torchgossip.gossip._neighbourhoods import Batch, batches
from torchgossip.gossip._payloads import Aimed, Direction, Explicit, Payload
from torchgossip.gossip._scene import RoundStats, Scene
from torchgossip.gossip._search import Push
from torchgossip.network import Network
from torchgossip.rules._geometric import GramRule
from torchgossip.support import memory

_GRAM_ELEMENTS = 2**21
_Solver = Callable[[Tensor], tuple[Tensor, Tensor]]


def neighbourhood_pairs(network: Network) -> Tensor:
    """The edges, and then the other pairs with a common neighbour."""
    n = network.num_nodes
    most = min(n * n, int(network.degrees.square().sum()))
    memory.require(100 * most, "Comparing all neighbours pairwise", "Use LocalClipping or Trimming here.")
    ends = network.receivers[: 2 * network.num_edges].numpy(), network.senders.numpy()
    adjacency = sparse.csr_array((torch.ones(2 * network.num_edges).numpy(), ends), shape=(n, n))
    two_hops = adjacency @ adjacency
    others = sparse.triu(two_hops - two_hops * adjacency, 1).nonzero()
    return torch.cat([network.edges, torch.stack([torch.from_numpy(end).long() for end in others], 1)])


class GramMixer(VectorMixer):
    rule: GramRule

    def __init__(self, rule: GramRule, pairs: Tensor, nodes: int) -> None:
        super().__init__(rule)
        self._keys, self._places = (pairs[:, 0] * nodes + pairs[:, 1]).sort()

    def apply(self, scene: Scene, payload: Payload, out: Tensor) -> RoundStats:
        if isinstance(payload, Explicit):
            return super().apply(scene, payload, out)
        edges = scene.with_norms(_payloads.byzantine_norms(payload, scene))
        along = self._along(scene, payload.direction) if isinstance(payload, Aimed) else None
        coefficients = torch.zeros_like(edges.norms)
        for group in batches(scene, edges, self.rule):
            for batch in group.split(_GRAM_ELEMENTS // group.size**2):
                norms = edges.norms[batch.edges[:, -1]]  # of a Byzantine message, where there is one
                coefficients[batch.edges] = self._solver(scene, batch, along)(norms[None])[0][0, :, 1:]
        _payloads.mix(scene, coefficients, payload, out)
        return RoundStats(byzantine_push=scene.mean_push(coefficients, edges))

    def _push_functions(self, scene: Scene, direction: Direction) -> Iterator[tuple[Batch, Push]]:
        along = self._along(scene, direction)
        for group in batches(scene, scene.edges, self.rule):
            most = _GRAM_ELEMENTS // group.size**2
            for batch in group.split(most // 32) if group.byzantine else ():
                yield batch, partial(_pushes, self._solver(scene, batch, along), most)

    def _along(self, scene: Scene, direction: Direction) -> Tensor:
        """`⟨x_j − x_i, a_i/‖a_i‖⟩` for each honest directed edge."""
        assert direction.values is not None
        inner = scene.kernel.alignments(scene.x, scene.geometry, direction.values, scene.columns.ranks)
        usable = (direction.lengths > 0) & direction.lengths.isfinite()
        return inner * direction.per_unit(usable.double())[scene.kernel.receivers]

    def _solver(self, scene: Scene, batch: Batch, along: Tensor | None) -> _Solver:
        """A function from `[candidates, batch]` Byzantine norms to the rule's coefficients and the pushes."""
        rows, honest = batch.rows, batch.rows.shape[1]
        i, j = rows[:, :, None], rows[:, None]
        found = torch.searchsorted(self._keys, i.minimum(j) * len(scene.x) + i.maximum(j))
        squared = scene.geometry.squared[self._places[found.clamp(max=len(self._keys) - 1)]].where(i != j, 0)
        among_honest = (squared[:, :1] + squared[:, :, :1] - squared) / 2
        aligned = torch.zeros(rows.shape, dtype=torch.float64)
        if along is not None:
            aligned = F.pad(along[scene.edges.index[batch.edges[:, : honest - 1]]], (1, 0))

        def solve(norms: Tensor) -> tuple[Tensor, Tensor]:
            gram = norms.new_empty(*norms.shape, batch.size, batch.size)
            gram[..., :honest, :honest] = among_honest
            gram[..., :honest, honest:] = cross = (norms[..., None] * aligned)[..., None]
            gram[..., honest:, :honest] = cross.mT
            gram[..., honest:, honest:] = norms.square()[..., None, None]
            weights = batch.weights.repeat(len(norms), 1)
            found = self.rule._coefficients(gram.flatten(0, 1), weights, batch.assumed).unflatten(0, norms.shape)
            return found, (found[..., :honest] * aligned).sum(2) + found[..., honest:].sum(2) * norms

        return solve


def _pushes(solve: _Solver, most: int, grid: Tensor) -> Tensor:
    return torch.cat([solve(part)[1] for part in grid.split(max(1, most // grid.shape[1]))])
