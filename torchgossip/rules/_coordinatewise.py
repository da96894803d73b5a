"""Order statistics, coordinate by coordinate.

Each coordinate of their result can only grow with that coordinate of a message,
so along any direction a huge message pushes most.
"""

from abc import abstractmethod
from functools import cache
from typing import TypeGuard

import torch
from torch import Tensor

from torchgossip.rules._vectors import VectorRule
from torchgossip.support import declarations


class MiddleMean(VectorRule):
    """The mean of what is left of each coordinate, once `values_cut` values are gone from each end."""

    @abstractmethod
    def values_cut(self, size: int, byzantine: int) -> int: ...


def keeps_the_middle(rule: object) -> TypeGuard[MiddleMean]:
    """Whether `values_cut` tells the rule's result."""
    return isinstance(rule, MiddleMean) and declarations.holds(rule, "values_cut", "aggregate")


class Median(MiddleMean):
    """The coordinate-wise median. Of an even number of values, the two middle ones are averaged."""

    coordinatewise = True
    huge_is_strongest = True

    def aggregate(self, vectors: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        return _middle_mean(vectors, self.values_cut(vectors.shape[1], byzantine))

    def values_cut(self, size: int, byzantine: int) -> int:
        return (size - 1) // 2

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return 2 * byzantine + 1


class TrimmedMean(MiddleMean):
    """The coordinate-wise mean without the `b` smallest and the `b` largest values."""

    coordinatewise = True
    huge_is_strongest = True

    def aggregate(self, vectors: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        return _middle_mean(vectors, self.values_cut(vectors.shape[1], byzantine))

    def values_cut(self, size: int, byzantine: int) -> int:
        return byzantine

    def min_vectors(self, byzantine: int) -> int:
        return 2 * byzantine + 1


def _middle_mean(vectors: Tensor, cut: int) -> Tensor:
    batch, m, columns = vectors.shape
    if cut == 0:
        middle = vectors
    elif batch * columns < 2048:
        middle = vectors.sort(1).values[:, cut : m - cut]
    else:
        middle = _middle_by_network(vectors, cut)
    return middle[:, 0] + (middle - middle[:, :1]).mean(1)  # differences, so that equal values stay equal


def _middle_by_network(vectors: Tensor, cut: int) -> Tensor:
    """A sorting network on whole slabs. For many short rows it is several times faster than `torch.sort`."""
    m = vectors.shape[1]
    slabs = list(vectors.transpose(0, 1).clone(memory_format=torch.contiguous_format))
    spare = torch.empty_like(slabs[0])
    for low, high in _comparators(m, cut):
        torch.minimum(slabs[low], slabs[high], out=spare)
        slabs[high].clamp_min_(slabs[low])
        slabs[low], spare = spare, slabs[low]
    return torch.stack(slabs[cut : m - cut]).transpose(0, 1)


@cache
def _comparators(m: int, cut: int) -> list[tuple[int, int]]:
    """Batcher's odd-even merge sort, without the last steps that only reorder within one of the three parts."""
    pairs = []
    for p in (2**i for i in range((m - 1).bit_length())):
        for k in (p >> i for i in range(p.bit_length())):
            for j in range(k % p, m - k, 2 * k):
                lows = range(j, min(j + k, m - k))
                pairs += [(low, low + k) for low in lows if low // (2 * p) == (low + k) // (2 * p)]
    part = [(i >= cut) + (i >= m - cut) for i in range(m)]
    needed: list[tuple[int, int]] = []
    read_later: set[int] = set()
    for low, high in reversed(pairs):
        if part[low] != part[high] or read_later & {low, high}:
            needed.append((low, high))
            read_later |= {low, high}
    return needed[::-1]
