"""Weighted means that discount the vectors far from the middle."""

import copy

import numpy as np
import torch
from torch import Tensor

from torchgossip.network import Counts
from torchgossip.rules import _distances, _supports
from torchgossip.rules._distances import Array
from torchgossip.rules._vectors import GramRule
from torchgossip.support import checks


class IOS(GramRule):
    """The iterative outlier scissor of Wu, Chen and Ling.

    `b` times, drop the neighbour that is farthest from the weighted mean of those still trusted, and then take
    that mean. The node itself is never dropped, so one with at most `b` neighbours stays where it is.
    """

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        inner, shares = gram.numpy(), weights.numpy().copy()
        lengths, batch = _distances.lengths(inner), np.arange(len(inner))
        for _ in range(min(byzantine, shares.shape[1] - 1)):
            distances = np.where(shares > 0, _distances.to_mean(inner, lengths, shares), -np.inf)
            shares[batch, 1 + distances[:, 1:].argmax(1)] = 0
            shares = _distances.normalised(shares)
        return torch.from_numpy(shares)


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
        return torch.from_numpy(_weiszfeld(gram.numpy(), self.iterations, self.smoothing**2))

    def rough(self) -> GramRule:
        rule = copy.copy(self)
        rule.iterations = min(self.iterations, 5)
        return rule

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return 2 * byzantine + 1


class SupportedMedian(GeometricMedian):
    """A geometric median that does not discount a distant group of more than `b` vectors.

    Such a group holds an honest vector. So with `ρ_j` the distance from vector `j` to its `b`-th nearest other, and
    τ the median of those, Weiszfeld's iterations count `j` as no farther away than `max(ρ_j, τ)`. A message is at
    most `ρ_j` from an honest vector, and so gains nothing by this in a direction in which those do not differ.
    """

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        inner = gram.numpy()
        return torch.from_numpy(self._from_supports(inner, _supports.supports(inner, byzantine), byzantine))

    def _from_supports(self, gram: Array, supports: Array, byzantine: int) -> Array:
        farthest = _supports.raised(supports, (gram.shape[1] - 1) // 2)
        return _weiszfeld(gram, self.iterations, self.smoothing**2, farthest)

    def min_vectors(self, byzantine: int) -> int:
        return byzantine + 1


def _lower_median(values: Array) -> Array:
    return np.sort(values)[:, (values.shape[1] - 1) // 2, None]


def _weiszfeld(gram: Array, iterations: int, least: float, most: Array | None = None) -> Array:
    """Shares inverse to each vector's distance from the mean that they give. Its square is kept within the bounds."""

    def pull(squared: Array) -> Array:
        squared = np.maximum(squared if most is None else np.minimum(squared, most), least)
        return _distances.normalised(1 / np.sqrt(squared))

    # Starting from the mean, a huge message would take many iterations to forget. So start from the
    # node, counting each vector as at least the median distance away.
    lengths = _distances.lengths(gram)
    shares = pull(np.maximum(lengths, _lower_median(lengths)))
    for _ in range(iterations):
        shares = pull(_distances.to_mean(gram, lengths, shares))
    return shares


class CAF(GramRule):
    """The covariance-bound agnostic filter of Allouah et al.

    Weights start at 1. While they sum to more than `m − 2b`, each is multiplied by `1 − t/max t`, where `t` is the
    vector's squared offset from the weighted mean along the top eigenvector of the weighted covariance, and the
    maximum is over the vectors that still have weight. The result is the mean that had the least top eigenvalue.
    """

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        inner, (batch, m) = gram.numpy(), weights.shape
        kept, best, least = np.ones((batch, m)), np.full((batch, m), 1 / m), np.full(batch, np.inf)
        while len(rows := np.flatnonzero(kept.sum(1) > m - 2 * byzantine)) and m > 2 * byzantine:
            shares = _distances.normalised(kept[rows])
            value, t = _top_direction(inner[rows], shares)
            better = value < least[rows]
            best[rows[better]], least[rows[better]] = shares[better], value[better]
            most = t.max(1, keepdims=True)
            factors = 1 - np.divide(t, most, out=np.ones_like(t), where=most > 0)
            kept[rows] *= np.where(factors > 1e-9, factors, 0)  # copies of the farthest go with it
        return torch.from_numpy(best)

    def min_vectors(self, byzantine: int) -> int:
        return 2 * byzantine + 1


def _top_direction(gram: Array, shares: Array) -> tuple[Array, Array]:
    """The weighted covariance's top eigenvalue, and up to a factor the squared offsets along its eigenvector."""
    inner = (shares[:, None] @ gram)[:, 0]
    centred = gram - inner[:, None] - inner[:, :, None] + (shares * inner).sum(1)[:, None, None]
    roots = np.sqrt(shares)
    values, vectors = np.linalg.eigh(roots[:, :, None] * centred * roots[:, None])
    offsets = (centred @ (roots * vectors[..., -1])[..., None])[..., 0] * (shares > 0)
    return values[:, -1], np.square(offsets / np.maximum(np.abs(offsets).max(1, keepdims=True), 1e-300))
