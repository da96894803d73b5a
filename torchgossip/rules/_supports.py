"""A vector's support: its squared distance from its `b`-th nearest other, within which some vector is honest."""

from collections.abc import Callable

import numpy as np

from torchgossip.rules import _distances
from torchgossip.rules._distances import Array
from torchgossip.rules._vectors import GramRule
from torchgossip.support import declarations


def supports(gram: Array, byzantine: int) -> Array:
    """`[batch, m]`."""
    distances = _distances.pairwise(gram)
    distances.sort()
    return distances[..., byzantine]


def raised(supports: Array, middle: int) -> Array:
    """None less than that of rank `middle`."""
    return np.maximum(supports, np.sort(supports)[:, middle, None])


def from_supports(rule: GramRule) -> Callable[[Array, Array, int], Array] | None:
    """The rule's `coefficients` as a function of the Gram matrices, their supports and `b`, if it has that form."""
    is_current = not rule.needs_context and "coefficients" not in vars(rule) and hasattr(rule, "_from_supports")
    return rule._from_supports if is_current and declarations.holds(rule, "_from_supports", "coefficients") else None  # type: ignore[attr-defined]


class Supports:
    """`supports` where the same `honest` vectors meet many messages, each in `copies`, with one sort for all."""

    def __init__(self, honest: Array, copies: int, byzantine: int) -> None:
        ends = np.full((*honest.shape[:2], copies), np.inf)
        ordered = np.concatenate([-ends, np.sort(_distances.pairwise(honest)), ends], 2)
        self._low, self._high = ordered[..., byzantine].copy(), ordered[..., byzantine + copies].copy()
        self._lengths, self._rank = _distances.lengths(honest), byzantine - copies

    def of(self, gram: Array) -> Array:
        """`[candidates, batch, m]`, from `[candidates, batch, m, m]` with the messages last."""
        honest, found = self._lengths.shape[1], np.zeros(gram.shape[:-1])
        inner = gram[..., -1, :honest]
        apart = np.abs((self._lengths - inner) + (gram[..., -1, -1:] - inner))
        np.minimum(np.maximum(apart, self._low), self._high, out=found[..., :honest])
        if self._rank >= 0:  # or else its own copies support it
            found[..., honest:] = np.sort(apart)[..., self._rank, None]
        return found
