"""Rules whose result is a weighted mean, with weights that depend on distances alone."""

import math

import torch.nn.functional as F
from torch import Tensor

from torchgossip.network import Counts
from torchgossip.rules._vectors import GramRule
from torchgossip.support import checks


def _squared_distances_to_mean(gram: Tensor, coefficients: Tensor) -> Tensor:
    inner = (coefficients[:, None] @ gram)[:, 0]
    return gram.diagonal(dim1=1, dim2=2) - 2 * inner + (coefficients * inner).sum(1, keepdim=True)


class IOS(GramRule):
    """The iterative outlier scissor of Wu, Chen and Ling.

    `b` times, drop the neighbour that is farthest from the weighted mean of those still trusted, and then take
    that mean. The node itself is never dropped, so one with at most `b` neighbours stays where it is.
    """

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        for _ in range(min(byzantine, weights.shape[1] - 1)):
            distances = _squared_distances_to_mean(gram, weights).where(weights > 0, -math.inf)
            weights = weights.scatter(1, 1 + distances[:, 1:].argmax(1, keepdim=True), 0)
            weights = weights / weights.sum(1, keepdim=True)
        return weights


class GeometricMedian(GramRule):
    """The point with the least sum of distances to the vectors, by smoothed Weiszfeld iterations.

    Args:
        iterations: how many to run.
        smoothing: distances below it count as this much.
    """

    def __init__(self, assumed_byzantine: Counts | None = None, iterations: int = 30, smoothing: float = 1e-6) -> None:
        super().__init__(assumed_byzantine)
        self.iterations = checks.count("iterations", iterations, 1)
        self.smoothing = checks.positive("smoothing", smoothing)

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        # Starting from the mean, a huge message would take many iterations to forget. So start from the
        # node, counting each vector as at least the median distance away.
        squared = gram.diagonal(dim1=1, dim2=2)
        squared = squared.maximum(squared.median(1, keepdim=True).values)
        for _ in range(self.iterations):
            squared = _squared_distances_to_mean(gram, self._pull(squared))
        return self._pull(squared)

    def _pull(self, squared: Tensor) -> Tensor:
        inverse = squared.clamp(min=self.smoothing**2).rsqrt()
        return inverse / inverse.sum(1, keepdim=True)

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return 2 * byzantine + 1


class Krum(GramRule):
    """The one of the `m` vectors with the least sum of squared distances to its `m − b − 2` nearest.

    A tie goes to the node itself, and then to the earliest edge.
    """

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        m = gram.shape[1]
        lengths = gram.diagonal(dim1=1, dim2=2)
        distances = (lengths[:, :, None] + lengths[:, None] - (gram + gram.mT)).clamp(min=0)
        nearest = distances.topk(m - byzantine - 1, largest=False, sorted=False).values  # with itself, at 0
        return F.one_hot(nearest.sum(2).argmin(1), m).double()

    def min_vectors(self, byzantine: int) -> int:
        return byzantine + 3

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return 2 * byzantine + 3
