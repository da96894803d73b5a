"""What one model gave for each sample, kept so that any part of the samples can be scored."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from torchgossip.support import memory
from torchgossip.training.scoring import rows
from torchgossip.training.scoring.answers import answers_of
from torchgossip.training.scoring.score import ACCURACY, AUROC, BALANCED_ACCURACY, PERPLEXITY, BuiltIn
from torchgossip.training.scoring.tally import auroc, summed_loss
from torchgossip.training.task.definition import Task

Measure = Callable[[Task, Any, Any], float]


class _Labels(NamedTuple):
    """An entry for each label that counts."""

    sample: np.ndarray
    number: np.ndarray  # of its class
    right: np.ndarray
    value: np.ndarray  # its margin among two classes, or its surprise in a sequence


class KeptLabels:
    """For the built-in scores of classes."""

    def __init__(self, task: Task, score: BuiltIn) -> None:
        self._task, self._score = task, score
        self._parts: list[_Labels] = []
        self.samples = 0

    def add(self, output: Any, target: Any, samples: int) -> None:
        answers = answers_of(self._task, output, target)
        if answers is None or not rows.has_rows(answers.truth, samples):
            return
        numbers, _, known = answers.numbered()
        values = torch.zeros_like(answers.truth)
        if self._score is AUROC:
            values = answers.margins
        elif self._score is PERPLEXITY:
            values = answers.surprises()
        sample = self.samples + known.nonzero()[0]
        right, value = answers.right.cpu().numpy(), values.double().cpu().numpy()
        self._parts.append(_Labels(sample, numbers[known], right[known], value[known]))
        self.samples += samples

    def score(self, chosen: np.ndarray) -> float:
        part = chosen[self._labels.sample]
        _, number, right, value = (column[part] for column in self._labels)
        if not len(number):
            return math.nan
        if self._score is ACCURACY:
            return right.mean()
        if self._score is AUROC:
            return auroc(value[number == 0], value[number == 1])
        if self._score is BALANCED_ACCURACY:
            counts = np.bincount(number)
            present = counts > 0
            is_whole = present.sum() == self._classes
            return (np.bincount(number, right)[present] / counts[present]).mean() if is_whole else math.nan
        return np.exp(value.mean())

    @cached_property
    def _labels(self) -> _Labels:
        return _Labels(*map(np.concatenate, zip(*self._parts, strict=True)))

    @cached_property
    def _classes(self) -> int:
        return len(np.unique(self._labels.number))


class KeptOutputs:
    """For a metric or a loss, which need not be a mean over samples."""

    def __init__(self, task: Task, measure: Measure) -> None:
        self._task, self._measure = task, measure
        self._parts: list[Any] = []
        self.samples = self._bytes = 0

    def add(self, output: Any, target: Any, samples: int) -> None:
        if rows.has_rows((output, target), samples):
            self._parts.append((output, target))
            self.samples += samples
            self._bytes += sum(leaf.nbytes for leaf in tree_leaves(output))
            memory.require(3 * self._bytes, "The outputs for one site's test samples", "Test on fewer samples.")

    def score(self, chosen: np.ndarray) -> float:
        if not chosen.any():
            return math.nan
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._measure(self._task, *rows.take(self._whole, np.flatnonzero(chosen).tolist()))
        except Exception as error:  # it worked on all samples, but a part may lack what it needs
            if memory.is_shortage(error):
                raise
            return math.nan

    @cached_property
    def _whole(self) -> Any:
        return rows.concatenate(self._parts)


class KeptLosses:
    """For a loss whose outputs are too large to keep, or stay within the model. It takes one sample at a time."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._sums: list[tuple[float, float]] = []
        self.samples = 0

    def add(self, output: Any, target: Any, samples: int) -> None:
        self._sums.append(summed_loss(self._task, output, target, samples))
        self.samples += samples

    def score(self, chosen: np.ndarray) -> float:
        return _ratio(*np.array(self._sums)[chosen].sum(0))


def mean_loss(task: Task, output: Any, target: Any) -> float:
    return _ratio(*summed_loss(task, output, target, rows.count((target,))))


def _ratio(total: float, weight: float) -> float:
    return total / weight if weight else math.nan
