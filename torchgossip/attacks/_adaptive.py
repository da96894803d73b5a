"""Attacks that follow the course of training, and undo it."""

import torch
import torch.nn.functional as F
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
        self,
        scale: float | None = None,
        around: str = "best",
        relative: bool = False,
        factor: float = 0.9,
        shape: str | None = None,
    ) -> None:
        super().__init__(scale, around, relative, shape)
        self.factor = checks.number("factor", factor, 0, 1)

    def direction(self, view: View) -> Tensor:
        earlier = view.state.get("earlier", view.mean)
        view.state["earlier"] = torch.lerp(view.mean, earlier.to(view.mean), self.factor)
        return earlier - view.mean


class InnerProduct(Attack):
    """Inner product manipulation (Xie et al.): `a` is the opposite of the honest nodes' mean local step."""

    steady = True
    needs_training = True

    def __init__(
        self, scale: float | None = None, around: str = "best", relative: bool = False, shape: str | None = None
    ) -> None:
        super().__init__(scale, around, relative, shape)

    def direction(self, view: View) -> Tensor:
        return -view.training.mean_step


class Ascent(Attack):
    """`a` is the gradient of the loss at the honest mean, on the attackers' samples."""

    steady = True
    needs_training = True

    def __init__(
        self, scale: float | None = None, around: str = "best", relative: bool = False, shape: str | None = None
    ) -> None:
        super().__init__(scale, around, relative, shape)

    def direction(self, view: View) -> Tensor:
        return view.training.gradient(view.mean)


class QuietAscent(Ascent):
    """`a_i` is the part of the ascent that node `i`'s own data does not object to.

    With `g` the unit gradient at the honest mean, and `h_i` that on the node's latest batch, which is what a rule
    can ask for a loss, `a_i = g − (max(0, ⟨g, h_i⟩) + bribe)·h_i`. So the message even lowers that loss.

    Args:
        bribe: how much of the length is spent on that.
    """

    steady = True

    def __init__(
        self,
        scale: float | None = None,
        around: str = "best",
        relative: bool = False,
        shape: str | None = None,
        bribe: float = 0.3,
    ) -> None:
        super().__init__(scale, around, relative, shape)
        self.bribe = checks.number("bribe", bribe)

    def direction(self, view: View) -> Tensor:
        aim = F.normalize(super().direction(view), dim=0)
        objections = F.normalize(view.training.node_gradients(view.mean), dim=1)
        return objections.mul_(-(objections @ aim).clamp(min=0)[:, None] - self.bribe).add_(aim)
