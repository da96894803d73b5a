"""Arrays of targets, as the tensors that losses take."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.data.preparation import to_tensor

Converted = tuple[list[Tensor], list[Any] | None]  # with the name of each class, if they were numbered anew
Convert = Callable[[list[np.ndarray]], Converted]


def convert(arrays: list[np.ndarray], task: str, padding: int) -> Converted:
    """Floats become `[N, k]`, and classes int64 from 0. Each array is one split's."""
    arrays = [decoded(np.atleast_1d(y[:, 0] if y.shape[1:] == (1,) else y)) for y in arrays]
    kinds = {y.dtype.kind for y in arrays}
    if not (kinds <= {*"biuf"} or (kinds == {"U"} and task != "regression")):
        raise ValueError(f"the targets are {' and '.join(str(y.dtype) for y in arrays)}. Save them as numbers.")
    if task == "regression" or (task == "auto" and arrays[0].dtype.kind == "f"):
        _warn_of_floats(arrays[0], task)
        return [to_tensor(y.astype(np.float32)).reshape(len(y), -1) for y in arrays], None
    return _classes(arrays, task, padding)


def decoded(array: np.ndarray) -> np.ndarray:
    return np.char.decode(array, "utf-8", "backslashreplace") if array.dtype.kind == "S" else array


def _classes(arrays: list[np.ndarray], task: str, padding: int) -> Converted:
    classes = np.unique(np.concatenate([y.ravel() for y in arrays]))
    if classes.dtype.kind == "U":
        return [torch.from_numpy(np.searchsorted(classes, y).astype(np.int64)) for y in arrays], classes.tolist()
    if classes.dtype.kind == "f" and not (np.isfinite(classes).all() and (classes % 1 == 0).all()):
        raise ValueError(
            "the labels hold fractions or NaN, which are no classes. Mend them, or set data.task=regression."
        )
    arrays, classes = [y.astype(np.int64) for y in arrays], classes.astype(np.int64)
    classes = classes[classes != padding]
    if task == "auto" and classes.min(initial=0) >= 0:
        return [torch.from_numpy(y) for y in arrays], None
    numbers = np.arange(len(classes) + 1)
    numbers += (padding >= 0) & (numbers >= padding)  # no class may take the number that is ignored
    numbered = [np.where(y == padding, padding, numbers[np.searchsorted(classes, y)]) for y in arrays]
    return [torch.from_numpy(y) for y in numbered], None if 0 <= padding < len(classes) else classes.tolist()


def _warn_of_floats(y: np.ndarray, task: str) -> None:
    if task == "auto" and y.ndim == 1 and np.isin(y, np.arange(-1, 100)).all():
        warnings.warn(
            "The targets are whole numbers stored as floats, which the default loss takes for a regression. "
            "If they are classes, set data.task=classification.",
            stacklevel=5,
        )
    if 100 < np.abs(y).mean() < math.inf:
        warnings.warn("The targets are large, and training may diverge on them. Scale them to about 1.", stacklevel=5)
