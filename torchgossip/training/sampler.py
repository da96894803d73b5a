"""Which samples each node sees at each step."""

import numpy as np
import torch
from torch import Tensor

from torchgossip.support import seeds

_LONG_EPOCH = 128  # samples, from which epochs are quicker to sort one by one


class Sampler:
    """Each node reads an endless chain of shuffled epochs of its shard, `batch_size` samples at a time.

    A batch may span epochs, so every batch is full, even from a shard of one sample. An epoch's order is a
    function of the seed, the node and the epoch's number, so there is no state to save.
    """

    def __init__(self, nodes: range, sizes: list[int], batch_size: int, seed: int) -> None:
        self._sizes = np.array(sizes)
        self._batch_size = batch_size
        self._node_keys = np.array([seeds.derive(seed, "epochs", node) for node in nodes], dtype=np.uint64)
        # Steps are drawn a window at a time: enough of them to repay shuffling every shard.
        self._window = max(1, max(sum(sizes), 2**14) // (len(sizes) * batch_size))
        self._cached: tuple[int, Tensor] | None = None

    def indices(self, step: int) -> Tensor:
        """`[nodes, batch_size]`, places within each shard."""
        window, offset = divmod(step, self._window)
        if self._cached is None or self._cached[0] != window:
            length = self._window * self._batch_size
            self._cached = window, torch.from_numpy(self._read(window * length, length))
        return self._cached[1][:, offset * self._batch_size : (offset + 1) * self._batch_size]

    def _read(self, start: int, length: int) -> np.ndarray:
        """Entries `start` to `start + length` of each node's chain."""
        first_epoch, skipped = np.divmod(start, self._sizes)
        epochs = (skipped + length - 1) // self._sizes + 1
        node, epoch = _runs(epochs)
        epoch_keys = _hash(self._node_keys[node] + (first_epoch[node] + epoch).astype(np.uint64))
        chains = _shuffles(epoch_keys, self._sizes[node])
        totals = epochs * self._sizes
        return chains[(totals.cumsum() - totals + skipped)[:, None] + np.arange(length)]


def _shuffles(keys: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A permutation of each length, end to end: places sorted by a hash, which differs between any two of them."""
    if lengths.mean() >= _LONG_EPOCH:
        hashes = (_hash(key + np.arange(length, dtype=np.uint64)) for key, length in zip(keys, lengths, strict=True))
        return np.concatenate([*map(np.argsort, hashes)])
    run, place = _runs(lengths)
    return place[np.lexsort((_hash(keys[run] + place.astype(np.uint64)), run))]


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: the run of each entry, and its place in that run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (lengths.cumsum() - lengths)[run]


def _hash(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 mixing function."""
    keys = keys * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
