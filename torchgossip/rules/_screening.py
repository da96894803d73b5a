"""Rules that test each neighbour against the node's own model, and mix with the mean of those that pass."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.network import Counts
from torchgossip.rules._context import Context
from torchgossip.rules._vectors import GramRule
from torchgossip.support import checks


class BALANCE(GramRule):
    """Fang et al.: accept the neighbours with `‖x_j − x_i‖ ≤ γ·exp(−κ·round/horizon)·‖x_i‖`.

    The result is `α·x_i + (1 − α)` times their mean. A node that accepts none stays. It makes no use of `b`.

    Args:
        gamma, kappa, alpha: γ, κ and α.
        horizon: the rounds that the run is planned for, by default 300. Beyond it, the factor stays as it is.
    """

    needs_context = True

    def __init__(
        self,
        assumed_byzantine: Counts | None = None,
        gamma: float = 0.3,
        kappa: float = 1.0,
        alpha: float = 0.5,
        horizon: int | None = None,
    ) -> None:
        super().__init__(assumed_byzantine)
        self.gamma, self.kappa = checks.positive("gamma", gamma), checks.number("kappa", kappa)
        self.alpha = checks.number("alpha", alpha, 0, 1)
        self.horizon = 300 if horizon is None else checks.count("horizon", horizon, 1)

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int, context: Context | None = None) -> Tensor:
        assert context is not None
        radius = self.gamma * math.exp(-self.kappa * min(1, context.round / self.horizon)) * context.own_norms()
        return _mixed(gram.diagonal(dim1=1, dim2=2)[:, 1:] <= radius[:, None].square(), self.alpha)


class UBAR(GramRule):
    """Guo et al.: of the nearest `max(1, ⌊ρ·degree⌋)` neighbours, accept those that do well on the node's own batch.

    Those are the ones whose loss is at most the node's, or else the best one. The result is `α·x_i + (1 − α)` times
    their mean. It needs a model and data, and makes no use of `b`.

    Args:
        rho, alpha: ρ and α.
    """

    needs_context = True

    def __init__(self, assumed_byzantine: Counts | None = None, rho: float = 0.4, alpha: float = 0.5) -> None:
        super().__init__(assumed_byzantine)
        self.rho, self.alpha = checks.number("rho", rho, 0, 1), checks.number("alpha", alpha, 0, 1)

    def coefficients(self, gram: Tensor, weights: Tensor, byzantine: int, context: Context | None = None) -> Tensor:
        assert context is not None
        distances = gram.diagonal(dim1=1, dim2=2)[:, 1:]
        nearest = distances.argsort(dim=1, stable=True)[:, : max(1, math.floor(self.rho * distances.shape[1] + 1e-9))]
        near = torch.zeros_like(distances, dtype=torch.bool).scatter_(1, nearest, True)
        own, others = context.losses(F.pad(near, (1, 0), value=True)).split([1, near.shape[1]], 1)
        best = F.one_hot(others.argmin(1), near.shape[1]).bool()
        return _mixed(((others <= own) | best) & (others < math.inf), self.alpha)


def _mixed(accepted: Tensor, alpha: float) -> Tensor:
    shares = (1 - alpha) * accepted.double() / accepted.sum(1, keepdim=True).clamp(min=1)
    return torch.cat([1 - shares.sum(1, keepdim=True), shares], 1)
