"""The two kinds of rule."""

import math
import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgossip.network import Counts, Network
from torchgossip.rules._edges import Edges
from torchgossip.support import checks

_BEHAVIOUR = {"gains", "thresholds", "aggregate", "_coefficients"}


class BaseRule:
    """What both kinds share. A rule holds only settings, so one object can serve many networks.

    Args:
        assumed_byzantine: the `b` that nodes assume: one count, or one per node. By default the true one.
    """

    assumed_byzantine: Counts | None = None

    # Whether no message does more harm than a huge one. It spares attacks their search.
    _huge_is_strongest: ClassVar[bool] = False

    def __init__(self, assumed_byzantine: Counts | None = None) -> None:
        if assumed_byzantine is not None:
            self.assumed_byzantine = checks.counts("assumed_byzantine", assumed_byzantine).tolist()

    def __init_subclass__(cls) -> None:
        # What is known about a parent's worst case says nothing about a child that behaves differently.
        own = vars(cls)
        if _BEHAVIOUR & own.keys():
            cls._huge_is_strongest = own.get("_huge_is_strongest", False)
            cls.strongest_norms = own.get("strongest_norms", BaseRule.strongest_norms)  # type: ignore[method-assign]

    def check(self, network: Network, link_loss: float) -> None:
        """Refuse, or warn about, a setting. Called once, when a `Gossip` is made."""

    def strongest_norms(self, edges: Edges, huge: float) -> Tensor | None:
        """`[n]`, the message norm that pushes each node most, or None to let attacks search for it.

        In `edges`, the Byzantine norms are still 0. `huge` stands for an unbounded norm.
        """
        return torch.full_like(edges.assumed, huge, dtype=torch.float64) if self._huge_is_strongest else None

    def _assumed(self, network: Network) -> Tensor:
        if self.assumed_byzantine is None:
            return network.byzantine
        return checks.counts("assumed_byzantine", self.assumed_byzantine, network.num_nodes)

    def __repr__(self) -> str:
        settings: dict[str, Any] = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"


class Rule(BaseRule, ABC):
    """Chooses the gains `g_ij` in `x_i ← x_i − η Σ_j w_ij·g_ij·(x_i − x_j)` from the edge norms alone."""

    _drops_non_finite: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "gains" in vars(cls):
            cls._drops_non_finite = vars(cls).get("_drops_non_finite", True)

    @abstractmethod
    def gains(self, edges: Edges) -> Tensor:
        """One gain in [0, 1] per edge. An edge of infinite norm is dropped whatever its gain."""


class ClippingRule(Rule):
    """A rule that clips each difference to a threshold, which is then logged."""

    @abstractmethod
    def thresholds(self, edges: Edges) -> Tensor:
        """τ: a scalar, or one per edge."""

    def gains(self, edges: Edges) -> Tensor:
        return clip_gains(edges.norms, self.thresholds(edges))


def clip_gains(norms: Tensor, threshold: Tensor | float) -> Tensor:
    """`min(1, τ/‖z‖)`. A threshold of 0 closes the edge, even where the norm is 0."""
    threshold = torch.as_tensor(threshold, dtype=norms.dtype)
    return torch.where(norms <= threshold, (threshold > 0).to(norms.dtype), threshold / norms)


class VectorRule(BaseRule, ABC):
    """Replaces each node's vector by an aggregate of its own and its neighbours'.

    Attributes:
        coordinatewise: set it if each coordinate of the result depends on that coordinate alone.
            The rule is then given blocks of columns, which saves memory and traffic.
    """

    coordinatewise: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "aggregate" in vars(cls):  # a parent's promise does not cover a new definition
            cls.coordinatewise = vars(cls).get("coordinatewise", False)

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
        needed = torch.tensor([self.min_vectors(b) for b in self._assumed(network).tolist()])
        name = type(self).__name__
        if (idle := sizes < needed).any():
            warnings.warn(
                f"{name} has too few neighbours at nodes {_rows(idle)}, which will keep their own vectors. "
                "Use a denser graph, or assume fewer Byzantine neighbours.",
                stacklevel=3,
            )
        if (outvoted := ~idle & (network.byzantine > 0) & (sizes < self._robust_size(network.byzantine))).any():
            warnings.warn(
                f"{name} cannot protect nodes {_rows(outvoted)}: too many of their neighbours are Byzantine. "
                "Use a denser graph, or LocalClipping.",
                stacklevel=3,
            )

    def _robust_size(self, byzantine: Tensor) -> Tensor:
        """The least `m` at which Byzantine vectors cannot take the result over, as far as is known."""
        return torch.ones_like(byzantine)


def _rows(mask: Tensor) -> str:
    return checks.some(mask.nonzero().flatten().tolist())


def checked_gains(rule: Rule, edges: Edges) -> tuple[Tensor, float]:
    """The rule's gains, validated, and its mean finite threshold (NaN if it has none)."""
    name, threshold = type(rule).__name__, math.nan
    if isinstance(rule, ClippingRule) and type(rule).gains is ClippingRule.gains:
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
    if rule._drops_non_finite:
        gains = gains.where(edges.norms < math.inf, 0)
    if len(gains) and not (float(gains.min()) >= 0 and float(gains.max()) <= 1):
        raise ValueError(
            f"{name} gave gains from {float(gains.min())} to {float(gains.max())}, outside [0, 1]. "
            "Mind that norms can be 0; tg.rules.clip_gains handles that."
        )
    return gains, threshold
