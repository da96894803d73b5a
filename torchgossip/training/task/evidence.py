"""The one place that decides the task, from the labels, the model's outputs and the loss."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgossip.data.inspection import Labels
from torchgossip.training.task.definition import Kind, Task, class_axes
from torchgossip.training.task.loss_facts import LossFacts
from torchgossip.training.task.targets import Encoding, LabelError, distinct, show

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Evidence:
    """What the task is decided on.

    Attributes:
        outputs, targets: the shapes of one batch's.
        labels: of many samples. They are flat if their shapes differ.
        classes: the label of each class, if the user gave them.
        classes_last: whether the outputs follow Hugging Face's convention.
    """

    outputs: Shape
    targets: Shape
    labels: Labels
    classes: Sequence[Any] | None = None
    classes_last: bool = False

    @cached_property
    def present(self) -> list[Any]:
        return distinct(self.labels)

    @property
    def is_text(self) -> bool:
        return not isinstance(self.labels, Tensor)

    @property
    def is_floating(self) -> bool:
        return isinstance(self.labels, Tensor) and self.labels.is_floating_point()

    @property
    def is_zero_or_one(self) -> bool:
        return isinstance(self.labels, Tensor) and bool(((self.labels == 0) | (self.labels == 1)).all())

    @property
    def one_output_each(self) -> bool:
        """Whether a reshape pairs them. It would scramble a transpose."""
        outputs, targets = ([size for size in shape if size != 1] for shape in (self.outputs, self.targets))
        return math.prod(outputs) == math.prod(targets) and (outputs == targets or sorted(outputs) != sorted(targets))

    @property
    def axis(self) -> int:
        """Of the classes, in targets that have the outputs' shape."""
        return len(self.outputs) - 1 if self.classes_last else 1

    @property
    def is_distribution(self) -> bool:
        """Whether each target shares a total of 1 among the outputs."""
        labels = self.labels
        if not isinstance(labels, Tensor) or self.outputs != self.targets or labels.ndim != len(self.outputs):
            return False
        if labels.ndim < 2 or labels.shape[self.axis] < 2:
            return False
        return bool((labels >= 0).all() and ((labels.double().sum(self.axis) - 1).abs() < 0.01).all())

    @property
    def is_one_hot(self) -> bool:
        return self.is_zero_or_one and self.is_distribution

    def __str__(self) -> str:
        return f"A batch has labels {list(self.targets)} ({show(self.present)}) and outputs {list(self.outputs)}"


def decide(facts: LossFacts, seen: Evidence) -> Task:
    """For a loss that takes the outputs and the targets straight to a standard one."""
    if isinstance(seen.labels, Tensor) and not seen.labels.isfinite().all():
        raise LabelError("Some labels are NaN or infinite. Remove those samples, or give them a label.")
    if facts.family == "classes":
        return _one_score_per_class(facts, seen)
    if facts.family == "regression":
        return _regression(facts, seen)
    if facts.family != "auto":
        return _one_output_per_label(facts, seen, torch.float32)
    if not seen.one_output_each or (seen.is_one_hot and not seen.is_floating):
        return _one_score_per_class(facts, seen)
    if facts.weight is not None:
        raise LabelError(
            f"{seen}, so there are no classes to weigh. Remove the weight, or choose cross_entropy, or "
            "binary_cross_entropy with a pos_weight."
        )
    if not seen.is_floating:
        return _one_output_per_label(facts, seen, torch.long)
    task = _regression(facts, seen)
    if task.kind == "regression" and seen.is_zero_or_one:  # the squared error, with the accuracy that it allows
        return replace(task, kind=_binary_kind(seen), classes=(0, 1), threshold=0.5)
    return task


def guess(facts: LossFacts, seen: Evidence, threshold: float | None) -> Task:
    """For a loss that does what it likes with the targets. Only the accuracy depends on this.

    `threshold` is that of the binary loss that it calls, if any.
    """
    if threshold is not None and seen.one_output_each and set(seen.present) <= {-1, 0, 1} and len(seen.present) < 3:
        return Task(_binary_kind(seen), (-1, 1) if -1 in seen.present else (0, 1), facts, threshold=threshold)
    if seen.is_one_hot or (facts.family == "classes" and seen.is_distribution):
        return Task("one_hot", range(seen.outputs[seen.axis]), facts, axis=seen.axis)
    axes, squeezed = _class_axes(seen)
    axes = [axis for axis in axes if seen.outputs[axis] > 1]
    if axes and (facts.family == "classes" or not seen.is_floating):
        count = seen.outputs[axes[-1]]
        strays = [label for label in seen.present if label != facts.ignored and label not in range(count)]
        if len(strays) == 1 and strays[0] not in range(count + 1) and 0 in seen.present and facts.family is None:
            facts, strays = replace(facts, ignored=int(strays[0])), []  # it must be masking that label
        if not strays:
            is_plain = len(seen.outputs) == 2 or seen.classes_last or squeezed is not None
            kind: Kind = "multi_class" if len(seen.outputs) == 2 else "per_token"
            return Task(kind, range(count), facts, axis=axes[-1] if is_plain else None)
    return Task("regression" if seen.is_floating and facts.family == "regression" else "other", (), facts)


def numbering(seen: Evidence, count: int, ignored: int | None) -> tuple[Any, ...] | None:
    """The label of each of `count` classes, or None if the labels are class numbers already."""
    present = [label for label in seen.present if label != ignored]
    if not present:
        raise LabelError(f"Every label is {ignored}, which the loss ignores. Label some samples.")
    if seen.classes is not None:
        if unknown := set(present) - set(seen.classes):
            raise LabelError(f"The label {show(sorted(unknown))} is not among the classes. Add it to classes.")
        present = list(seen.classes)
    elif isinstance(present[0], float):
        raise LabelError(
            f"The labels are not whole numbers ({show(present)}), so they are not classes. "
            "For a regression, use the mse loss and one output per target."
        )
    elif not seen.is_text and present[0] >= 0 and present[-1] < count:
        return None
    elif not seen.is_text and present[0] >= 1 and present[-1] == count:
        present = list(range(1, count + 1))
    is_named = seen.is_text or seen.classes is not None
    if len(present) > count or (len(present) < count and not is_named) or ignored in range(count):
        raise LabelError(
            f"The model gives {count} outputs, but the labels make {len(present)} classes, from {present[0]!r} to "
            f"{present[-1]!r}. Give it one output per class. If a label means 'none', set the loss's ignore_index."
        )
    return tuple(present)


def _one_score_per_class(facts: LossFacts, seen: Evidence) -> Task:
    if math.prod(seen.outputs[1:]) > 1 and seen.outputs == seen.targets and seen.outputs[seen.axis] > 1:
        return _distributions(facts, seen)
    if seen.one_output_each:
        raise LabelError(
            f"{seen}. Over one output per label, cross-entropy is 0 and learns nothing. Give the model one output "
            "per class, or use binary_cross_entropy for two classes, or mse for a regression."
        )
    axes, squeezed = _class_axes(seen)
    if not axes:
        raise LabelError(f"{seen}, which do not fit. Give the model one output per class, or per real-valued target.")
    if len(axes) > 1 and not seen.classes_last:
        warnings.warn(
            f"The outputs {list(seen.outputs)} have as many positions as classes. The classes are taken to come "
            "second. If they come last, transpose the outputs.",
            stacklevel=2,
        )
    axis = axes[-1] if seen.classes_last else axes[0]
    count = seen.outputs[axis]
    classes = numbering(seen, count, facts.ignored)
    if facts.weight is not None and facts.weight.shape != (count,):
        raise LabelError(
            f"The loss has {facts.weight.numel()} class weights for {count} outputs (the labels are "
            f"{show(seen.present)}). Give one weight per output."
        )
    return Task(
        "multi_class" if len(seen.outputs) == 2 else "per_token",
        classes or range(count),
        facts,
        Encoding(classes=classes, limit=count, ignored=facts.ignored, squeezed_axis=squeezed),
        axis,
        flattens=axis > 1,
        is_padded=facts.ignored in seen.present,
    )


def _class_axes(seen: Evidence) -> tuple[list[int], int | None]:
    """Where the classes may be in the outputs, and the targets' axis of size one that must go for that."""
    shape = seen.targets
    if axes := class_axes(seen.outputs, shape):
        return axes, None
    for axis in (len(shape) - 1, 1) if len(shape) > 1 else ():
        if shape[axis] == 1 and (axes := class_axes(seen.outputs, shape[:axis] + shape[axis + 1 :])):
            return axes, axis - len(shape)
    return [], None


def _distributions(facts: LossFacts, seen: Evidence) -> Task:
    axis, count = seen.axis, seen.outputs[seen.axis]
    names = seen.classes if seen.classes is not None and len(seen.classes) == count else range(count)
    if seen.is_floating and facts.takes_shares and seen.labels.min() >= 0:
        if not seen.is_distribution:  # such as counts, which cross-entropy does fit
            return Task("other", (), facts, flattens=axis > 1)
        return Task("one_hot", names, facts, Encoding(), axis, flattens=axis > 1)
    if not seen.is_one_hot:
        raise LabelError(
            f"{seen}, but the labels are not one-hot. For several labels per sample use binary_cross_entropy, "
            "and for a regression mse."
        )
    encoding = Encoding(one_hot_axis=axis - len(seen.outputs))
    kind: Kind = "multi_class" if len(seen.outputs) == 2 else "per_token"
    return Task(kind, names, facts, encoding, axis, flattens=axis > 1)


def _one_output_per_label(facts: LossFacts, seen: Evidence, dtype: torch.dtype) -> Task:
    if not seen.one_output_each:
        raise LabelError(
            f"{seen}, but this loss needs one output per label. Give the model that, or use cross_entropy."
        )
    present, classes = seen.present, None
    if seen.classes is not None or seen.is_text or present[0] < 0 or present[-1] > 1:
        classes = tuple(present if seen.classes is None else seen.classes)
        if len(classes) != 2 or not set(present) <= set(classes):
            raise LabelError(
                f"One output per label tells two classes apart, but the labels are {show(present)}. Give the model "
                "one output per class and use cross_entropy, or use mse for a regression."
            )
    threshold = 0.5 if facts.family == "probabilities" else 0.0
    encoding = Encoding(dtype, classes)
    return Task(_binary_kind(seen), classes or (0, 1), facts, encoding, threshold=threshold, reshapes=True)


def _binary_kind(seen: Evidence) -> Kind:
    return "binary" if math.prod(seen.targets[1:]) == 1 else "multi_label"


def _regression(facts: LossFacts, seen: Evidence) -> Task:
    if seen.is_text:
        raise LabelError(f"The labels are text ({show(seen.present)}), so this is no regression. Use cross_entropy.")
    if not seen.one_output_each:
        raise LabelError(
            f"{seen}, but a regression needs one output per target. Give the model that, or use cross_entropy."
        )
    encoding = Encoding(None if seen.is_floating else torch.float64)
    if seen.is_one_hot:
        return Task("one_hot", range(seen.outputs[seen.axis]), facts, encoding, seen.axis)
    return Task("regression", (), facts, encoding, reshapes=True)
