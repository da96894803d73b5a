"""Plausible rules, each with a weakness of its own for the audit to find."""

import torch
import torch.nn.functional as F

import torchgossip as tg


class SameDirection(tg.rules.GramRule):
    """Averages the vectors that lie in no odd direction from the node. It is blind to how far they lie."""

    def coefficients(self, gram, weights, byzantine):
        lengths = gram.diagonal(dim1=1, dim2=2).sqrt()
        agreement = (gram / (lengths[:, None] * lengths[..., None] + 1e-30)).mean(2)
        kept = torch.ones_like(weights).scatter(1, 1 + agreement[:, 1:].topk(byzantine, largest=False).indices, 0)
        return F.normalize(kept, 1, 1)


class Seconded(tg.rules.GramRule):
    """Trusts a vector the more, the closer its nearest other one is. Attackers can second each other."""

    def coefficients(self, gram, weights, byzantine):
        lengths = gram.diagonal(dim1=1, dim2=2)
        nearest = (lengths[:, None] + lengths[..., None] - 2 * gram).abs().kthvalue(2).values
        near = lengths <= 4 * lengths.median(1, keepdim=True).values
        return (-nearest.clamp(min=1e-12).log()).where(near, -torch.inf).softmax(1)


class Reputation(tg.rules.Rule):
    """Clips, and bans for good a neighbour that was once far out. A patient attacker never is."""

    def gains(self, edges):
        radius = 2 * edges.at_receiver(edges.kth_largest(2 * edges.assumed + 1))
        banned = edges.memory.get("banned", torch.zeros_like(edges.honest))
        edges.memory["banned"] = banned | (edges.norms > radius)
        return tg.rules.clip_gains(edges.norms, radius) * ~banned
