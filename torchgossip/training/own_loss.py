"""A model that computes its own loss, in Lightning's `training_step` or in a `forward` that takes the targets."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

_TARGET_NAMES = ("labels", "label", "targets", "target", "y")


@dataclass(frozen=True)
class PendingLoss:
    """It stands in for the output of such a model, until the target is at hand."""

    of: Callable[[Any], Tensor]


@dataclass(frozen=True)
class OwnLoss:
    """How to ask the model for it.

    Attributes:
        argument: of `forward`, that takes the target. None stands for `training_step`.
        label_key: the target's, where a batch is a dict.
        has_outputs: whether the model can also be scored on its outputs. Otherwise this is the test loss too.
    """

    argument: str | None
    label_key: Any = None
    has_outputs: bool = True

    def __call__(self, model: nn.Module, inputs: Sequence[Any], target: Any) -> Tensor:
        if model.training:
            return self._loss(model, inputs, target)
        with suppress(Exception):
            return self._loss(model, inputs, target)
        # A detector gives its losses in training mode only. Dropout and normalisation, which have no parts, stay off.
        parents = [module for module in model.modules() if module._modules or module is model]
        try:
            for module in parents:
                module.training = True
            return self._loss(model, inputs, target)
        finally:
            for module in parents:
                module.training = False

    def _loss(self, model: Any, inputs: Sequence[Any], target: Any) -> Tensor:
        if self.argument is None:
            batch = [*inputs, target] if self.label_key is None else {**inputs[0], self.label_key: target}
            takes_index = len(inspect.signature(model.training_step).parameters) > 1
            result = model.training_step(batch, *[0] * takes_index)
        elif self.label_key is None:
            result = model(*inputs, **{self.argument: target})
        else:
            taken = inspect.signature(model.forward).parameters
            takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
            named = {key: value for key, value in inputs[0].items() if takes_any or key in taken}
            result = model(**named, **{self.argument: target})
        if (loss := _loss_in(result)) is None:
            method = "training_step" if self.argument is None else "forward"
            raise TypeError(f"{method} must return its loss: one number, a dict of them, or a dict with 'loss'")
        return loss


def offered_by(model: nn.Module, label_key: Any) -> OwnLoss | None:
    """Going by its methods alone."""
    if callable(getattr(model, "training_step", None)):
        return OwnLoss(None, label_key)
    taken = [*inspect.signature(model.forward).parameters][1:]
    return next((OwnLoss(name, label_key) for name in _TARGET_NAMES if name in taken), None)


def _loss_in(result: Any) -> Tensor | None:
    """The entry 'loss', or the sum of a dict of losses, or the one number among a tuple's outputs."""
    if isinstance(result, Mapping):
        parts = [result["loss"]] if "loss" in result else [*result.values()]
    elif isinstance(result, tuple | list) and not hasattr(result, "loss"):
        parts = numbers if len(numbers := [*filter(_is_number, result)]) == 1 else []
    else:
        parts = [getattr(result, "loss", result)]
    return sum(parts[1:], parts[0]) if parts and all(map(_is_number, parts)) else None


def _is_number(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim <= 1 and value.numel() == 1 and value.is_floating_point()
