"""Dropping the farthest neighbours."""

import torch
from torch import Tensor

from torchgossip.rules._edges import JUST_BELOW, WEIGHT_TOLERANCE, Edges
from torchgossip.rules._gains import Rule


class Trimming(Rule):
    """GTS-RG: each node drops its `b` largest norms, exactly `b` even under ties.

    With weights, it removes weight β from the farthest edges, the last of them in part.
    A node with at most `b` edges stays where it is.
    """

    def gains(self, edges: Edges) -> Tensor:
        to_remove = edges.at_receiver(edges.assumed_weight) - edges.weight_ahead
        kept = edges.weights - to_remove.where(to_remove > WEIGHT_TOLERANCE, 0)
        return kept.where(kept > WEIGHT_TOLERANCE, 0) / edges.weights

    def strongest_norms(self, edges: Edges, huge: float) -> Tensor:
        """Hide just below the honest norm that lets most through, or be huge if some weight must pass."""
        attackers = edges.network.byzantine * edges.network.byzantine_weights
        # Just below an honest edge, that edge and the farther ones are trimmed first.
        left = (edges.at_receiver(edges.assumed_weight) - edges.weight_ahead - edges.weights).clamp(min=0)
        norms = edges.norms.where(edges.honest & edges.norms.isfinite(), 0)
        push = norms * (edges.at_receiver(attackers) - left).clamp(min=0)
        best = edges.max(norms.where(push == edges.at_receiver(edges.max(push)), 0))
        return torch.where(attackers > edges.assumed_weight + WEIGHT_TOLERANCE, huge, JUST_BELOW * best)
