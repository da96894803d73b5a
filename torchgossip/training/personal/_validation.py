"""A node's training loss on its validation samples, batch by batch, so that a gap can be told from chance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip.training.scoring import rows
from torchgossip.training.scoring.answers import answers_of
from torchgossip.training.scoring.scorer import scoring
from torchgossip.training.scoring.tally import summed_loss
from torchgossip.training.steps.local import LocalTraining

_FEWEST_BATCHES = 32
_SCALES = (1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 4.0)  # of the logits
_OUT_OF_REACH = -1e4


@dataclass(frozen=True)
class Losses:
    """The sum and the weight of each batch, and how many labels each class has among them."""

    sums: np.ndarray
    weights: np.ndarray
    class_counts: np.ndarray

    @property
    def mean(self) -> float:
        """Infinite where there is none."""
        total = self.weights.sum()
        return float(self.sums.sum() / total) if total and np.isfinite(self.sums).all() else math.inf

    def exceeds(self, other: "Losses", errors: float) -> bool:
        """By more than so many standard errors of the gap."""
        gap, batches = self.mean - other.mean, len(self.sums)
        if not math.isfinite(gap):
            return gap > 0
        rest = self.sums - other.sums - gap * self.weights
        return batches > 1 and gap > errors * math.sqrt(rest @ rest * batches / (batches - 1)) / self.weights.sum()


class Validation:
    """Of the node in one row of this rank."""

    def __init__(self, local: LocalTraining, row: int, samples: Dataset[Any]) -> None:
        self._local, self._samples, self.task = local, samples, local.recipe.task
        self._frequencies = None if local.recipe.frequencies is None else local.recipe.frequencies[row]
        self.size = len(samples)  # type: ignore[arg-type]
        self.has_classes = self.task.has_classes or self.task.kind == "multi_label"
        self._has_logits = self.has_classes and self.task.facts.standard and not self.task.threshold

    def loss(self, model: nn.Module) -> float:
        return self._losses(model, self._local.settings.batch_size, (1.0,), None).mean

    def losses(self, model: nn.Module, absent: np.ndarray | None = None) -> Losses:
        """With the logits at their best scale: a model is not to lose for its confidence, which changes no answer.

        The outputs that are `absent` cannot be chosen.
        """
        size = min(self._local.settings.batch_size, max(1, self.size // _FEWEST_BATCHES))
        return self._losses(model, size, _SCALES if self._has_logits else (1.0,), absent)

    @torch.no_grad()
    def _losses(self, model: nn.Module, size: int, scales: tuple[float, ...], absent: np.ndarray | None) -> Losses:
        recipe, found, counts = self._local.recipe, [], []
        with scoring(recipe, [model]) as forward:
            for batch in self._local.reader.in_order(self._samples, size, recipe.seed) if self.size else ():
                output, target, samples = forward(model, batch[:-1]), batch[-1], rows.count(batch)
                answers = answers_of(self.task, output, target) if self.has_classes else None
                counts += [] if answers is None else [answers.by_class()[0]]
                variants = (self._changed(output, scale, absent) for scale in scales)
                found.append([summed_loss(self.task, each, target, samples, self._frequencies) for each in variants])
        table = np.array(found).reshape(-1, len(scales), 2)
        class_counts = np.sum(counts, 0) if counts else np.zeros(0)
        by_scale = [Losses(table[:, k, 0], table[:, k, 1], class_counts) for k in range(len(scales))]
        return min(by_scale, key=lambda losses: losses.mean)

    def _changed(self, output: Any, scale: float, absent: np.ndarray | None) -> Any:
        if not (self._has_logits and isinstance(output, Tensor)):
            return output
        if absent is None or output.shape[1:] != absent.shape:
            return output * scale
        return (output * scale).masked_fill(torch.from_numpy(absent).to(output.device), _OUT_OF_REACH)
