"""For callers that build the model from the data, and that know the test set in advance."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.data import inspection
from torchgossip.data.inspection import Labels
from torchgossip.training.batches import Reader
from torchgossip.training.forward import input_keys
from torchgossip.training.task.definition import Task
from torchgossip.training.task.loss_facts import Criterion, facts_of
from torchgossip.training.task.shard_labels import ShardLabels, pooled
from torchgossip.training.task.targets import LabelError, as_labels, distinct, form_of

_READ_TOGETHER = 64


class Sizes:
    """What a model must take and give. It seeds the global generators, and reads labels only when it needs them."""

    def __init__(self, train: Dataset[Any], test: Dataset[Any], loss: Criterion, collate_fn: Any = None) -> None:
        self._splits, self._facts = (train, test), facts_of(loss)
        self._reader = Reader(torch.device("cpu"), torch.float32, collate_fn)
        *self._inputs, self._raw_target = self._reader.raw(train, _two(train), seed=0)
        self._target = as_labels(self._raw_target)

    @property
    def has_one_class_each(self) -> bool:
        """Whether each sample's label is one integer, or text."""
        target = self._target
        return target is not None and target.ndim == 1 and not self._is_floating

    @property
    def knows_the_loss(self) -> bool:
        return self._facts.standard

    def input_shape(self) -> tuple[int, ...]:
        first = self._inputs[0]
        if isinstance(first, dict) and len(keys := input_keys(first)) == 1:
            first = first[keys[0]]
        if not isinstance(first, Tensor):
            raise ValueError("Cannot size the model, as a sample's input is not one tensor. Set +model.input_shape.")
        return tuple(first.shape[1:])

    def array_shape(self) -> tuple[int, ...] | None:
        """Of a sample's input, if that is one tensor which no `collate_fn` has made."""
        is_array = len(self._inputs) == 1 and isinstance(self._inputs[0], Tensor) and not self._reader.collate_fn
        return self.input_shape() if is_array else None

    def outputs(self) -> Iterator[int]:
        """The numbers of outputs that may suit. Labels alone cannot tell a row of tags from several labels."""
        if self._target is None:
            raise ValueError("Cannot size the model, as a sample's target is not a number or text. Set +model.outputs.")
        values, family = math.prod(self._target.shape[1:]), self._facts.family
        if family not in ("auto", "classes", None):
            yield from dict.fromkeys([values, 1])
        elif self._is_floating:
            if family != "classes" or values > 1 or not self._is_whole:
                yield values
            if family != "auto" and self._is_whole:
                yield self._count
        else:
            if family is None and not self._is_text and self._present[0] < 0 < self._present[-1]:
                yield self._present[-1] + 1  # a user's loss may ignore the negative labels
            yield self._count
            if values != self._count and (family is None or (values > 1 and set(self._present) <= {-1, 0, 1})):
                yield values

    def classes(self) -> Sequence[Any] | None:
        """The labels of both splits, if they must be numbered and the loss is known to want that."""
        family = self._facts.family
        if family in (None, "regression") or self._target is None or (family == "auto" and self._is_floating):
            return None
        if not self.has_one_class_each and not self._has_read_labels:
            return None
        return self._present if self._needs_numbering and len(self._present) > 1 else None

    def outputs_with_the_ignored_label(self) -> int | None:
        """The size of a model that has an output for that label too, if it is a larger one."""
        if self._is_text or self._is_floating or not self._has_read_labels or self._facts.ignored is None:
            return None
        is_largest = self._facts.ignored > self._present[-1] and (self._labels == self._facts.ignored).any()
        return self._facts.ignored + 1 if is_largest else None

    def samples(self) -> int:
        return sum(inspection.length(split, "The dataset") for split in self._splits)

    def check(self, task: Task) -> None:
        """Refuse now what would fail at a rare label."""
        if task.encoding is not None and (self.has_one_class_each or self._has_read_labels):
            replace(task.encoding, one_hot_axis=None, squeezed_axis=None, next_token=False)(self._labels)

    @property
    def _has_read_labels(self) -> bool:
        return "_labels" in vars(self)

    @property
    def _is_text(self) -> bool:
        return not isinstance(self._target, Tensor)

    @property
    def _is_floating(self) -> bool:
        return isinstance(self._target, Tensor) and self._target.is_floating_point()

    @property
    def _is_whole(self) -> bool:
        return isinstance(self._present[0], int)

    @property
    def _needs_numbering(self) -> bool:
        return self._is_text or (self._is_whole and self._present[0] < 0)

    @property
    def _count(self) -> int:
        """Labels that can be class numbers are taken as such, so that an output's place is its label."""
        return len(self._present) if self._needs_numbering else self._present[-1] + 1

    @cached_property
    def _present(self) -> list[Any]:
        if not (present := distinct(self._labels, self._facts.ignored)):
            raise LabelError(f"Every label is {self._facts.ignored}, which the loss ignores. Label some samples.")
        return present

    @cached_property
    def _labels(self) -> Labels:
        """Of the training set, and of the test set if it gives them in the same form."""
        train, test = self._splits
        is_alike = form_of(self._reader.raw(test, _two(test), seed=0)[-1]) == form_of(self._raw_target)
        return pooled([self._labels_of(split) for split in (train, test)[: 1 + is_alike]])

    def _labels_of(self, split: Dataset[Any]) -> Labels:
        found = None if self._reader.collate_fn else inspection.labels(split)
        if found is not None and isinstance(found, Tensor) != self._is_text:
            return found
        return ShardLabels([split], self._reader, _READ_TOGETHER, self._raw_target).all()


def _two(dataset: Dataset[Any]) -> Tensor:
    return torch.arange(2, device="cpu") % inspection.length(dataset, "The dataset")
