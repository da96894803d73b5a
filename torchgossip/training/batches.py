"""Turning indices into batches: by one gather for data in tensors, and sample by sample otherwise."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils._pytree import tree_map
from torch.utils.data import Dataset, default_collate

from torchgossip.data.inspection import as_tensors, length, target_key
from torchgossip.support import seeds
from torchgossip.training.sampler import Sampler

EVALUATION_BLOCK = 512  # samples that share a seed, and that a user's own loss sees at once
_GATHERED_BYTES = 2**23
# PyTorch 2.9 cannot gather these types, so their bits are gathered as another.
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}

Batch = Sequence[Any]  # the model's inputs, and then the target


@dataclass(frozen=True)
class Reader:
    """Reads batches onto the model's device, with floats in the model's dtype, and targets through `encode`."""

    device: torch.device
    dtype: torch.dtype
    collate_fn: Callable[[list[Any]], Any] | None = None
    encode: Callable[[Any], Tensor] | None = None

    def read(self, dataset: Dataset[Any], indices: Tensor, seed: int) -> Batch:
        """This seeds the global generators, for the dataset's random transforms."""
        return self.prepare(self.raw(dataset, indices, seed))

    def raw(self, dataset: Dataset[Any], indices: Tensor, seed: int) -> Batch:
        """As `read`, but stacked only. A dict becomes its other entries and its label."""
        seeds.seed_globals(seed, torch.device("cpu"))
        return self._collate(_samples(dataset, indices))

    def read_apart(self, dataset: Dataset[Any], indices: Tensor, seed: int) -> Batch:
        """As `read`, with a seed for each sample."""
        samples = []
        for index in indices.tolist():
            seeds.seed_globals(seeds.derive(seed, "sample", index), torch.device("cpu"))
            samples.append(dataset[index])
        return self.prepare(self._collate(samples))

    def label_key(self, dataset: Dataset[Any]) -> Any:
        """The entry that `raw` takes out of the dataset's batches, if those are dicts."""
        batch = (self.collate_fn or _stack)(_samples(dataset, torch.zeros(2, dtype=torch.long, device="cpu")))
        return target_key(batch) if isinstance(batch, Mapping) else None

    def prepare(self, batch: Batch) -> Batch:
        """From `raw` to `read`."""
        batch = tuple(batch) if self.encode is None else (*batch[:-1], self.encode(batch[-1]))
        if all(type(part) is Tensor for part in batch):
            return tuple(map(self._place, batch))
        return tree_map(self._place, batch, is_leaf=lambda part: isinstance(part, PackedSequence))

    def _collate(self, samples: Any) -> Batch:
        try:
            batch = (self.collate_fn or _stack)(samples)
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"The samples cannot be stacked into a batch: {error}. "
                "Make the dataset return tensors of one size, or give a collate_fn."
            ) from error
        if isinstance(batch, Mapping):
            label = target_key(batch)
            return {key: value for key, value in batch.items() if key != label}, batch[label]
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise ValueError(
                f"Each sample must be a tuple (input, target) or a dict, but a batch is a {type(batch).__name__}. "
                "Wrap the dataset so that it returns one, or give a collate_fn that does."
            )
        return batch

    def gather(self, tensors: Sequence[Tensor], rows: Tensor) -> Batch:
        picked = (_selected(t, rows.flatten().to(t.device)).unflatten(0, rows.shape) for t in tensors)
        return self.prepare(tuple(picked))

    def in_order(self, dataset: Dataset[Any], batch_size: int, seed: int) -> Iterator[Batch]:
        """Random transforms draw the same, whatever the batch size."""
        rows = torch.arange(length(dataset, "The dataset"), device="cpu")
        if self.collate_fn is None and (stored := as_tensors(dataset)) is not None:
            yield from (self.gather(stored[0], part) for part in stored[1].split(batch_size))
            return
        waiting: list[Any] = []
        for i, block in enumerate(rows.split(EVALUATION_BLOCK)):
            seeds.seed_globals(seeds.derive(seed, "evaluation", i), torch.device("cpu"))
            samples = _samples(dataset, block)
            if not isinstance(samples, list) or len(samples) != len(block):  # it stacks its own batches
                yield from (self.read(dataset, part, seed) for part in rows.split(batch_size))
                return
            waiting += samples
            while len(waiting) >= batch_size or (waiting and block[-1] == rows[-1]):
                yield self.prepare(self._collate(waiting[:batch_size]))
                del waiting[:batch_size]

    def _place(self, part: Any) -> Any:
        if isinstance(part, Tensor):
            return part.to(self.device, self.dtype if part.is_floating_point() else None)
        if isinstance(part, PackedSequence):  # its batch sizes stay on the CPU
            return PackedSequence(self._place(part.data), part.batch_sizes, *map(self._place, part[2:]))
        return part.to(self.device) if callable(getattr(part, "to", None)) else part  # a graph, or a tokenizer's


def _selected(tensor: Tensor, rows: Tensor) -> Tensor:
    if tensor.dtype not in _SIGNED:
        return tensor.index_select(0, rows)
    return tensor.view(_SIGNED[tensor.dtype]).index_select(0, rows).view(tensor.dtype)


def _samples(dataset: Dataset[Any], indices: Tensor) -> Any:
    many = getattr(dataset, "__getitems__", None)
    return many(indices.tolist()) if many else [dataset[i] for i in indices.tolist()]


def _stack(samples: Any) -> Any:
    """As `default_collate`. In a dict, lists of numbers are tensors, and text is left out unless it is the label."""
    if not isinstance(samples, list) or not isinstance(samples[0], Mapping):
        return default_collate(samples)
    label, batch = target_key(samples[0]), {}
    for key, first in samples[0].items():
        values = [sample[key] for sample in samples]
        if key == label or not _is_text(first):
            batch[key] = default_collate([*map(_as_tensor, values)] if isinstance(first, list) else values)
    return batch


def _is_text(value: Any) -> bool:
    return value is None or isinstance(value, str) or (isinstance(value, list) and any(map(_is_text, value[:1])))


def _as_tensor(values: list[Any]) -> Tensor:
    return torch.from_numpy(np.array(values))


class Loader:
    """The training batches of a block of nodes, each with its shard."""

    def __init__(
        self, shards: Sequence[Dataset[Any]], nodes: range, batch_size: int, seed: int, reader: Reader
    ) -> None:
        self._nodes, self._seed, self._reader = nodes, seed, reader
        self._shards = list(shards)
        self.sizes = sizes = [length(shard, "A shard") for shard in self._shards]
        self.sampler = Sampler(nodes, sizes, batch_size, seed)
        self._pool = None if reader.collate_fn else tensor_pool(self._shards)
        self._starts = torch.from_numpy(np.cumsum(sizes) - sizes)[:, None]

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

    def read(self, row: int, indices: Tensor, seed: int) -> Batch:
        """Any samples of one shard. Each gets the same from random transforms, whichever others come with it."""
        if self._pool is not None:
            return self._reader.gather(self._pool[0], self._pool[1][self._starts[row] + indices])
        with seeds.borrowed_globals(self._reader.device):
            return self._reader.read_apart(self._shards[row], indices, seed)

    def stacked(self, step: int) -> Batch:
        """All nodes' batches, with a leading dimension over the nodes."""
        if self._pool is None:
            return tree_map(lambda *parts: torch.stack(parts), *self.each(step))
        tensors, rows = self._pool
        return self._reader.gather(tensors, rows[self._starts + self.sampler.indices(step)])


def tensor_pool(shards: list[Dataset[Any]]) -> tuple[Sequence[Tensor], Tensor] | None:
    """Tensors that hold all the shards, and the rows of the shards end to end. None if there are none."""
    stored = [found for found in map(as_tensors, shards) if found is not None]
    if len(stored) < len(shards) or len({tuple((t.shape[1:], t.dtype, t.device) for t in ts) for ts, _ in stored}) > 1:
        return None
    if all(tensors is stored[0][0] for tensors, _ in stored):
        return stored[0][0], torch.cat([rows for _, rows in stored])
    if sum(t[0].nbytes * len(rows) for tensors, rows in stored for t in tensors) > 2**30:
        return None  # not worth a copy, and the tensors may be mapped from disk
    pooled = [torch.cat([tensors[i][rows] for tensors, rows in stored]) for i in range(len(stored[0][0]))]
    return pooled, torch.arange(len(pooled[0]), device="cpu")
