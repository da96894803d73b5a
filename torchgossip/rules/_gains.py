"""Rules that choose a gain for each edge."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torchgossip.rules._base import BaseRule
from torchgossip.rules._edges import Edges
from torchgossip.support import declarations


class Rule(BaseRule, ABC):
    """Chooses the gains `g_ij` in `x_i ← x_i − η Σ_j w_ij·g_ij·(x_i − x_j)` from the edge norms alone.

    Attributes:
        drops_non_finite: whether an edge of infinite norm is closed whatever its gain. Only `Plain` says no.
    """

    drops_non_finite: ClassVar[bool] = True

    @abstractmethod
    def gains(self, edges: Edges) -> Tensor:
        """One gain in [0, 1] per edge. An edge of infinite norm is dropped whatever its gain."""


class ClippingRule(Rule):
    """A rule that clips each difference to a threshold, which is then logged."""

    _clips_at_thresholds = True  # a subclass with gains of its own has no threshold to log

    @abstractmethod
    def thresholds(self, edges: Edges) -> Tensor:
        """τ: a scalar, or one per edge."""

    def gains(self, edges: Edges) -> Tensor:
        return clip_gains(edges.norms, self.thresholds(edges))


def clip_gains(norms: Tensor, threshold: Tensor | float) -> Tensor:
    """`min(1, τ/‖z‖)`. A threshold of 0 closes the edge, even where the norm is 0."""
    threshold = torch.as_tensor(threshold, dtype=norms.dtype)
    return torch.where(norms <= threshold, (threshold > 0).to(norms.dtype), threshold / norms)


def trusts_non_finite(rule: Rule) -> bool:
    """Whether a NaN in a message reaches its receiver."""
    return not rule.drops_non_finite and declarations.holds(rule, "drops_non_finite", "gains")


def checked_gains(rule: Rule, edges: Edges) -> tuple[Tensor, float]:
    """The rule's gains, validated, and its mean finite threshold (NaN if it has none)."""
    name, threshold = type(rule).__name__, math.nan
    if isinstance(rule, ClippingRule) and declarations.holds(rule, "_clips_at_thresholds", "gains"):
        thresholds = torch.as_tensor(rule.thresholds(edges), dtype=torch.float64)
        if thresholds.shape not in ((), edges.norms.shape):
            raise ValueError(
                f"{name}.thresholds must return a scalar or one value per edge ({len(edges.norms)}), but "
                f"returned shape {tuple(thresholds.shape)}. edges.at_receiver spreads per-node values."
            )
        gains = clip_gains(edges.norms, thresholds)
        threshold = float(thresholds.where(thresholds < math.inf, math.nan).nanmean())
    else:
        gains = rule.gains(edges)
    if not isinstance(gains, Tensor) or gains.shape != edges.norms.shape:
        found = f"shape {tuple(gains.shape)}" if isinstance(gains, Tensor) else type(gains).__name__
        raise ValueError(f"{name}.gains must return one gain per edge ({len(edges.norms)}), not {found}.")
    gains = gains.double()
    if not trusts_non_finite(rule):
        gains = gains.where(edges.norms < math.inf, 0)
    if len(gains) and not (float(gains.min()) >= 0 and float(gains.max()) <= 1):
        raise ValueError(
            f"{name} gave gains from {float(gains.min())} to {float(gains.max())}, outside [0, 1]. "
            "Mind that norms can be 0; tg.rules.clip_gains handles that."
        )
    return gains, threshold
