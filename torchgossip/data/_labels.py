"""Arrays of targets, as the tensors that losses take."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgossip.data.encoders import Decoder
from torchgossip.data.preparation import to_tensor
from torchgossip.support import checks

_MOST_LISTED = 2**16

Converted = tuple[list[Tensor], list[Any] | None]  # with the name of each class, if they were numbered anew


def convert(arrays: list[np.ndarray], task: str, padding: int) -> Converted:
    """Floats become `[N, k]`, and classes int64 from 0. Each array is one split's."""
    arrays = [_flat(y) for y in arrays]
    kinds = {y.dtype.kind for y in arrays}
    if not (kinds <= {*"biuf"} or (kinds == {"U"} and task != "regression")):
        raise ValueError(f"the targets are {' and '.join(str(y.dtype) for y in arrays)}. Save them as numbers.")
    if task == "regression" or (task == "auto" and arrays[0].dtype.kind == "f"):
        _warn_of_floats(arrays[0], task)
        return [to_tensor(y.astype(np.float32)).reshape(len(y), -1) for y in arrays], None
    return _classes(arrays, task, padding)


def numbered_as(arrays: list[np.ndarray], classes: list[Any], padding: int) -> Converted:
    """By another file's classes."""
    numbers = {padding: padding} | {name: number for number, name in enumerate(classes)}
    targets = []
    for y in map(_flat, arrays):
        present, places = np.unique(y, return_inverse=True)
        if unknown := [repr(label) for label in present.tolist() if label not in numbers]:
            raise ValueError(
                f"its targets hold {checks.some(unknown, 3)}, and the encoder knows only {checks.some(classes)}. "
                "Correct them, or make the encoder from samples of every class."
            )
        found = np.array([numbers[label] for label in present.tolist()], np.int64)
        targets.append(torch.from_numpy(found[places].reshape(y.shape)))
    return targets, classes


def answers(targets: list[Tensor], classes: list[Any] | None, padding: int) -> Decoder:
    """As far as the targets tell. Integers that were not numbered anew are their own names."""
    if targets[0].is_floating_point():
        return Decoder("regression")
    if classes is None and targets[0].ndim == 1:
        count = 1 + max(int(y.where(y != padding, 0).max()) for y in targets)
        classes = [*range(count)] if count <= _MOST_LISTED else None
    return Decoder(classes=classes)


def _flat(y: np.ndarray) -> np.ndarray:
    return decoded(np.atleast_1d(y[:, 0] if y.shape[1:] == (1,) else y))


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
    names = np.insert(classes, padding, padding) if 0 <= padding < len(classes) else classes
    return [torch.from_numpy(y) for y in numbered], names.tolist()


def _warn_of_floats(y: np.ndarray, task: str) -> None:
    if task == "auto" and y.ndim == 1 and np.isin(y, np.arange(-1, 100)).all():
        warnings.warn(
            "The targets are whole numbers stored as floats, which the default loss takes for a regression. "
            "If they are classes, set data.task=classification.",
            stacklevel=5,
        )
    if 100 < np.abs(y).mean() < math.inf:
        warnings.warn("The targets are large, and training may diverge on them. Scale them to about 1.", stacklevel=5)
