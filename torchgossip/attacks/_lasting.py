"""Attacks that gain from the length of a run, and those that are aimed at a rule's memory."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchgossip.attacks._base import Attack
from torchgossip.attacks._poisoning import Backdoor, check_target, largest, place_of_trigger
from torchgossip.attacks._view import View
from torchgossip.support import checks, seeds

_TRIGGER_STEP = 0.1  # of the range of the samples' values
_AIM_RATE = 0.2
_WIDEST = 2.0  # in standard deviations of a round: about the most that a box lets onto a ledger


class Drift(Attack):
    """`a` is the honest nodes' spread in each coordinate, with random signs that stay for the whole run."""

    steady = True
    _by_node = False

    def __init__(
        self, scale: float | None = None, around: str = "best", relative: bool = False, shape: str | None = None
    ) -> None:
        super().__init__(scale, around, relative, shape)

    def direction(self, view: View) -> Tensor:
        shape = view.x.shape if self._by_node else view.mean.shape
        if "signs" not in view.state or view.state["signs"].shape != shape:
            generator = seeds.generator(view.seed, "drift")
            bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
            view.state["signs"] = (2 * bits - 1).to(view.x.device)
        return view.std * view.state["signs"]


class TwoFaced(Drift):
    """A `Drift` that tells each node other signs, so that their memories of the run come to differ."""

    _by_node = True


class LearntBackdoor(Backdoor):
    """A `Backdoor` that also changes its trigger's values, in each round, to those that the model most responds to.

    They stay within the range of the attackers' samples. Such a trigger sways a clean model too, so compare its
    success with that under `Oracle`. A text, or any input of integers, keeps the fixed trigger.
    """

    steady = True

    def __init__(
        self,
        scale: float | None = None,
        around: str = "best",
        relative: bool = False,
        target: int = 0,
        shape: str | None = None,
    ) -> None:
        super().__init__(scale, around, relative, target, None, shape)

    def direction(self, view: View) -> Tensor:
        check_target(self, view.training)
        self._learn(view)
        return Backdoor.direction(self.as_of(view.state), view)

    def as_of(self, state: dict[str, Any]) -> Backdoor:
        if "trigger" not in state:
            return self
        attack = copy.copy(self)
        attack.trigger = partial(_with_values, state["trigger"])
        return attack

    def _learn(self, view: View) -> None:
        *inputs, labels = view.training.batch()
        leaves, structure = tree_flatten(inputs)
        place = largest(leaves)
        if not leaves[place].is_floating_point():
            return
        low, high = tree_flatten(list(view.training.batch(0)))[0][place].aminmax()
        values = view.state.get("trigger", high.expand_as(place_of_trigger(leaves[place])[0]))
        leaves[place] = x = _with_values(values, leaves[place].clone()).requires_grad_()
        batch = [*tree_unflatten(leaves, structure), torch.full_like(labels, self.target)]
        slope = place_of_trigger(view.training.input_gradient(view.mean, batch, x)).sum(0)
        view.state["trigger"] = (values - _TRIGGER_STEP * (high - low) * slope.sign()).clamp(low, high)


class PatientBackdoor(Backdoor):
    """A backdoor that keeps its own ledger: at the edge of the honest ones, and no longer than they are.

    It sums each honest node's offsets from their mean, and its own. `a` takes its sum to `reach` standard deviations
    of theirs, with the signs of `Backdoor`'s recent steps, but by no more than a box would let through.

    Args:
        reach: 1 makes its ledger as long as an honest one.
    """

    def __init__(self, target: int = 0, reach: float = 1.5) -> None:
        super().__init__(1.0, "mean", target=target)
        self.reach = checks.number("reach", reach)

    def direction(self, view: View) -> Tensor:
        step, state = super().direction(view), view.state
        state["aim"] = state.get("aim", step).lerp(step, _AIM_RATE)
        state["honest"] = state.get("honest", 0) + (view.x - view.mean)
        wanted = self.reach * state["honest"].square().mean(0).sqrt() * state["aim"].sign()
        offset = (wanted - state.get("own", 0)).clamp(-_WIDEST * view.std, _WIDEST * view.std)
        state["own"] = state.get("own", 0) + offset
        return offset


def _with_values(values: Tensor, x: Tensor) -> Tensor:
    place_of_trigger(x).copy_(values)
    return x
