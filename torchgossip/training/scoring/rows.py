"""Cutting and joining batches along their samples."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map

from torchgossip.training.batches import EVALUATION_BLOCK, Batch

Results = tuple[Iterable[Any], Any, int]  # each model's output, the target, and the number of samples

_HELD_BYTES = 2**28


def count(batch: Batch) -> int:
    return next((len(leaf) for leaf in tree_leaves(batch) if hasattr(leaf, "__len__")), 1)


def has_rows(tree: Any, samples: int) -> bool:
    return all(isinstance(leaf, Tensor) and leaf.shape[:1] == (samples,) for leaf in tree_leaves(tree))


def take(tree: Any, rows: slice | list[int]) -> Any:
    return tree_map(itemgetter(rows), tree)


def in_blocks(results: Iterator[Results], models: int) -> Iterator[Results]:
    """Regroup into blocks of one fixed size, since a user's loss need not be a mean over samples.

    Batches stay as they are if they differ in shape, or if all models' outputs for a block are too large to hold.
    """
    held: Any = None
    size = 0
    for each, target, samples in results:
        first = next(each := iter(each))
        size_of_all = sum(getattr(leaf, "nbytes", 0) for leaf in tree_leaves((first, target))) * models
        if not has_rows((first, target), samples) or size_of_all / samples * EVALUATION_BLOCK > _HELD_BYTES:
            if size:
                yield held[0], held[1], size
            yield chain([first], each), target, samples
            size = 0
            continue
        part = [first, *each], target
        if size and _row_shapes(held) != _row_shapes(part):
            yield held[0], held[1], size
            size = 0
        held, size = concatenate([held, part]) if size else part, size + samples
        while size >= EVALUATION_BLOCK:
            block = take(held, slice(EVALUATION_BLOCK))
            yield block[0], block[1], EVALUATION_BLOCK
            held, size = take(held, slice(EVALUATION_BLOCK, None)), size - EVALUATION_BLOCK
    if size:
        yield held[0], held[1], size


def _row_shapes(tree: Any) -> Any:
    leaves, structure = tree_flatten(tree)
    return [leaf.shape[1:] for leaf in leaves], structure


def concatenate(parts: Sequence[Any]) -> Any:
    try:
        return tree_map(lambda *leaves: torch.cat(leaves), *parts)
    except RuntimeError as error:
        raise ValueError(
            f"A metric sees the whole dataset at once, but its batches differ in shape ({error}). "
            "Pad every batch to one length."
        ) from error
