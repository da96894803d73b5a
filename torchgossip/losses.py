"""Losses that take targets as datasets usually hold them."""

import torch.nn.functional as F
from torch import Tensor

__all__ = ["auto", "cross_entropy", "mse"]


def auto(output: Tensor, target: Tensor) -> Tensor:
    """`mse` for floating-point targets, and `cross_entropy` for class numbers."""
    return mse(output, target) if target.is_floating_point() else cross_entropy(output, target)


def cross_entropy(output: Tensor, target: Tensor) -> Tensor:
    """Class numbers may have any integer type."""
    return F.cross_entropy(output, target if target.is_floating_point() else target.long())


def mse(output: Tensor, target: Tensor) -> Tensor:
    """The mean squared error. It never broadcasts: `[batch, 1]` against `[batch]` compares like with like."""
    return (output - target.reshape(output.shape)).square().mean()
