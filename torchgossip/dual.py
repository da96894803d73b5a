"""Algorithm 1 of the paper: minimise `Σ_i f_i(x)` by clipped gradient descent on the dual."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgossip.gossip import Gossip
from torchgossip.support import checks

__all__ = ["DualResult", "Objective", "Quadratic", "Smooth", "solve"]


class Objective(ABC):
    """One strongly convex function `f_i` per node.

    Attributes:
        strong_convexity: an α such that every `f_i` is α-strongly convex.
        start: `[n, d]`, the first guess at `x`. It also sets the dtype and the device.
    """

    strong_convexity: float
    start: Tensor

    @abstractmethod
    def conjugate_gradient(self, y: Tensor, guess: Tensor) -> Tensor:
        """`[n, d]`, `∇f_i*(y_i)`: the minimiser of `f_i(x) − ⟨y_i, x⟩`. `guess` is the last answer."""


class Quadratic(Objective):
    """`f_i(x) = ½ xᵀH_i x − q_iᵀx`, with `H` of shape `[n, d, d]` and `q` of shape `[n, d]`."""

    def __init__(self, H: Tensor, q: Tensor) -> None:
        if q.ndim != 2 or H.shape != (*q.shape, q.shape[1]):
            raise ValueError(f"H must be [n, d, d] and q [n, d], but they are {list(H.shape)} and {list(q.shape)}.")
        if not (H.isfinite().all() and q.isfinite().all()):
            raise ValueError("H or q holds NaN or infinite values. Remove or replace them.")
        self.H = (H + H.mT) / 2  # f depends on the symmetric part alone
        self.q = q.to(self.H)
        self._factors, failed = torch.linalg.cholesky_ex(self.H)
        smallest = torch.linalg.eigvalsh(self.H)[:, 0]
        if (flat := (smallest <= 0) | (failed != 0)).any():
            raise ValueError(
                f"H is not positive definite at nodes {checks.some(flat.nonzero().flatten().tolist())}. "
                "Add a ridge term: H + l2 * torch.eye(d)."
            )
        self.strong_convexity = float(smallest.min())
        self.start = torch.zeros_like(self.q)

    @classmethod
    def ridge(cls, features: Sequence[Tensor], targets: Sequence[Tensor], l2: float) -> "Quadratic":
        """`f_i(x) = ½·mean((A_i x − b_i)²) + ½·l2·‖x‖²`, from each node's `[samples, d]` and `[samples]`."""
        identity = torch.eye(features[0].shape[1]).to(features[0])
        H = torch.stack([a.T @ a / len(a) + checks.number("l2", l2) * identity for a in features])
        return cls(H, torch.stack([a.T @ b / len(a) for a, b in zip(features, targets, strict=True)]))

    def conjugate_gradient(self, y: Tensor, guess: Tensor) -> Tensor:
        return torch.cholesky_solve((self.q + y)[..., None], self._factors)[..., 0]


class Smooth(Objective):
    """Any smooth, strongly convex torch functions. L-BFGS finds `∇f_i*`, starting from its last answer.

    Args:
        functions: one per node, from a `[d]` tensor to a scalar.
        start: `[d]` or `[n, d]`, the first guess, in float64.
        strong_convexity: α, such as the weight of a term `½·α·‖x‖²`. Too large a value can diverge.
        tolerance: the inner solver stops when no coordinate of `x` can be off by much more than this.
        max_iterations: of the inner solver, per node and round.
    """

    def __init__(
        self,
        functions: Sequence[Callable[[Tensor], Tensor]],
        start: Tensor,
        strong_convexity: float,
        tolerance: float = 1e-7,
        max_iterations: int = 200,
    ) -> None:
        self.functions = list(functions)
        if start.shape[:-1] not in ((), (len(self.functions),)) or start.ndim == 0:
            raise ValueError(f"start must be [d] or [{len(self.functions)}, d], but is {list(start.shape)}.")
        if start.dtype != torch.float64:
            raise TypeError(
                f"The inner solver's line search needs float64, but start is {start.dtype}. "
                "Use start.double(), and convert the functions' data too."
            )
        self.start = start.detach().expand(len(self.functions), -1)
        self.strong_convexity = checks.positive("strong_convexity", strong_convexity)
        self.tolerance = checks.positive("tolerance", tolerance)
        self.max_iterations = checks.count("max_iterations", max_iterations, 1)

    def conjugate_gradient(self, y: Tensor, guess: Tensor) -> Tensor:
        return torch.stack([self._minimise(*node) for node in zip(self.functions, y, guess, strict=True)])

    def _minimise(self, function: Callable[[Tensor], Tensor], y: Tensor, guess: Tensor) -> Tensor:
        # L-BFGS has absolute cut-offs, so it is given the step in units of the tolerance, and f in units of α.
        unit = self.tolerance
        step = torch.zeros_like(guess, requires_grad=True)
        solver = torch.optim.LBFGS(
            [step],
            max_iter=self.max_iterations,
            tolerance_grad=1,
            history_size=10,
            line_search_fn="strong_wolfe",
        )

        def tilted() -> Tensor:
            value = (function(guess + unit * step) - unit * (y @ step)) / (self.strong_convexity * unit**2)
            (step.grad,) = torch.autograd.grad(value, step)
            return value

        solver.step(tilted)
        tilted()
        # The gradient bounds the error, in tolerances. Rounding may stall the line search a little above 1.
        if step.grad is None or not step.grad.abs().max() <= 1000:
            warnings.warn("The inner solver did not converge. Raise max_iterations or tolerance.", stacklevel=2)
        return guess + unit * step.detach()


@dataclass(frozen=True)
class DualResult:
    """`x`: `[n, d]`, each node's estimate of the minimiser. `y`: `[n, d]`, the dual variables `∇f_i(x_i)`."""

    x: Tensor
    y: Tensor


def solve(objective: Objective, gossip: Gossip, rounds: int = 300, y0: Tensor | None = None) -> DualResult:
    """Reset `gossip`, and repeat `x_i = ∇f_i*(y_i)`, `y ← y + α·(gossip(x) − x)`.

    `y0` is 0 by default. Unless its rows sum to 0, the result minimises `Σ f_i(x) − ⟨Σ y0_i, x⟩` instead.
    If the iterates stop being finite, they are returned as they are.
    """
    start, nodes = objective.start, gossip.network.num_nodes
    if len(start) != nodes:
        raise ValueError(f"The objective has {len(start)} functions for {nodes} nodes. Give one per node.")
    if y0 is not None and y0.shape != start.shape:
        raise ValueError(f"y0 must be {list(start.shape)}, a row per node, but is {list(y0.shape)}.")
    y = torch.zeros_like(start) if y0 is None else y0.detach().to(start)
    x = objective.conjugate_gradient(y, start)
    gossip.reset()
    for _ in range(checks.count("rounds", rounds)):
        mixed, _stats = gossip.step(x)
        y = y + objective.strong_convexity * (mixed - x)
        if not y.isfinite().all():
            return DualResult(mixed, y)
        x = objective.conjugate_gradient(y, x)
    return DualResult(x, y)
