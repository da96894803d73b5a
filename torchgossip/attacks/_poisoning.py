"""Attacks that train on poisoned samples. They push no farther than one SGD step, so that the model stays useful."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchgossip.attacks._base import Attack
from torchgossip.attacks._training import Training
from torchgossip.attacks._view import View
from torchgossip.support import checks

_TRIGGER_SIZE = 3


class LabelFlip(Attack):
    """`a` is one SGD step from the honest mean, on labels `C − 1 − y`."""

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

    Args:
        target: the class that triggered samples are to be given.
        trigger: from a batch of the model's largest input to the same with the trigger. The default sets an image's
            last 3 × 3 corner, or else up to 3 of the first features, to the largest value in the attackers' samples.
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
    ) -> None:
        super().__init__(scale, around, relative)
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
        leaves, structure = tree_flatten(list(inputs))
        sizes = [leaf.numel() if isinstance(leaf, Tensor) else 0 for leaf in leaves]
        first = sizes.index(max(sizes))  # of a dict, not the sample's id
        leaves[first] = x = leaves[first].clone()
        if self.trigger is not None:
            x[rows] = self.trigger(x[rows])
        else:
            _place(x[rows]).fill_(tree_flatten(list(training.batch(0)))[0][first].max())
        return tree_unflatten(leaves, structure)


def check_target(attack: Backdoor, training: Training) -> None:
    """Refuse a task that lacks the backdoor's class."""
    if attack.target >= (classes := _classes(attack, training)):
        raise ValueError(f"The backdoor's target is class {attack.target}. Choose one from 0 to {classes - 1}.")


def _place(x: Tensor) -> Tensor:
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
