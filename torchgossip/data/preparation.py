"""Standardising and splitting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from torchgossip.data.inspection import length
from torchgossip.support import checks, seeds

Splits = tuple[Dataset[Any], Dataset[Any]]

PADDING = -100  # the label that PyTorch's losses ignore
TASKS = ("auto", "classification", "regression")


@dataclass(frozen=True)
class Standardise:
    """`(x − mean) / std`: per channel for images `[C, H, W]`, and otherwise along the last dimension."""

    mean: Tensor
    std: Tensor

    @classmethod
    def fit(cls, samples: Any) -> "Standardise":
        """From an array `[N, …]`, a chunk at a time. NumPy sums alike on any number of threads."""
        kept = 1 if samples.ndim == 4 else samples.ndim - 1
        axes = tuple(axis for axis in range(samples.ndim) if axis != kept)
        size = max(1, 2**20 // samples[0].size)
        shift = samples[:size].mean(axes, dtype=np.float64, keepdims=True)
        total, squares = np.zeros_like(shift), np.zeros_like(shift)
        for start in range(0, len(samples), size):
            chunk = samples[start : start + size] - shift
            total += chunk.sum(axes, keepdims=True)
            squares += np.square(chunk, out=chunk).sum(axes, keepdims=True)
        count = samples.size / shift.size
        mean, std = shift + total / count, np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        std[std <= 1e-12 * np.abs(mean)] = 1  # a constant feature
        dtype = torch.float64 if samples.dtype == np.float64 else torch.float32
        return cls(torch.from_numpy(mean[0]).to(dtype), torch.from_numpy(std[0]).to(dtype))

    def __call__(self, x: Tensor) -> Tensor:
        return x.to(self.mean.dtype, copy=True).sub_(self.mean).div_(self.std).float()


class Transformed(Dataset[tuple[Tensor, Tensor]]):
    """Rows of an array, which may be mapped from disk, transformed each time that they are read."""

    def __init__(self, inputs: np.ndarray, targets: Tensor, transform: Callable[[Tensor], Tensor]) -> None:
        self.inputs, self.targets, self.transform = inputs, targets, transform

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.transform(to_tensor(self.inputs[index])), self.targets[index]


def to_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def split_rows(size: int, test_fraction: float, seed: int = 0) -> tuple[list[int], list[int]]:
    train, test = split_arrays(size, test_fraction, seed=seed)
    return train.tolist(), test.tolist()


def split_arrays(
    size: int, test_fraction: float, groups: np.ndarray | None = None, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to train on, and those to test on. A small group keeps one for training, so that its node has data."""
    held_out = max(1, round(size * checks.positive("test_fraction", test_fraction)))
    if held_out >= size:
        raise ValueError(f"test_fraction={test_fraction} leaves none of {size} samples to train on. Lower it.")
    order = np.random.RandomState(seeds.derive(seed, "split") % 2**32).permutation(size)
    tested = np.zeros(size, bool)
    tested[order[:held_out]] = True
    if groups is not None:
        rows = np.flatnonzero(tested)
        strays = rows[~np.isin(groups[rows], groups.compress(~tested))]
        spared = strays[np.unique(groups[strays], return_index=True)[1]]
        if 2 * len(spared) <= held_out:  # or the groups are hardly more than single rows
            tested[spared] = False
    return np.flatnonzero(~tested), np.flatnonzero(tested)


def split(dataset: Dataset[Any], test_fraction: float = 0.2, seed: int = 0) -> Splits:
    """Hold out a random share of any dataset for testing."""
    train, test = split_rows(length(dataset, "The dataset"), test_fraction, seed)
    return Subset(dataset, train), Subset(dataset, test)
