"""Holding some of each node's samples back, to choose its model by."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch.utils.data import Dataset, Subset

from torchgossip.data import history, inspection, splitting
from torchgossip.data.history import History
from torchgossip.support import seeds

_SHARE = 0.2
_MOST = 2000  # samples. More would tell little more, and are better trained on
_FEWEST_UNITS = 5

Parts = tuple[list[Dataset[Any]], list[Dataset[Any]]]


def hold_back(shards: Sequence[Dataset[Any]], nodes: range, seed: int, earlier: History | None = None) -> Parts:
    """Each shard's part to train on, and its part for validation, which is empty if the shard is tiny.

    That holds no row on which an `earlier` run has trained.
    """
    if not isinstance(shards, Sequence) or len(shards) != len(nodes):  # local training says what is wrong
        return shards, []  # type: ignore[return-value]
    parts = [
        _split(shard, seeds.derive(seed, "validation", node), earlier)
        for node, shard in zip(nodes, shards, strict=True)
    ]
    return [train for train, _ in parts], [validation for _, validation in parts]


def _split(shard: Dataset[Any], seed: int, earlier: History | None) -> tuple[Dataset[Any], Dataset[Any]]:
    """As test samples are held out: by class, with those that belong together on one side, or the latest."""
    size = inspection.length(shard, "A shard", may_be_empty=True)
    units = np.unique(splitting.units_of(shard, size), return_inverse=True)[1]
    if len(np.unique(units)) < _FEWEST_UNITS:
        return shard, Subset(shard, [])
    share, together = min(_SHARE, _MOST / size), None if units.max() == size - 1 else units
    parts, times = None, splitting.listed(shard, "times", size)
    found = None if earlier is None else history.digests(shard)
    known = np.zeros(size) if earlier is None or found is None else history.parts_of(found, earlier)
    if known.any():
        known = np.where(known == history.TESTED, history.NEW, known)
        is_held = history.held_again(shard, known, history.VALIDATED, share, seed)
        parts = None if is_held.all() else (np.flatnonzero(~is_held), np.flatnonzero(is_held))
    elif times is not None:
        with suppress(ValueError):  # this site's are all of one time
            parts = splitting.hold_out(size, share, together=together, times=times)
    train, held = parts or splitting.hold_out(
        size, share, targets=splitting.labels_to_split_by(shard), together=together, seed=seed
    )
    order = np.random.RandomState(seed % 2**32).permutation(size)[units[held]].argsort(kind="stable")
    return Subset(shard, train.tolist()), Subset(shard, held[order].tolist())  # so that each batch is a random one
