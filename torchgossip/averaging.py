"""The average consensus problem: every node should learn the mean of the honest vectors."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgossip.gossip import Gossip, averaging_step, check_vectors
from torchgossip.gossip.kernels import shifted_blocks
from torchgossip.support import checks

__all__ = ["AverageResult", "average"]


@dataclass(frozen=True)
class AverageResult:
    """Entry `t` of each `[rounds]` series is measured after round `t + 1`. It is infinite after divergence.

    Attributes:
        x: `[n, d]`, the final vectors.
        relative_mse: `‖X − x̄*‖² / ‖X* − x̄*‖²`, for inputs `X*` with mean `x̄*`.
        relative_bias: the part of it that is due to the mean having moved.
        relative_variance: the part that is due to disagreement.
    """

    x: Tensor
    relative_mse: Tensor
    relative_bias: Tensor
    relative_variance: Tensor


def average(x: Tensor, gossip: Gossip, rounds: int = 100, dtype: torch.dtype = torch.float64) -> AverageResult:
    """Reset `gossip`, and run it on the rows of `x` in the precision `dtype`."""
    x = torch.as_tensor(x).detach().to(dtype)
    errors = torch.full((checks.count("rounds", rounds), 2), math.inf, dtype=torch.float64)
    start = Spread.of_inputs(x, gossip)
    gossip.reset()
    for t in range(rounds):
        x, _ = averaging_step(gossip, x)
        bias, variance = Spread.of(x).errors_since(start).relative()
        errors[t, 0], errors[t, 1] = bias, variance
        if bias + variance == math.inf and not x.isfinite().all():
            break
    return AverageResult(x, errors.sum(1), *errors.T)


class Spread(NamedTuple):
    """The mean of the rows, and their summed squared distance from it."""

    mean: Tensor
    squares: float
    nodes: int

    @classmethod
    def of(cls, x: Tensor) -> "Spread":
        mean = x[0].to(torch.float64, copy=True)
        squares = mean.new_zeros(())
        for columns, shifted in shifted_blocks(x, 0, x.dtype):
            shifted_mean = shifted.mean(0)
            mean[columns] += shifted_mean
            squares += shifted.sub_(shifted_mean).square_().sum()
        return cls(mean, float(squares), len(x))

    @classmethod
    def of_inputs(cls, x: Tensor, gossip: Gossip) -> "Spread":
        """Where an averaging problem starts, once its vectors are checked."""
        check_vectors(gossip.network, x)
        if gossip.attack is not None and gossip.attack.needs_training:
            raise ValueError(
                f"{type(gossip.attack).__name__} needs a model and data, which averaging lacks. "
                "Use it in training (torchgossip train, or tg.Trainer), or choose another attack."
            )
        if not x.isfinite().all():
            raise ValueError("The vectors to average hold NaN or infinite values. Remove or replace them.")
        return cls.of(x)

    def errors_since(self, start: "Spread") -> "Errors":
        return Errors(start.squares, self.nodes * float((self.mean - start.mean).square().sum()), self.squares)


class Errors(NamedTuple):
    """Sums of squares, so those of blocks of columns add up."""

    start: float = 0.0
    bias: float = 0.0
    variance: float = 0.0

    def relative(self) -> tuple[float, float]:
        """The bias and the variance as shares of the starting error. Their sum is the relative MSE."""
        return _share(self.bias, self.start), _share(self.variance, self.start)


def _share(error: float, start: float) -> float:
    if error == 0:
        return 0.0
    return error / start if start > 0 and error < math.inf else math.inf
