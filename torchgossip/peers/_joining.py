"""The two rounds that the rule has no part in: a newcomer's first, and one with too few messages."""

import math

import torch
from torch import Tensor

from torchgossip.gossip.kernels import star
from torchgossip.gossip.mixers import Verdict
from torchgossip.rules import Median


def unmoved(vectors: Tensor, arrived: list[int]) -> Verdict:
    """The node keeps its own vector."""
    distances = star.distances(star.keep(vectors, arrived)) if arrived else torch.empty(0)
    return Verdict(None, distances, torch.full_like(distances, math.nan))


def median(vectors: Tensor, arrived: list[int], byzantine: int) -> Verdict:
    """The coordinate-wise median of the neighbours' finite messages, if there are more than `byzantine`.

    Where they are fewer than `2b + 1`, the node's own vector makes up the number, so that liars stay a minority.
    """
    verdict = unmoved(vectors, arrived)
    finite = verdict.distances < math.inf
    rows = (1 + finite.nonzero().flatten()).tolist()
    byzantine = max(0, byzantine - int((~finite).sum()))
    if len(rows) <= byzantine:
        return verdict
    rows += [0] * (2 * byzantine + 1 - len(rows))
    weights = torch.full((1, len(rows)), 1 / len(rows))
    for block in star.blocks(vectors):
        block[1] = Median().aggregate(block[rows][None].to(star.working(block.dtype)), weights, byzantine)[0]
    return Verdict(vectors[1], verdict.distances, verdict.gains.where(finite, 0))
