"""Attacks that follow the course of training, and undo it."""

import torch
from torch import Tensor

from torchgossip.attacks._base import Attack
from torchgossip.attacks._view import View
from torchgossip.support import checks


class Rewind(Attack):
    """`a` points from the honest mean back to a moving average of its earlier values.

    Args:
        factor: the share of the moving average that it keeps in each round.
    """

    steady = True

    def __init__(
        self, scale: float | None = None, around: str = "best", relative: bool = False, factor: float = 0.9
    ) -> None:
        super().__init__(scale, around, relative)
        self.factor = checks.number("factor", factor, 0, 1)

    def direction(self, view: View) -> Tensor:
        earlier = view.state.get("earlier", view.mean)
        view.state["earlier"] = torch.lerp(view.mean, earlier.to(view.mean), self.factor)
        return earlier - view.mean


class InnerProduct(Attack):
    """Inner product manipulation (Xie et al.): `a` is the opposite of the honest nodes' mean local step."""

    steady = True
    needs_training = True

    def __init__(self, scale: float | None = None, around: str = "best", relative: bool = False) -> None:
        super().__init__(scale, around, relative)

    def direction(self, view: View) -> Tensor:
        return -view.training.mean_step


class Ascent(Attack):
    """`a` is the gradient of the loss at the honest mean, on the attackers' samples."""

    steady = True
    needs_training = True

    def __init__(self, scale: float | None = None, around: str = "best", relative: bool = False) -> None:
        super().__init__(scale, around, relative)

    def direction(self, view: View) -> Tensor:
        return view.training.gradient(view.mean)
