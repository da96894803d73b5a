"""Adding up the scores of many models on the same samples, a batch at a time."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchgossip.support import memory
from torchgossip.training.scoring.answers import Answers, answers_of, has_two_classes, is_of_sequences
from torchgossip.training.scoring.rows import concatenate
from torchgossip.training.task.definition import Task

Measures = Mapping[str, Callable[[Task, Any, Any], float]]  # each sees the outputs and targets of all samples at once


@dataclass(frozen=True)
class Evaluation:
    """Scores in float64: `[n]` for the nodes, or scalars for one model.

    Attributes:
        loss: the mean over samples, or over the labels that the loss does not ignore, by its class weights.
        accuracy: the share of those labels that are predicted right. NaN for a task without classes.
        metrics: each custom metric by its name.
        balanced_accuracy: the mean of that share over the classes that occur. None without classes.
        auroc: for two classes, the area under the ROC curve. Otherwise None.
        perplexity: for a class at each position of a sequence, e to the plain cross-entropy. Otherwise None.
        class_counts: `[classes]`, how many labels each has.
        sites: for each group of the shards, its node's scores on that group's samples. Where those lack a class
            that the others have, the balanced accuracy is NaN.
    """

    loss: Tensor
    accuracy: Tensor
    metrics: dict[str, Tensor]
    balanced_accuracy: Tensor | None = None
    auroc: Tensor | None = None
    perplexity: Tensor | None = None
    class_counts: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.long, device="cpu"))
    sites: dict[str, "Evaluation"] = field(default_factory=dict)


class Tally:
    def __init__(self, task: Task, models: int, metrics: Measures) -> None:
        self._task, self._metrics = task, metrics
        self._sums = [_Sums(has_two_classes(task), is_of_sequences(task)) for _ in range(models)]
        self._weight, self._counted, self._kept_bytes = 0.0, 0, 0
        self._targets: list[Any] = []

    def add(self, outputs: Iterable[Any], target: Any, samples: int) -> None:
        """`outputs` has each model's. It is read one at a time."""
        task = self._task
        factor, weight = _loss_weights(task, target, samples)
        self._weight += weight
        self._counted += task.counted(target, samples)
        for sums, output in zip(self._sums, outputs, strict=True):
            sums.add(float(task.loss(output, target)) * factor if factor else 0.0, answers_of(task, output, target))
            if self._metrics:
                sums.outputs.append(output)
                self._kept_bytes += sum(getattr(leaf, "nbytes", 0) for leaf in tree_leaves(output))
        if self._metrics:
            self._targets.append(target)
            what = "A metric sees all outputs for the test set at once, which"
            memory.require(2 * self._kept_bytes, what, "Test on fewer samples, or keep to the built-in scores.")

    def table(self) -> Tensor:
        """`[models, 5 + metrics]`, for `evaluation`."""
        targets, rows = concatenate(self._targets) if self._targets else None, []
        for sums in self._sums:
            whole = concatenate(sums.outputs) if sums.outputs else None
            custom = [math.nan if whole is None else m(self._task, whole, targets) for m in self._metrics.values()]
            rows.append([sums.loss, sums.hits, sums.balanced_accuracy(), sums.auroc(), sums.surprise, *custom])
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        table[:, 0] /= self._weight
        table[:, 1] /= self._counted
        table[:, 4] = (table[:, 4] / self._counted).exp()
        return table

    def evaluation(self, table: Tensor) -> Evaluation:
        """From tables of such tallies, joined over the ranks, or from one of their rows."""
        loss, accuracy, balanced, auroc, perplexity, *custom = table.unbind(-1)
        return Evaluation(
            loss,
            accuracy,
            dict(zip(self._metrics, custom, strict=True)),
            balanced if self._task.classes else None,
            auroc if has_two_classes(self._task) else None,
            perplexity if is_of_sequences(self._task) else None,
            torch.from_numpy(self._sums[0].by_class[0]),
        )


class _Sums:
    """Of one model."""

    def __init__(self, with_auroc: bool, with_perplexity: bool) -> None:
        self.loss, self.hits, self.surprise = 0.0, 0.0, 0.0 if with_perplexity else math.nan
        self.by_class = np.zeros((2, 0), np.int64)
        self.outputs: list[Any] = []
        self._with_auroc = with_auroc
        self._margins: list[list[Tensor]] = []  # of each batch's two classes

    def add(self, loss: float, answers: Answers | None) -> None:
        self.loss += loss
        if answers is None:
            self.hits = self.surprise = math.nan
            return
        by_class = answers.by_class()
        self.hits += int(by_class[1].sum())
        if by_class.shape != self.by_class.shape:  # the first batch, or one with more labels to a sample
            width = max(by_class.shape[1], self.by_class.shape[1])
            by_class, self.by_class = (_widened(counts, width) for counts in (by_class, self.by_class))
        self.by_class += by_class
        if not math.isnan(self.surprise):
            self.surprise += float(answers.surprises()[answers.counted].double().sum())
        if self._with_auroc:
            self._margins.append([answers.margins[answers.counted & (answers.truth == k)].cpu() for k in (0, 1)])

    def balanced_accuracy(self) -> float:
        labels, hits = self.by_class[:, self.by_class[0] > 0]
        return float((hits / labels).mean()) if len(labels) else math.nan

    def auroc(self) -> float:
        if not self._margins:
            return math.nan
        return auroc(*(torch.cat(parts).numpy() for parts in zip(*self._margins, strict=True)))


def auroc(negatives: np.ndarray, positives: np.ndarray) -> float:
    """The share of pairs in which the positive sample has the larger margin. A tie counts half."""
    if not len(negatives) * len(positives) or np.isnan(negatives).any() or np.isnan(positives).any():
        return math.nan
    ordered = np.sort(negatives)
    below = int(ordered.searchsorted(positives, "left").sum() + ordered.searchsorted(positives, "right").sum())
    return below / (2 * len(negatives) * len(positives))


def summed_loss(
    task: Task, output: Any, target: Any, samples: int, frequencies: Tensor | None = None
) -> tuple[float, float]:
    """A batch's part in the test loss, which is the sum of the first over the sum of the second."""
    factor, weight = _loss_weights(task, target, samples)
    return float(task.loss(output, target, frequencies)) * factor if factor else 0.0, weight


def _loss_weights(task: Task, target: Any, samples: int) -> tuple[float, float]:
    counted = task.counted(target, samples)
    weight = task.weight(target, counted)
    if task.facts.summed:
        return float(weight != 0), counted if task.has_class_numbers else samples
    return weight, weight


def _widened(counts: np.ndarray, width: int) -> np.ndarray:
    return np.hstack([counts, np.zeros((2, width - counts.shape[1]), counts.dtype)])
