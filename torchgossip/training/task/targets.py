"""From labels as a dataset holds them to targets as the loss takes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgossip.data.inspection import Labels, stack_labels
from torchgossip.support import checks


class LabelError(ValueError):
    """The labels do not suit the model or the loss."""


def as_labels(target: Any) -> Labels | None:
    """A batch's target with a row per sample, or None if it is a structure that only a user's loss can know."""
    if isinstance(target, Tensor):
        return target
    if not isinstance(target, list | tuple | np.ndarray):
        return None
    labels = stack_labels(target)
    is_transposed = isinstance(labels, Tensor) and isinstance(target[0], Tensor) and labels.ndim == 2
    return labels.T if labels is not None and is_transposed else labels  # as default_collate leaves lists


def form_of(target: Any) -> tuple[int, bool] | None:
    """What tells one way of giving labels from another: the number of axes, and whether they are floats."""
    return (target.ndim, target.is_floating_point()) if isinstance(target, Tensor) else None


@dataclass(frozen=True)
class Encoding:
    """Axes count from the end, so that it serves one batch as well as all nodes' batches at once.

    Attributes:
        dtype: of the result.
        classes: the label of each class, where that is not its number.
        limit: the number of classes, which no class number may reach.
        ignored: the label that stays as it is.
        one_hot_axis: replaced by the place of its one.
        squeezed_axis: of size one, and dropped.
        next_token: whether each position takes the label of the next.
    """

    dtype: torch.dtype | None = None
    classes: tuple[Any, ...] | None = None
    limit: int | None = None
    ignored: int | None = None
    one_hot_axis: int | None = None
    squeezed_axis: int | None = None
    next_token: bool = False

    def __call__(self, target: Any) -> Tensor:
        labels = as_labels(target)
        if labels is None:
            raise LabelError("Some labels are missing, or differ in kind from the others. Give every sample one.")
        target = self._numbers(labels)
        if self.one_hot_axis is not None:
            target = target.long().argmax(self.one_hot_axis)
        if self.squeezed_axis is not None:
            target = target.squeeze(self.squeezed_axis)
        if self.next_token:
            target = F.pad(target[..., 1:], (0, 1), value=self.ignored)
        if self.limit is not None:
            return self._class_numbers(target, self.limit)
        return target.to(self.dtype or target.dtype)

    def _numbers(self, labels: Labels) -> Tensor:
        if self.classes is None and isinstance(labels, Tensor):
            return labels
        values = labels.detach().cpu().double().numpy() if isinstance(labels, Tensor) else labels
        present, places = np.unique(values, return_inverse=True)
        if unknown := [label for label in present.tolist() if label not in self._places]:
            raise LabelError(
                f"The label {show(unknown)} is not among the classes ({show(self.classes or ['numbers'])}). "
                "Correct it, or give the Trainer all of them as classes=[…]."
            )
        numbers = np.array([self._places[label] for label in present.tolist()])
        return torch.from_numpy(numbers[places].reshape(values.shape))

    @cached_property
    def _places(self) -> dict[Any, int]:
        kept = {} if self.ignored is None else {self.ignored: self.ignored}
        return kept | {label: place for place, label in enumerate(self.classes or ())}

    def _class_numbers(self, target: Tensor, limit: int) -> Tensor:
        """A GPU would answer a label out of range with an assertion that ends the process."""
        numbers = target.long()
        low, high = numbers.aminmax()
        if target.is_floating_point() or int(low) < 0 or int(high) >= limit:
            wrong = (numbers < 0) | (numbers >= limit)
            wrong &= True if self.ignored is None else numbers != self.ignored
            wrong |= numbers != target if target.is_floating_point() else False
            if wrong.any():
                raise LabelError(
                    f"The model has {limit} outputs, for the labels 0 to {limit - 1}, but a label is "
                    f"{show(target[wrong].unique().tolist())}. Correct it, or widen the model's last layer."
                )
        return numbers


def distinct(labels: Labels, ignored: int | None = None) -> list[Any]:
    """The labels that occur, in sorted order, with whole numbers as `int`."""
    if isinstance(labels, np.ndarray):
        return np.unique(labels).tolist()
    values = labels.unique()
    whole = not values.is_floating_point() or bool((values.isfinite() & (values == values.round())).all())
    return [value for value in (values.long() if whole else values).tolist() if value != ignored]


def show(labels: Any) -> str:
    return checks.some((f"{label:g}" if isinstance(label, float) else repr(label)[:30] for label in labels), 6)
