"""Scoring many models on one dataset, which is read once."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map

from torchgossip.support import seeds
from torchgossip.training.batches import EVALUATION_BLOCK, Batch
from torchgossip.training.forward import Forward, evaluating
from torchgossip.training.steps.executor import Recipe

Metrics = Mapping[str, Callable[[Any, Any], Tensor | float]]
_Results = tuple[Iterable[Any], Any, int]  # each model's output, the target, and the number of samples

_HELD_BYTES = 2**28


@dataclass(frozen=True)
class Evaluation:
    """Scores in float64: `[n]` for the nodes, or scalars for the mean model.

    Attributes:
        loss: the mean over samples, or over the labels that the loss does not ignore, by its class weights.
        accuracy: the share of those labels that are predicted right. NaN for a task without classes.
        metrics: each custom metric by its name.
    """

    loss: Tensor
    accuracy: Tensor
    metrics: dict[str, Tensor]


@torch.no_grad()
def score(
    recipe: Recipe,
    modules: list[nn.Module],
    outputs: Callable[[Sequence[Any], Forward], Iterable[Any]],
    models: int,
    batches: Iterable[Batch],
    metrics: Metrics,
) -> Tensor:
    """`[models, 2 + metrics]`: loss, accuracy and the metrics, each of which sees the whole dataset at once."""
    with (
        seeds.seeded(recipe.seed, next(recipe.model.parameters()).device),
        evaluating(modules),
        replace(recipe.forward, half=None).taking_over_autocast() as forward,
    ):
        results = ((outputs(batch[:-1], forward), batch[-1], _samples(batch)) for batch in batches)
        return _tally(recipe, results if recipe.task.facts.standard else _in_blocks(results, models), metrics)


def _tally(recipe: Recipe, results: Iterator[_Results], metrics: Metrics) -> Tensor:
    task, rows, totals, kept_outputs, kept_targets = recipe.task, [], [], [], []
    for each, target, samples in results:
        counted = task.counted(target, samples)
        weight = task.weight(target, counted)
        factor, total = weight, weight
        if task.facts.summed:
            factor, total = 1, counted if task.has_class_numbers else samples
        if metrics:
            kept_outputs.append(each := list(each))
            kept_targets.append(target)
        rows.append(
            [(float(recipe.task.loss(o, target)) * factor if weight else 0.0, task.hits(o, target)) for o in each]
        )
        totals.append((total, counted))
    scores = _table(rows).sum(0) / _table(totals).sum(0)
    if not metrics:
        return scores
    targets, wholes = _concatenate(kept_targets), map(_concatenate, zip(*kept_outputs, strict=True))
    custom = [[float(metric(whole, targets)) for metric in metrics.values()] for whole in wholes]
    return torch.cat([scores, _table(custom)], 1)


def evaluation(scores: Tensor, metrics: Metrics) -> Evaluation:
    loss, accuracy, *custom = scores.unbind(-1)
    return Evaluation(loss, accuracy, dict(zip(metrics, custom, strict=True)))


def _table(rows: Sequence[Any]) -> Tensor:
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _samples(batch: Batch) -> int:
    return next((len(leaf) for leaf in tree_leaves(batch) if hasattr(leaf, "__len__")), 1)


def _in_blocks(results: Iterator[_Results], models: int) -> Iterator[_Results]:
    """Regroup into blocks of one fixed size, since a user's loss need not be a mean over samples.

    Batches stay as they are if they differ in shape, or if all models' outputs for a block are too large to hold.
    """
    held: Any = None
    size = 0
    for each, target, samples in results:
        first = next(each := iter(each))
        leaves = tree_leaves((first, target))
        has_rows = all(isinstance(leaf, Tensor) and leaf.shape[:1] == (samples,) for leaf in leaves)
        if not has_rows or sum(leaf.nbytes for leaf in leaves) / samples * EVALUATION_BLOCK * models > _HELD_BYTES:
            yield chain([first], each), target, samples
            continue
        part = [first, *each], target
        if size and _row_shapes(held) != _row_shapes(part):
            yield held[0], held[1], size
            size = 0
        held, size = _concatenate([held, part]) if size else part, size + samples
        while size >= EVALUATION_BLOCK:
            block = tree_map(lambda leaf: leaf[:EVALUATION_BLOCK], held)
            yield block[0], block[1], EVALUATION_BLOCK
            held, size = tree_map(lambda leaf: leaf[EVALUATION_BLOCK:], held), size - EVALUATION_BLOCK
    if size:
        yield held[0], held[1], size


def _row_shapes(tree: Any) -> Any:
    leaves, structure = tree_flatten(tree)
    return [leaf.shape[1:] for leaf in leaves], structure


def _concatenate(parts: Sequence[Any]) -> Any:
    try:
        return tree_map(lambda *leaves: torch.cat(leaves), *parts)
    except RuntimeError as error:
        raise ValueError(
            f"A metric sees the whole dataset at once, but its batches differ in shape ({error}). "
            "Pad every batch to one length."
        ) from error
