"""The labels of all shards, from as few samples as will do."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.data import inspection
from torchgossip.data.inspection import Labels
from torchgossip.training.batches import Reader
from torchgossip.training.task.targets import LabelError, as_labels

_SAMPLED = 256
_MOST_VALUES = 2**22  # targets may be images


class ShardLabels:
    """Labels as batches have them, so after any `collate_fn`. It seeds the global generators.

    `target` is that of a batch of `batch_size`.
    """

    def __init__(self, shards: Sequence[Dataset[Any]], reader: Reader, batch_size: int, target: Any) -> None:
        self._shards, self._reader, self._batch_size = shards, reader, batch_size
        self._lengths = np.array([inspection.length(shard, "A shard") for shard in shards])
        size = target.numel() // batch_size if isinstance(target, Tensor) else 1
        self._affordable = max(1, _MOST_VALUES // max(1, size))
        self._whole: dict[int, list[Labels]] = {}

    @property
    def is_cheap(self) -> bool:
        """Whether `all` needs no pass over the samples."""
        total = self._lengths.sum()
        return bool(total <= self._affordable and (total <= _SAMPLED or self._is_listed))

    def some(self) -> Labels:
        """Those of samples that are evenly spread over the shards."""
        return pooled([piece for _, _, piece in self._sample])

    def all(self) -> Labels:
        return pooled([piece for shard in range(len(self._shards)) for piece in self.of(shard)])

    def of(self, shard: int) -> list[Labels]:
        """One shard's labels, in batches."""
        if shard not in self._whole:
            listed = inspection.listed_labels(self._shards[shard]) if self._is_listed else None
            read = self._read(shard, np.arange(self._lengths[shard])) if listed is None else []
            self._whole[shard] = [piece for _, _, piece in read] if listed is None else [listed]
        return self._whole[shard]

    @cached_property
    def _is_listed(self) -> bool:
        """Whether the shards list their labels, and truly: a dataset may change a label as it reads it."""
        if self._reader.collate_fn is None and all(map(inspection.is_plain_tensors, self._shards)):
            return True
        lists = [inspection.listed_labels(shard) for shard in self._shards]
        if any(listed is None for listed in lists):
            return False
        return all(lists[shard][rows].tolist() == piece.tolist() for shard, rows, piece in self._sample)  # type: ignore[index]

    @cached_property
    def _sample(self) -> list[tuple[int, list[int], Labels]]:
        ends = self._lengths.cumsum()
        places = np.linspace(0, ends[-1] - 1, min(_SAMPLED, self._affordable, ends[-1])).round().astype(int)
        owners = ends.searchsorted(places, side="right")
        rows = places - (ends - self._lengths)[owners]
        return [found for shard in np.unique(owners).tolist() for found in self._read(shard, rows[owners == shard])]

    def _read(self, shard: int, rows: np.ndarray) -> list[tuple[int, list[int], Labels]]:
        found = []
        for part in torch.from_numpy(rows).split(self._batch_size):
            labels = inspection.stack_labels(as_labels(self._reader.raw(self._shards[shard], part, seed=0)[-1]))
            if labels is None:
                raise LabelError("Some labels are missing, or differ in kind from the others. Give every sample one.")
            found.append((shard, part.tolist(), labels))
        return found


def pooled(pieces: list[Any]) -> Labels:
    if len({isinstance(piece, Tensor) for piece in pieces}) > 1:
        raise LabelError("Some labels are text and some are numbers. Use one kind.")
    if not isinstance(pieces[0], Tensor):
        return np.concatenate(pieces)
    alike = len({piece.shape[1:] for piece in pieces}) == 1 and pieces[0].ndim > 0
    return torch.cat(pieces if alike else [piece.flatten() for piece in pieces])
