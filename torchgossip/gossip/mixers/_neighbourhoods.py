"""Grouping nodes into batches of equal neighbourhoods, so that vector rules need no padding."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgossip.gossip.measuring import Measurement
from torchgossip.gossip.messages import Messages
from torchgossip.rules import Edges, VectorRule


class Batch(NamedTuple):
    """Each neighbourhood is the node, its honest neighbours, and then its Byzantine ones."""

    senders: Tensor  # [batch, m]
    edges: Tensor  # [batch, m − 1], places among the live edges
    weights: Tensor  # [batch, m]
    honest: int  # of the m, the node included
    assumed: int

    @property
    def nodes(self) -> Tensor:
        return self.senders[:, 0]

    @property
    def rows(self) -> Tensor:
        """`[batch, honest]`, of X."""
        return self.senders[:, : self.honest]

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    @property
    def byzantine(self) -> int:
        return self.size - self.honest

    def split(self, most: int) -> Iterator["Batch"]:
        for start in range(0, len(self.senders), most := max(1, most)):
            part = slice(start, start + most)
            yield Batch(self.senders[part], self.edges[part], self.weights[part], self.honest, self.assumed)

    def vectors(self, seen: Measurement, messages: Messages, columns: slice = slice(None)) -> Tensor:
        """`[batch, m, columns]`, laid out so that each of the m slabs is contiguous."""
        x, honest = seen.x[:, columns], self.honest
        vectors = x.new_empty(self.size, len(self.senders), x.shape[1])
        torch.index_select(x, 0, self.rows.T.flatten().to(x.device), out=vectors[:honest].flatten(0, 1))
        if self.byzantine:
            edges = self.edges[:, honest - 1 :].T - seen.honest
            vectors[honest:] = messages.vectors(seen, self.nodes, edges, columns)
        return vectors.transpose(0, 1)


class Neighbourhoods:
    """The batches of one network. Those of a round in which every message arrives are made once."""

    def __init__(self, rule: VectorRule) -> None:
        self._rule = rule
        self._complete: list[Batch] | None = None

    def of(self, edges: Edges) -> list[Batch]:
        if not is_complete(edges):
            return list(_batches(edges, self._rule))
        if self._complete is None:
            self._complete = list(_batches(edges, self._rule))
        return self._complete


def is_complete(edges: Edges) -> bool:
    """Whether every link is up, and every message finite."""
    return len(edges.norms) == len(edges.network.receivers) and float(edges.norms.max()) < math.inf


def _batches(edges: Edges, rule: VectorRule) -> Iterator[Batch]:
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
        weights = torch.cat([own_weight[nodes], edges.weights[places]], 1)
        senders = torch.cat([nodes, edges.sender[places]], 1)
        yield Batch(senders, places, weights / weights.sum(1, keepdim=True), 1 + honest_size, b)
