"""Grouping nodes into batches of equal neighbourhoods, so that vector rules need no padding."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgossip.gossip._scene import Scene
from torchgossip.rules import Edges, VectorRule


class Batch(NamedTuple):
    """Each neighbourhood is the node, its honest neighbours, and then its Byzantine ones."""

    rows: Tensor  # [batch, 1 + honest neighbours]
    edges: Tensor  # [batch, m − 1], places among the live edges
    weights: Tensor  # [batch, m]
    assumed: int

    @property
    def nodes(self) -> Tensor:
        return self.rows[:, 0]

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    @property
    def byzantine(self) -> int:
        return self.size - self.rows.shape[1]

    def split(self, most: int) -> Iterator["Batch"]:
        for start in range(0, len(self.rows), most := max(1, most)):
            part = slice(start, start + most)
            yield Batch(self.rows[part], self.edges[part], self.weights[part], self.assumed)


def batches(scene: Scene, edges: Edges, rule: VectorRule) -> Iterator[Batch]:
    """Non-finite messages are left out, and count against the assumed ones. So are nodes that cannot move."""
    finite = edges.norms < math.inf
    kept = finite.nonzero().flatten()
    kept = kept[edges.receiver[kept].argsort(stable=True)]
    sizes, honest = edges.sum(finite).long(), edges.sum(finite & edges.honest).long()
    assumed = (edges.assumed - edges.sum(~finite).long()).clamp(min=0)
    starts = sizes.cumsum(0) - sizes
    metropolis = edges.network.weights == "metropolis"
    own_weight = 1 - edges.sum(edges.weights) if metropolis else torch.ones(len(sizes)).double()

    kinds, kind_of = torch.stack([sizes, honest, assumed], 1).unique(dim=0, return_inverse=True)
    for kind, (size, honest_size, b) in enumerate(kinds.tolist()):
        if size == 0 or size + 1 < rule.min_vectors(b):
            continue
        nodes = (kind_of == kind).nonzero()
        places = kept[starts[nodes] + torch.arange(size)]
        rows = torch.cat([nodes, scene.kernel.senders[edges.index[places[:, :honest_size]]]], 1)
        weights = torch.cat([own_weight[nodes], edges.weights[places]], 1)
        yield Batch(rows, places, weights / weights.sum(1, keepdim=True), b)
