"""Scoring many models on one dataset, which is read once."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torchgossip import losses
from torchgossip.training._executor import Criterion
from torchgossip.training.batches import Batch

Metrics = Mapping[str, Callable[[Any, Any], Tensor | float]]

_IGNORED_LABEL = -100  # cross_entropy's default ignore_index


@dataclass(frozen=True)
class Evaluation:
    """Scores in float64: `[n]` for the nodes, or scalars for the mean model.

    Attributes:
        loss: the mean over samples, or over the class numbers that are not padding (-100).
        accuracy: NaN unless the targets are class numbers, and the outputs one score per class.
        metrics: each custom metric by its name.
    """

    loss: Tensor
    accuracy: Tensor
    metrics: dict[str, Tensor]


@torch.no_grad()
def score(
    outputs: Callable[[Sequence[Any]], Iterable[Any]],
    batches: Iterable[Batch],
    loss: Criterion,
    metrics: Metrics,
) -> Tensor:
    """`[models, 2 + metrics]`: loss, accuracy and the metrics, each of which sees the whole dataset at once."""
    sums, samples, kept_outputs, kept_targets = torch.zeros(()).double(), 0, [], []
    for *inputs, target in batches:
        size, rows, kept = _counted(inputs, target), [], []
        for output in outputs(inputs):
            rows.append((float(loss(output, target)) * size if size else 0.0, _hits(output, target, loss)))
            if metrics:
                kept.append(output)
        sums, samples = sums + torch.tensor(rows, dtype=torch.float64), samples + size
        if metrics:
            kept_outputs.append(kept)
            kept_targets.append(target)
    scores = sums / samples
    if not metrics:
        return scores
    targets, wholes = _concatenate(kept_targets), map(_concatenate, zip(*kept_outputs, strict=True))
    custom = [[float(metric(whole, targets)) for metric in metrics.values()] for whole in wholes]
    return torch.cat([scores, torch.tensor(custom, dtype=torch.float64)], 1)


def evaluation(scores: Tensor, metrics: Metrics) -> Evaluation:
    loss, accuracy, *custom = scores.unbind(-1)
    return Evaluation(loss, accuracy, dict(zip(metrics, custom, strict=True)))


def _has_classes(target: Any) -> bool:
    return isinstance(target, Tensor) and not target.is_floating_point()


def _counted(inputs: Sequence[Any], target: Any) -> int:
    """What a batch's loss and accuracy are the mean over."""
    if _has_classes(target):
        return int((target.long() != _IGNORED_LABEL).sum())
    return len(tree_leaves([inputs, target])[0])


def _hits(output: Any, target: Any, loss: Criterion) -> float:
    """How many predictions are right, or NaN where that has no meaning. A NaN output is wrong."""
    if not isinstance(output, Tensor) or output.ndim < 2 or not _has_classes(target):
        return math.nan
    # The classes come second for cross_entropy, and last in sequence models.
    is_standard = loss in (F.cross_entropy, F.nll_loss) or isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss)
    is_standard |= getattr(loss, "func", loss) in (losses.auto, losses.cross_entropy, losses.logit_adjusted)
    axes = [
        axis
        for axis in {1, 1 if is_standard else output.ndim - 1}
        if output.shape[:axis] + output.shape[axis + 1 :] == target.shape and output.shape[axis] > 1
    ]
    if len(axes) > 1:
        warnings.warn("Cannot tell the outputs' classes from their positions. Give accuracy as a metric.", stacklevel=2)
    if len(axes) != 1:
        return math.nan
    best, predicted = output.max(axes[0])
    return float(((predicted == target) & ~best.isnan()).sum())


def _concatenate(parts: Sequence[Any]) -> Any:
    return tree_map(lambda *leaves: torch.cat(leaves), *parts)
