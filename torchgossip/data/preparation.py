"""Standardising."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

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


class RawTexts(Dataset[Any]):
    """Texts, pairs or chats, as the encoder's `form` says, each with its target if there are any."""

    def __init__(self, texts: list[Any], targets: Tensor | None) -> None:
        self.texts, self.targets = texts, targets

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, index: int) -> Any:
        return self.texts[index] if self.targets is None else (self.texts[index], self.targets[index])


def encoded_by(encoder: Any, train: Dataset[Any], test: Dataset[Any]) -> Splits:
    vars(train)["encoder"] = vars(test)["encoder"] = encoder
    return train, test


def to_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
