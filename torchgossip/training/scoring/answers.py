"""A batch's outputs, read as answers to its labels."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.training.forward import logits_of
from torchgossip.training.task.definition import Task, class_axes


@dataclass(frozen=True)
class Answers:
    """All have the shape of the labels.

    Attributes:
        scores: the outputs, with the classes on a last axis unless each label has one output.
        axis: where the model has the classes, or None if each label has one output.
        truth, predicted: class numbers.
        counted: false for a label that the loss ignores.
        right: false for that too, and for a NaN output.
    """

    scores: Tensor
    axis: int | None
    truth: Tensor
    predicted: Tensor
    counted: Tensor
    right: Tensor

    @property
    def margins(self) -> Tensor:
        """How far the second of two classes is ahead."""
        scores = self.scores.double()
        return scores if self.axis is None else scores[..., 1] - scores[..., 0]

    def numbered(self) -> tuple[np.ndarray, int, np.ndarray]:
        """Each label's class, the number of classes, and whether the label counts.

        Where a sample has several labels, each label's no and yes are two classes.
        """
        numbers, counted = self.truth.cpu().numpy(), self.counted.cpu().numpy()
        count = 2 if self.axis is None else self.scores.shape[-1]
        if self.axis is None and numbers.ndim == 2:
            count *= numbers.shape[1]
            numbers = numbers + np.arange(0, count, 2)
        return numbers, count, counted & (numbers >= 0) & (numbers < count)  # a user's loss may mask others

    def by_class(self) -> np.ndarray:
        """`[2, classes]`: the labels of each class, and the right answers to them."""
        numbers, count, known = self.numbered()
        right = self.right.cpu().numpy()
        return np.stack([np.bincount(numbers[kept], minlength=count) for kept in (known, known & right)])

    def surprises(self) -> Tensor:
        """The plain cross-entropy of each label."""
        labels = self.truth.clamp(0, self.scores.shape[-1] - 1).unsqueeze(-1)
        return -self.scores.log_softmax(-1).gather(-1, labels).squeeze(-1)


def answers_of(task: Task, output: Any, target: Any) -> Answers | None:
    """None where the task has no classes, or they cannot be found in the output."""
    if not task.classes:
        return None
    scores = logits_of(output)
    if task.kind in ("binary", "multi_label"):
        scores, truth = scores.reshape(target.shape), (target > 0.5).long()
        predicted, counted = (scores > task.threshold).long(), torch.ones_like(truth, dtype=torch.bool)
        return Answers(scores, None, truth, predicted, counted, (predicted == truth) & ~scores.isnan())
    if (axis := task.axis or _axis_by_shape(scores, target)) is None:
        return None
    best, predicted = scores.max(axis)
    truth = target.double().argmax(axis) if task.kind == "one_hot" else target.reshape(predicted.shape).long()
    counted = torch.ones_like(truth, dtype=torch.bool) if task.kind == "one_hot" else task.is_counted(truth)
    right = (predicted == truth) & ~best.isnan() & counted
    return Answers(scores.movedim(axis, -1), axis, truth, predicted, counted, right)


def has_two_classes(task: Task) -> bool:
    return task.has_classes and len(task.classes) == 2


def is_of_sequences(task: Task) -> bool:
    """Whether each position of a sequence has a class, as in a language model."""
    return task.kind == "per_token" and task.form is not None and task.form[0] == 2


def _axis_by_shape(scores: Tensor, target: Tensor) -> int | None:
    axes = [axis for axis in class_axes(scores.shape, target.shape) if scores.shape[axis] > 1]
    if len(axes) > 1:
        warnings.warn("Cannot tell the outputs' classes from their positions. Give accuracy as a metric.", stacklevel=2)
    return axes[0] if len(axes) == 1 else None
