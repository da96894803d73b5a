"""Attacks and faults from the wider literature."""

import math

import torch
from torch import Tensor

from torchgossip.attacks._base import Attack
from torchgossip.attacks._view import View
from torchgossip.network import Network
from torchgossip.support import checks


class SignFlip(Attack):
    """Sends `−scale·x_i`. With `scale=None` it pushes along `−x_i` as hard as the rule allows."""

    columnwise = True
    steady = True

    def __init__(self, scale: float | None = 1.0, around: str = "self", relative: bool = False) -> None:
        super().__init__(scale, around, relative)

    def direction(self, view: View) -> Tensor:
        return -view.x

    def _epsilon(self) -> float | None:
        return None if self.scale is None else 1 + self.scale


class Gaussian(Attack):
    """`a_i` is standard normal noise, fresh for each node and round."""

    columnwise = True
    steady = True

    def direction(self, view: View) -> Tensor:
        return view.noise()


class Mimic(Attack):
    """Every Byzantine neighbour repeats the parameters of the honest node in row `node`."""

    columnwise = True

    def __init__(self, node: int = 0) -> None:
        super().__init__(scale=1.0)
        self.node = checks.count("node", node)

    def check(self, network: Network) -> None:
        if self.node >= network.num_nodes:
            raise ValueError(f"Mimic cannot copy node {self.node}: choose one from 0 to {network.num_nodes - 1}.")

    def direction(self, view: View) -> Tensor:
        return view.x[self.node] - view.x


class NonFinite(Attack):
    """Sends `value`, which is NaN, inf or -inf, in every coordinate."""

    columnwise = True

    def __init__(self, value: float = math.nan) -> None:
        super().__init__(scale=1.0)
        if not isinstance(value, float) or math.isfinite(value):
            raise ValueError(f"value must be nan, inf or -inf, but is {value!r}.")
        self.value = value

    def direction(self, view: View) -> Tensor:
        return torch.full_like(view.x[0], self.value)


class Silent(Attack):
    """Sends nothing. A rule must then spend its caution on honest neighbours."""

    columnwise = True

    def __init__(self) -> None:
        super().__init__()

    def is_silent_in(self, round: int) -> bool:
        return True

    def direction(self, view: View) -> Tensor:
        return torch.zeros_like(view.x[0])
