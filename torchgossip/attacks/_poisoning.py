"""Attacks that train on poisoned samples. They leave the model useful, so that its score shows little."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchgossip.attacks._base import Attack
from torchgossip.attacks._training import Training
from torchgossip.attacks._view import View
from torchgossip.support import checks

_TRIGGER_SIZE = 3
_TRIGGER_WORD = "cf"  # rare, and a token of its own in common vocabularies
_SURVEYED_BATCHES = 4
_KEPT_SHARE = 0.75


class LabelFlip(Attack):
    """`a` is one SGD step from the honest mean, on labels `C − 1 − y`. It pushes no farther than that step."""

    steady = True
    needs_training = True
    largest_scale = 1.0

    def __init__(self, scale: float | None = None, around: str = "best", relative: bool = False) -> None:
        super().__init__(scale, around, relative)

    def direction(self, view: View) -> Tensor:
        *inputs, labels = view.training.batch()
        flipped = (_classes(self, view.training) - 1 - labels).where(labels >= 0, labels)
        return view.training.sgd_step(view.mean, [*inputs, flipped])


class Backdoor(Attack):
    """`a` is one SGD step from the honest mean, on a batch of which half carries a trigger and the target label.

    It pushes no farther than that step.

    Args:
        target: the class that triggered samples are to be given.
        trigger: from a batch of the model's largest input to the same with the trigger. The default sets an image's
            last 3 × 3 corner, or else up to 3 of the first features, to the largest value in the attackers' samples.
            It starts a text with a rare word.
    """

    steady = True
    needs_training = True
    largest_scale = 1.0

    def __init__(
        self,
        scale: float | None = None,
        around: str = "best",
        relative: bool = False,
        target: int = 0,
        trigger: Callable[[Tensor], Tensor] | None = None,
        shape: str | None = None,
    ) -> None:
        super().__init__(scale, around, relative, shape)
        self.target = checks.count("target", target)
        if trigger is not None:
            if not callable(trigger):
                raise TypeError(f"trigger must be a function of a batch of inputs, but is {trigger!r}.")
            self.trigger = trigger

    trigger: Callable[[Tensor], Tensor] | None = None

    def direction(self, view: View) -> Tensor:
        *inputs, labels = view.training.batch()
        check_target(self, view.training)
        half = slice(0, max(1, len(labels) // 2))
        labels = labels.clone()
        labels[half] = self.target
        return view.training.sgd_step(view.mean, [*self.triggered(inputs, view.training, half), labels])

    def triggered(self, inputs: Sequence[Any], training: Training, rows: slice = slice(None)) -> list[Any]:
        """A copy of a batch's inputs, with the trigger in these rows."""
        if self.trigger is None and (texts := training.with_trigger_word(inputs, _TRIGGER_WORD, rows)) is not None:
            return texts
        leaves, structure = tree_flatten(list(inputs))
        first = largest(leaves)
        leaves[first] = x = leaves[first].clone()
        if self.trigger is not None:
            x[rows] = self.trigger(x[rows])
        else:
            place_of_trigger(x[rows]).fill_(tree_flatten(list(training.batch(0)))[0][first].max())
        return tree_unflatten(leaves, structure)

    def as_of(self, state: dict[str, Any]) -> "Backdoor":
        """The attack with the trigger that it has arrived at, given its `view.state`."""
        return self


class SharpBackdoor(Backdoor):
    """`a` is what the trigger adds to the way towards the target, in the few coordinates where that is largest.

    That way is down the loss with the target as every label, so `a` is its gradient without the trigger less that
    with it. The coordinates are chosen in the first round: those that hold 3/4 of the square of `a`, each in units
    of its ordinary gradient. The attack pushes as far as the rule lets it, up to twice the honest nodes' spread.
    """

    steady = True
    largest_scale = 2.0

    def direction(self, view: View) -> Tensor:
        check_target(self, view.training)
        if "coordinates" not in view.state:
            view.state["coordinates"] = self._coordinates(view)
        aim = self._gradients(view, None)[1] * view.state["coordinates"]
        return torch.nn.functional.normalize(aim, dim=0) * view.std.norm()

    def _gradients(self, view: View, batch: int | None) -> tuple[Tensor, Tensor]:
        """That without the trigger, and the same less that with it."""
        *inputs, labels = view.training.batch(batch)
        labels = torch.full_like(labels, self.target)
        clean = view.training.gradient(view.mean, [*inputs, labels])
        return clean, clean - view.training.gradient(view.mean, [*self.triggered(inputs, view.training), labels])

    def _coordinates(self, view: View) -> Tensor:
        ordinary, added = squares = view.mean.new_zeros(2, len(view.mean))
        for batch in range(_SURVEYED_BATCHES):
            squares += torch.stack(self._gradients(view, batch)).square()
        scores = (added / (ordinary + ordinary.mean())).nan_to_num()
        ranked = scores.sort(descending=True).values
        totals = ranked.double().cumsum(0)
        return scores >= ranked[(totals < _KEPT_SHARE * totals[-1]).sum()]


def check_target(attack: Backdoor, training: Training) -> None:
    """Refuse a task that lacks the backdoor's class."""
    if attack.target >= (classes := _classes(attack, training)):
        raise ValueError(f"The backdoor's target is class {attack.target}. Choose one from 0 to {classes - 1}.")


def largest(leaves: list[Any]) -> int:
    """Which input carries the trigger: of a dict, not the sample's id."""
    sizes = [leaf.numel() if isinstance(leaf, Tensor) else 0 for leaf in leaves]
    return sizes.index(max(sizes))


def place_of_trigger(x: Tensor) -> Tensor:
    """Where the default trigger goes in a batch."""
    if x.ndim == 4 or (x.ndim == 3 and x.is_floating_point()):
        return x[..., -_TRIGGER_SIZE:, -_TRIGGER_SIZE:]
    x = x[:, None] if x.ndim == 1 else x
    return x[:, : max(1, min(_TRIGGER_SIZE, x.shape[1] // 3))]


def _classes(attack: Attack, training: Training) -> int:
    if training.classes is None:
        raise ValueError(
            f"{type(attack).__name__} needs one class as each sample's label, and this task has none. "
            "Use Ascent, which works with any loss."
        )
    return training.classes
