"""The rules that robust ones are measured against."""

import torch
from torch import Tensor

from torchgossip.rules._edges import Edges
from torchgossip.rules._gains import Rule


class Plain(Rule):
    """Ordinary gossip. It trusts every message, even a NaN."""

    huge_is_strongest = True
    drops_non_finite = False

    def gains(self, edges: Edges) -> Tensor:
        return torch.ones_like(edges.norms)


class Isolated(Rule):
    """No communication: each node keeps what it has."""

    huge_is_strongest = True

    def gains(self, edges: Edges) -> Tensor:
        return torch.zeros_like(edges.norms)


class Oracle(Rule):
    """Gossip on the honest graph, as if the Byzantine edges were known."""

    huge_is_strongest = True
    local = False
    why_not_local = "it needs to know who is honest"

    def gains(self, edges: Edges) -> Tensor:
        return edges.honest
