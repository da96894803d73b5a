"""Turning indices into batches: by one gather for data in tensors, and sample by sample otherwise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only
from torch.utils.data import Dataset, default_collate

from torchgossip.data.inspection import as_tensors, length
from torchgossip.support import seeds
from torchgossip.training._sampling import Sampler

_GATHERED_BYTES = 2**23

Batch = Sequence[Any]  # the model's inputs, and then the target


@dataclass(frozen=True)
class Reader:
    """Reads batches onto the model's device, with floats in the model's dtype."""

    device: torch.device
    dtype: torch.dtype
    collate_fn: Callable[[list[Any]], Any] | None = None

    def read(self, dataset: Dataset[Any], indices: Tensor, seed: int) -> Batch:
        """This seeds the global generators, for the dataset's random transforms."""
        seeds.seed_globals(seed, torch.device("cpu"))
        many = getattr(dataset, "__getitems__", None)
        samples = many(indices.tolist()) if many else [dataset[i] for i in indices.tolist()]
        try:
            batch = (self.collate_fn or default_collate)(samples)
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"The samples cannot be stacked into a batch: {error}. "
                "Make the dataset return tensors of one size, or give the Trainer a collate_fn."
            ) from error
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise ValueError(
                f"Each sample must be a tuple (input, target), but a batch is a {type(batch).__name__}. "
                "Wrap the dataset so that it returns one, or give the Trainer a collate_fn that does."
            )
        return tree_map_only(Tensor, self._place, tuple(batch))

    def gather(self, tensors: Sequence[Tensor], rows: Tensor) -> Batch:
        picked = (t.index_select(0, rows.flatten().to(t.device)).unflatten(0, rows.shape) for t in tensors)
        return tuple(map(self._place, picked))

    def in_order(self, dataset: Dataset[Any], batch_size: int, seed: int) -> Iterator[Batch]:
        stored = None if self.collate_fn else as_tensors(dataset)
        for i, indices in enumerate(torch.arange(length(dataset, "The dataset")).split(batch_size)):
            if stored is None:
                yield self.read(dataset, indices, seeds.derive(seed, "evaluation", i))
            else:
                yield self.gather(stored[0], stored[1][indices])

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)


class Loader:
    """The training batches of a block of nodes."""

    def __init__(
        self, shards: Sequence[Dataset[Any]], nodes: range, batch_size: int, seed: int, reader: Reader
    ) -> None:
        self._nodes, self._seed, self._reader = nodes, seed, reader
        self._shards = [shards[node] for node in nodes]
        sizes = [length(shard, "A shard") for shard in self._shards]
        self.sampler = Sampler(nodes, sizes, batch_size, seed)
        self._pool = None if reader.collate_fn else _pool(self._shards)
        self._starts = (torch.tensor(sizes).cumsum(0) - torch.tensor(sizes))[:, None]

    def each(self, step: int) -> Iterator[Batch]:
        indices = self.sampler.indices(step)
        if self._pool is None:
            for node, shard, part in zip(self._nodes, self._shards, indices, strict=True):
                yield self._reader.read(shard, part, seeds.derive(self._seed, "data", node, step))
        else:
            tensors, rows = self._pool
            together = max(1, _GATHERED_BYTES // (indices.shape[1] * sum(t[0].nbytes for t in tensors)))
            for part in rows[self._starts + indices].split(together):
                yield from zip(*self._reader.gather(tensors, part), strict=True)

    def stacked(self, step: int) -> Batch:
        """All nodes' batches, with a leading dimension over the nodes."""
        if self._pool is None:
            return tree_map(lambda *parts: torch.stack(parts), *self.each(step))
        tensors, rows = self._pool
        return self._reader.gather(tensors, rows[self._starts + self.sampler.indices(step)])


def _pool(shards: list[Dataset[Any]]) -> tuple[Sequence[Tensor], Tensor] | None:
    """Tensors that hold all the shards, and the rows of the shards end to end. None if there are none."""
    stored = [found for found in map(as_tensors, shards) if found is not None]
    if len(stored) < len(shards) or len({tuple((t.shape[1:], t.dtype) for t in ts) for ts, _ in stored}) > 1:
        return None
    if all(tensors is stored[0][0] for tensors, _ in stored):
        return stored[0][0], torch.cat([rows for _, rows in stored])
    if sum(t[0].nbytes * len(rows) for tensors, rows in stored for t in tensors) > 2**30:
        return None  # not worth a copy, and the tensors may be mapped from disk
    pooled = [torch.cat([tensors[i][rows] for tensors, rows in stored]) for i in range(len(stored[0][0]))]
    return pooled, torch.arange(len(pooled[0]))
