"""Choosing the vectors that lie closest to their nearest others."""

import numpy as np
import torch
from torch import Tensor

from torchgossip.rules import _distances
from torchgossip.rules._vectors import GramRule


class Krum(GramRule):
    """The one of the `m` vectors with the least sum of squared distances to its `m − b − 2` nearest.

    A tie goes to the node itself, and then to the earliest edge.
    """

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        return _mean_of_best(gram, byzantine, 1)

    def min_vectors(self, byzantine: int) -> int:
        return byzantine + 3

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return 2 * byzantine + 3


class MultiKrum(Krum):
    """The mean of the `m − b` vectors with the least of Krum's sums."""

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        return _mean_of_best(gram, byzantine, gram.shape[1] - byzantine)


def _mean_of_best(gram: Tensor, byzantine: int, count: int) -> Tensor:
    distances = _distances.pairwise(gram.numpy())
    distances.sort()
    scores = np.einsum("bjk->bj", distances[..., : gram.shape[1] - byzantine - 1])  # with itself, at 0
    return torch.from_numpy(_distances.smallest(scores, count) / count)
