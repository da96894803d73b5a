"""Losses that take targets as datasets usually hold them."""

import torch.nn.functional as F
from torch import Tensor

from torchgossip.support import checks

__all__ = ["auto", "cross_entropy", "logit_adjusted", "mse"]


def auto(output: Tensor, target: Tensor) -> Tensor:
    """`mse` for floating-point targets, and `cross_entropy` for class numbers."""
    return mse(output, target) if target.is_floating_point() else cross_entropy(output, target)


def cross_entropy(output: Tensor, target: Tensor) -> Tensor:
    """Class numbers may have any integer type."""
    return F.cross_entropy(output, target if target.is_floating_point() else target.long())


def logit_adjusted(
    output: Tensor, target: Tensor, frequencies: Tensor | None = None, smoothing: float = 0.05
) -> Tensor:
    """Cross-entropy of `output + log((1 − s)·p + s/C)`, so that a node need not learn its own label skew.

    Args:
        frequencies: `p`, the share of each of the `C` classes. A `Trainer` passes each node's own in training,
            and none in evaluation, which leaves plain cross-entropy.
        smoothing: `s`. It bounds the adjustment for a class that the node lacks.
    """
    if not 0 < checks.positive("smoothing", smoothing) <= 1:
        raise ValueError(f"smoothing must be at most 1, but is {smoothing}.")
    if frequencies is not None:
        offsets = ((1 - smoothing) * frequencies + smoothing / len(frequencies)).log()
        output = output + offsets.view(-1, *[1] * (output.ndim - 2))
    return cross_entropy(output, target)


def mse(output: Tensor, target: Tensor) -> Tensor:
    """The mean squared error. It never broadcasts: `[batch, 1]` against `[batch]` compares like with like."""
    return (output - target.reshape(output.shape)).square().mean()
