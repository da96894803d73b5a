"""Rules that replace a node's vector by an aggregate of its neighbourhood."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchgossip.network import Network
from torchgossip.rules._base import BaseRule
from torchgossip.rules._context import Context
from torchgossip.support import ambient, checks, declarations


class VectorRule(BaseRule, ABC):
    """Replaces each node's vector by an aggregate of its own and its neighbours'.

    Attributes:
        coordinatewise: set it if each coordinate of the result depends on that coordinate alone.
            The rule is then given blocks of columns, which saves memory and traffic. It lapses in a subclass
            that redefines `aggregate`.
        needs_context: set it to be given a `Context` as a fourth argument: who sent each vector, the rule's
            memory, and the node's loss. Such a rule is always given whole vectors.
    """

    coordinatewise: ClassVar[bool] = False
    needs_context: bool = False

    @abstractmethod
    def aggregate(self, vectors: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        """Aggregate a batch of equally large neighbourhoods into `[batch, d]`.

        Args:
            vectors: `[batch, m, d]`, all finite, with the node's own first. Do not change it in place.
            weights: `[batch, m]`, summing to 1: equal, or the Metropolis weights.
            byzantine: how many of the `m` are assumed Byzantine, less those that were dropped as non-finite.
        """

    def min_vectors(self, byzantine: int) -> int:
        """The least `m` for which the rule is defined. A node with fewer keeps its own vector."""
        return 1

    def check(self, network: Network, link_loss: float) -> None:
        sizes = 1 + network.degrees + network.byzantine
        needed = torch.tensor([self.min_vectors(b) for b in self.assumed_counts(network).tolist()])
        name = type(self).__name__
        if (idle := sizes < needed).any():
            warnings.warn(
                f"{name} has too few neighbours at nodes {_rows(idle)}, which will keep their own vectors. "
                "Use a denser graph, or assume fewer Byzantine neighbours.",
                stacklevel=4,
            )
        if (outvoted := ~idle & (network.byzantine > 0) & (sizes < self._robust_size(network.byzantine))).any():
            warnings.warn(
                f"{name} cannot protect nodes {_rows(outvoted)}: too many of their neighbours are Byzantine. "
                "Use a denser graph, or LocalClipping.",
                stacklevel=4,
            )

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        """The least `m` at which Byzantine vectors cannot take the result over, as far as is known."""
        return torch.ones_like(byzantine)


class GramRule(VectorRule):
    """A vector rule whose result is a weighted mean, with weights that follow from inner products alone.

    The simulator never forms its vectors: it runs on the same two passes as a rule that chooses gains.

    Attributes:
        inner_products_suffice: `aggregate` is that weighted mean. It lapses in a subclass that redefines it.
    """

    inner_products_suffice: bool = True

    @abstractmethod
    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int) -> Tensor:
        """`[batch, m]`, summing to 1: each vector's share in the result.

        Args:
            gram: `[batch, m, m]`, `⟨v_j − v_0, v_k − v_0⟩` with `v_0` the node's own vector, in float64 on the
                CPU. Do not change it in place.
            weights, byzantine: as for `aggregate`.
        """

    def rough(self) -> "GramRule":
        """A cheaper rule that is weakest at the same messages. In training, attacks try theirs out on it."""
        return self

    def aggregate(self, vectors: Tensor, weights: Tensor, byzantine: int, context: Context | None = None) -> Tensor:
        differences = vectors.double() - vectors[:, :1]
        shares = shares_of(self, differences, weights, byzantine, context).to(vectors.device)
        return (vectors[:, 0] + (shares[:, None] @ differences)[:, 0]).to(vectors.dtype)


def shares_of(rule: GramRule, differences: Tensor, weights: Tensor, byzantine: int, context: Context | None) -> Tensor:
    """The rule's coefficients, from each vector less the node's own."""
    gram = (differences @ differences.mT).cpu()
    with ambient.on_host():
        return checked_coefficients(rule, gram, weights.double().cpu(), byzantine, context)


def robust_size(rule: BaseRule, byzantine: Tensor) -> Tensor:
    """The fewest vectors that keep these counts of Byzantine ones from taking the result over, as far as is known."""
    return rule._robust_size(byzantine) if isinstance(rule, VectorRule) else torch.ones_like(byzantine)


def is_coordinatewise(rule: VectorRule) -> bool:
    """Whether the rule may be given blocks of columns."""
    return rule.coordinatewise and not rule.needs_context and declarations.holds(rule, "coordinatewise", "aggregate")


def runs_on_inner_products(rule: object) -> TypeGuard[GramRule]:
    """Whether `coefficients` tells the rule's result."""
    is_mean = isinstance(rule, GramRule) and rule.inner_products_suffice
    return is_mean and declarations.holds(rule, "inner_products_suffice", "aggregate")


def checked_aggregate(
    rule: VectorRule, vectors: Tensor, weights: Tensor, byzantine: int, context: Context | None
) -> Tensor:
    """The rule's result, validated."""
    with ambient.users_default():
        result = rule.aggregate(vectors, weights, byzantine, *_if_needed(rule, context, weights))
    _check_shape(rule, "aggregate must return one vector per neighbourhood", result, vectors[:, 0])
    return result.to(vectors.dtype)


def checked_coefficients(
    rule: GramRule, gram: Tensor, weights: Tensor, byzantine: int, context: Context | None
) -> Tensor:
    """The rule's coefficients, validated."""
    shares = rule.coefficients(gram, weights, byzantine, *_if_needed(rule, context, weights))
    _check_shape(rule, "coefficients must return one share per vector", shares, weights)
    shares = shares.detach().double().cpu()
    if np.abs(np.einsum("bm->b", shares.numpy()) - 1).max() > 1e-4:
        raise ValueError(f"{type(rule).__name__}.coefficients must sum to 1 in each neighbourhood. Normalise them.")
    return shares


def _if_needed(rule: VectorRule, context: Context | None, weights: Tensor) -> list[Any]:
    return [context or Context._unknown(*weights.shape)] if rule.needs_context else []


def _check_shape(rule: VectorRule, duty: str, result: object, like: Tensor) -> None:
    if not isinstance(result, Tensor) or result.shape != like.shape:
        found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{type(rule).__name__}.{duty}, of shape {tuple(like.shape)}, not {found}.")


def _rows(mask: Tensor) -> str:
    return checks.some(mask.nonzero().flatten().tolist())
