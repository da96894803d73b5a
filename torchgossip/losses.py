"""Losses that take targets as datasets usually hold them."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.support import checks, priors

__all__ = ["auto", "binary_cross_entropy", "cross_entropy", "logit_adjusted", "mse"]

Weights = Tensor | Sequence[float] | None


def auto(output: Tensor, target: Tensor, weight: Weights = None, ignore_index: int = -100) -> Tensor:
    """`mse` for floating-point targets, `binary_cross_entropy` for one output per label, or else `cross_entropy`."""
    if not target.is_floating_point() and output.numel() != target.numel():
        return cross_entropy(output, target, weight, ignore_index)
    if weight is not None:
        raise ValueError("weight needs integer labels and one output per class. Remove it, or name another loss.")
    return mse(output, target) if target.is_floating_point() else binary_cross_entropy(output, target)


def cross_entropy(output: Tensor, target: Tensor, weight: Weights = None, ignore_index: int = -100) -> Tensor:
    """Class numbers may have any integer type. `weight` has one entry per class."""
    target = target if target.is_floating_point() else target.long()
    return F.cross_entropy(output, target, _like(output, weight), ignore_index=ignore_index)


def binary_cross_entropy(output: Tensor, target: Tensor, pos_weight: Weights | float = None) -> Tensor:
    """One logit for each label, which is 0 or 1. `pos_weight` scales the loss of the ones."""
    target = target.reshape(output.shape).to(output.dtype)
    return F.binary_cross_entropy_with_logits(output, target, pos_weight=_like(output, pos_weight))


def logit_adjusted(
    output: Tensor,
    target: Tensor,
    frequencies: Tensor | None = None,
    smoothing: float = priors.SMOOTHING,
    weight: Weights = None,
    ignore_index: int = -100,
) -> Tensor:
    """`cross_entropy` of `output + log((1 − s)·p + s/C)`, so that a node need not learn its own label skew.

    Args:
        frequencies: `p`, the share of each of the `C` classes. A `Trainer` passes each node's own in training,
            and none in evaluation, which leaves plain cross-entropy.
        smoothing: `s`. It bounds the adjustment for a class that the node lacks.
    """
    if checks.positive("smoothing", smoothing) > 1:
        raise ValueError(f"smoothing must be at most 1, but is {smoothing}.")
    if frequencies is not None:
        output = output + priors.log_prior(frequencies, smoothing).view(-1, *[1] * (output.ndim - 2))
    return cross_entropy(output, target, weight, ignore_index)


def mse(output: Tensor, target: Tensor) -> Tensor:
    """The mean squared error. It never broadcasts: `[batch, 1]` against `[batch]` compares like with like."""
    return (output - target.reshape(output.shape)).square().mean()


def _like(output: Tensor, weights: Weights | float) -> Tensor | None:
    return None if weights is None else torch.as_tensor(weights, dtype=output.dtype, device=output.device)
