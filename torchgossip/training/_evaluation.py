"""Scoring many models on one dataset, which is read once."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchgossip.training._batches import Batch
from torchgossip.training._executor import Criterion

Metrics = Mapping[str, Callable[[Any, Any], Tensor | float]]

_IGNORED_LABEL = -100  # cross_entropy's default ignore_index


@dataclass(frozen=True)
class Evaluation:
    """Scores in float64: `[n]` for the nodes, or scalars for the mean model.

    Attributes:
        loss: the mean over samples.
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
        size, rows, kept = len(tree_leaves([inputs, target])[0]), [], []
        for output in outputs(inputs):
            rows.append((float(loss(output, target)) * size, *_hits(output, target)))
            if metrics:
                kept.append(output)
        sums, samples = sums + torch.tensor(rows, dtype=torch.float64), samples + size
        if metrics:
            kept_outputs.append(kept)
            kept_targets.append(target)
    scores = torch.stack([sums[:, 0] / samples, sums[:, 1] / sums[:, 2]], 1)
    if not metrics:
        return scores
    targets, wholes = _concatenate(kept_targets), map(_concatenate, zip(*kept_outputs, strict=True))
    custom = [[float(metric(whole, targets)) for metric in metrics.values()] for whole in wholes]
    return torch.cat([scores, torch.tensor(custom, dtype=torch.float64)], 1)


def evaluation(scores: Tensor, metrics: Metrics) -> Evaluation:
    loss, accuracy, *custom = scores.unbind(-1)
    return Evaluation(loss, accuracy, dict(zip(metrics, custom, strict=True)))


def _hits(output: Any, target: Any) -> tuple[float, float]:
    """How many predictions are right, and how many count. A NaN output is wrong."""
    if not (isinstance(output, Tensor) and isinstance(target, Tensor)) or target.is_floating_point():
        return math.nan, math.nan
    for classes in (1, output.ndim - 1):  # cross_entropy's layout, and that of sequence models
        rest = output.shape[:classes] + output.shape[classes + 1 :]
        if output.ndim > 1 and rest == target.shape and output.shape[classes] > 1:
            best, predicted = output.max(classes)
            return float(((predicted == target) & ~best.isnan()).sum()), float((target != _IGNORED_LABEL).sum())
    return math.nan, math.nan


def _concatenate(parts: Sequence[Any]) -> Any:
    return tree_map(lambda *leaves: torch.cat(leaves), *parts)
