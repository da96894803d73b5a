"""Rules that average the vectors with each other, and hand the averages to another rule."""

import copy
from abc import abstractmethod
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchgossip.network import Counts, Network
from torchgossip.rules import _distances
from torchgossip.rules._context import Context
from torchgossip.rules._distances import Array
from torchgossip.rules._geometric import GeometricMedian
from torchgossip.rules._ledger import LedgerMean
from torchgossip.rules._vectors import (
    GramRule,
    VectorRule,
    checked_aggregate,
    checked_coefficients,
    runs_on_inner_products,
)
from torchgossip.support import ambient, checks


class _Premixing(GramRule):
    """It runs on inner products if its `rule` does."""

    needs_context = True

    def __init__(self, rule: VectorRule | None, assumed_byzantine: Counts | None) -> None:
        super().__init__(assumed_byzantine)
        if not isinstance(rule, VectorRule | None):
            raise TypeError(
                f"{type(self).__name__} needs an instance of a vector rule, like GeometricMedian(), not {rule!r}."
            )
        if isinstance(rule, LedgerMean):
            raise TypeError(f"{type(self).__name__} hides who sent what, which ledgers need. Wrap BoxedMean instead.")
        self.rule = GeometricMedian() if rule is None else rule

    @abstractmethod
    def _mixing(self, gram: Array, weights: Array, byzantine: int, context: Context) -> tuple[Array, Array, Tensor]:
        """The matrices `[batch, k, m]` that give the averages, and the averages' weights and senders."""

    @property
    def inner_products_suffice(self) -> bool:  # type: ignore[override]
        return runs_on_inner_products(self.rule)

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.rule.local

    @property
    def follows_network(self) -> bool:  # type: ignore[override]
        return self.rule.follows_network

    def assumed_counts(self, network: Network) -> Tensor:
        if self.assumed_byzantine is None:
            return self.rule.assumed_counts(network)
        return super().assumed_counts(network)

    def rough(self) -> GramRule:
        rule = copy.copy(self)
        rule.rule = self.rule.rough() if isinstance(self.rule, GramRule) else self.rule
        return rule

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int, context: Context | None = None) -> Tensor:
        assert isinstance(self.rule, GramRule)
        mixing, weights, context = self._averages(gram, weights, byzantine, context)
        differences = np.subtract(mixing.swapaxes(1, 2), mixing[:, 0, :, None], order="C")  # BLAS is quickest so
        inner = torch.from_numpy((gram.numpy() @ differences).swapaxes(1, 2) @ differences)
        shares = checked_coefficients(self.rule, inner, weights, byzantine, context)
        return torch.from_numpy((shares.numpy()[:, None] @ mixing)[:, 0])

    def aggregate(self, vectors: Tensor, weights: Tensor, byzantine: int, context: Context | None = None) -> Tensor:
        if self.inner_products_suffice:
            return super().aggregate(vectors, weights, byzantine, context)
        differences = vectors.double() - vectors[:, :1]
        with ambient.on_host():
            gram = (differences @ differences.mT).cpu()
            mixing, weights, context = self._averages(gram, weights.double().cpu(), byzantine, context)
        averages = (vectors[:, :1] + torch.from_numpy(mixing).to(vectors.device) @ differences).to(vectors.dtype)
        return checked_aggregate(self.rule, averages, weights.to(vectors), byzantine, context)

    def _averages(
        self, gram: Tensor, weights: Tensor, byzantine: int, context: Context | None
    ) -> tuple[Array, Tensor, Context]:
        context = context or Context._unknown(*weights.shape)
        mixing, shares, senders = self._mixing(gram.numpy(), weights.numpy(), byzantine, context)
        inner = Context(senders, context.memory, context.round, context.seed)
        return mixing, torch.from_numpy(shares), inner


class NNM(_Premixing):
    """Nearest-neighbour mixing (Allouah et al.): `rule` is given, for each vector, the mean of its `m − b` nearest.

    They include the vector itself, and ties go to the earlier one.

    Args:
        rule: any vector rule. By default the geometric median.
    """

    def __init__(self, rule: VectorRule | None = None, assumed_byzantine: Counts | None = None) -> None:
        super().__init__(rule, assumed_byzantine)

    def _mixing(self, gram: Array, weights: Array, byzantine: int, context: Context) -> tuple[Array, Array, Tensor]:
        count = max(1, gram.shape[1] - byzantine)
        return _distances.smallest(_distances.pairwise(gram), count) / count, weights, context.senders

    def min_vectors(self, byzantine: int) -> int:
        return max(byzantine + 1, self.rule.min_vectors(byzantine))

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return self.rule._robust_size(byzantine).maximum(2 * byzantine + 1)


class Bucketing(_Premixing):
    """Bucketing (Karimireddy et al.): `rule` is given the means of random groups of the vectors, and the same `b`.

    Each node shuffles anew in each round. The last group may be short.

    Args:
        rule: any vector rule. By default the geometric median.
        size: of a group.
    """

    def __init__(self, rule: VectorRule | None = None, size: int = 2, assumed_byzantine: Counts | None = None) -> None:
        super().__init__(rule, assumed_byzantine)
        self.size = checks.count("size", size, 1)

    def _mixing(self, gram: Array, weights: Array, byzantine: int, context: Context) -> tuple[Array, Array, Tensor]:
        m = gram.shape[1]
        order = np.stack([_shuffled(context.seed, context.round, node, m) for node in context.nodes.tolist()])
        by_name = np.pad(1 + context.senders[:, 1:].numpy().argsort(), ((0, 0), (1, 0)))  # however they were listed
        order = np.take_along_axis(by_name, order, 1)
        members = order.argsort(1)[:, None] // self.size == np.arange(-(-m // self.size))[:, None]
        senders = context.senders.gather(1, torch.from_numpy(order[:, :: self.size]))  # each group's first
        return _distances.normalised(members), (members * weights[:, None]).sum(2), senders

    def min_vectors(self, byzantine: int) -> int:
        return self.size * (self.rule.min_vectors(byzantine) - 1) + 1

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        return self.size * (self.rule._robust_size(byzantine) - 1) + 1


@lru_cache(2**14)  # a search asks again for each candidate
def _shuffled(seed: int, round: int, node: int, count: int) -> Array:
    return np.random.default_rng([seed, round, node]).permutation(count)
