"""Holding some of each node's samples back, to choose its model by."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch.utils.data import Dataset, Subset

from torchgossip.data import inspection, splitting
from torchgossip.support import seeds

_SHARE = 0.2
_MOST = 2000  # samples. More would tell little more, and are better trained on
_FEWEST_UNITS = 5

Parts = tuple[list[Dataset[Any]], list[Dataset[Any]]]


def hold_back(shards: Sequence[Dataset[Any]], nodes: range, seed: int) -> Parts:
    """Each shard's part to train on, and its part for validation, which is empty if the shard is tiny."""
    if not isinstance(shards, Sequence) or len(shards) != len(nodes):  # local training says what is wrong
        return shards, []  # type: ignore[return-value]
    parts = [_split(shard, seeds.derive(seed, "validation", node)) for node, shard in zip(nodes, shards, strict=True)]
    return [train for train, _ in parts], [validation for _, validation in parts]


def _split(shard: Dataset[Any], seed: int) -> tuple[Dataset[Any], Dataset[Any]]:
    """As test samples are held out: by class, with those that belong together on one side, or the latest."""
    size = inspection.length(shard, "A shard", may_be_empty=True)
    units = np.unique(splitting.units_of(shard, size), return_inverse=True)[1]
    if len(np.unique(units)) < _FEWEST_UNITS:
        return shard, Subset(shard, [])
    share, together = min(_SHARE, _MOST / size), None if units.max() == size - 1 else units
    parts, times = None, splitting.listed(shard, "times", size)
    if times is not None:
        with suppress(ValueError):  # this site's are all of one time
            parts = splitting.hold_out(size, share, together=together, times=times)
    train, held = parts or splitting.hold_out(
        size, share, targets=splitting.labels_to_split_by(shard), together=together, seed=seed
    )
    order = np.random.RandomState(seed % 2**32).permutation(size)[units[held]].argsort(kind="stable")
    return Subset(shard, train.tolist()), Subset(shard, held[order].tolist())  # so that each batch is a random one
