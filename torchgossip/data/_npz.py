"""Arrays from an .npz file."""

import math
import os
import struct
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset, TensorDataset

from torchgossip.data.preparation import Splits, Standardise, Transformed, split_rows, to_tensor
from torchgossip.support import checks, memory

_LAZY_BYTES = 2**30
_SAMPLED = 2**26  # values behind the mean and the standard deviation of lazy data


def npz(
    path: str | os.PathLike[str],
    test_fraction: float = 0.2,
    standardise: bool = True,
    lazy: bool | None = None,
) -> Splits:
    """Arrays `x` and `y`, or `x_train`, `y_train`, `x_test` and `y_test`, in upper or lower case.

    Args:
        path: the file. Integer or text targets are classes, and floating-point ones are for regression.
        test_fraction: held out if the file has no test arrays.
        standardise: turn it off for token numbers and other inputs that must stay as they are.
        lazy: read samples from disk as they are needed, which takes a file from `np.savez`, not
            `np.savez_compressed`. By default, inputs above 1 GiB are read that way.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no .npz file at {path}. Check the path (data.path).")
    try:
        return _load(path, test_fraction, checks.flag("standardise", standardise), lazy)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot use {path}: {error}") from error


def _load(path: Path, test_fraction: float, standardise: bool, lazy: bool | None) -> Splits:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.lower().removesuffix(".npy"): info for info in archive.infolist()}
        names = next((pairs for pairs in _NAMINGS if all(n in members for pair in pairs for n in pair)), None)
        if names is None:
            raise ValueError(
                f"it holds {checks.some(members)}. Save the arrays as x and y, or as x_train, y_train, "
                "x_test and y_test."
            )
        inputs = [_inputs(archive, members[x], lazy) for x, _ in names]
        targets = _targets([np.lib.format.read_array(archive.open(members[y])) for _, y in names])
    for (x_name, y_name), x, y in zip(names, inputs, targets, strict=True):
        if len(x) != len(y) or len(x) == 0 or x.shape[1:] != inputs[0].shape[1:]:
            raise ValueError(
                f"{x_name} is {list(x.shape)} and {y_name} {list(y.shape)}. "
                "Give each sample a target, and all samples one shape."
            )
        if not y.isfinite().all() or not (isinstance(x, np.memmap) or np.isfinite(x).all()):
            raise ValueError(f"{x_name} or {y_name} holds NaN or infinite values. Remove or replace them.")

    rows = split_rows(len(inputs[0]), test_fraction) if len(names) == 1 else None
    transform: Callable[[Tensor], Tensor] = _plain
    if standardise:
        fitted = np.arange(len(inputs[0])) if rows is None else np.array(rows[0])
        stride = math.ceil(inputs[0].size / _SAMPLED) if isinstance(inputs[0], np.memmap) else 1
        transform = Standardise.fit(inputs[0][fitted[::stride]])
    sets: list[Dataset[Any]] = [
        Transformed(x, y, transform) if isinstance(x, np.memmap) else TensorDataset(transform(to_tensor(x)), y)
        for x, y in zip(inputs, targets, strict=True)
    ]
    return (sets[0], sets[1]) if rows is None else (Subset(sets[0], rows[0]), Subset(sets[0], rows[1]))


_NAMINGS = (
    (("x_train", "y_train"), ("x_test", "y_test")),
    (("x", "y"), ("x_test", "y_test")),
    (("x", "y"),),
    (("x_train", "y_train"),),
)


def _inputs(archive: zipfile.ZipFile, info: zipfile.ZipInfo, lazy: bool | None) -> np.ndarray:
    stored = info.compress_type == zipfile.ZIP_STORED
    if lazy and not stored:
        raise ValueError("a compressed file cannot be read lazily. Save it with np.savez.")
    if lazy or (lazy is None and stored and info.file_size > _LAZY_BYTES):
        x = _map(str(archive.filename), info)
    else:
        memory.require(4 * info.file_size, "reading it", "Save it with np.savez, so that it is read lazily.")
        x = np.lib.format.read_array(archive.open(info))
    if x.dtype.kind not in "biuf" or x.ndim == 0:
        raise ValueError(f"{info.filename} must hold a row of numbers per sample, but is {x.dtype} {list(x.shape)}.")
    if x.ndim == 4 and x.shape[3] in (1, 3) and x.shape[1] not in (1, 3):
        return x.transpose(0, 3, 1, 2)  # images with their channels last
    is_grey = x.ndim == 3 and x.dtype == np.uint8  # images without a channel
    return x[:, None] if x.ndim == 1 or is_grey else x


def _map(path: str, info: zipfile.ZipInfo) -> np.ndarray:
    """NumPy maps .npy files only, but an uncompressed member is one, behind a 30-byte header and two fields."""
    with open(path, "rb") as file:
        file.seek(info.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError(f"{info.filename} holds Python objects. Save it as an array of numbers.")
        return np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran else "C")


def _targets(arrays: list[np.ndarray]) -> list[Tensor]:
    arrays = [np.atleast_1d(y[:, 0] if y.shape[1:] == (1,) else y) for y in arrays]
    if arrays[0].dtype.kind == "f":
        if arrays[0].ndim == 1 and np.isin(arrays[0], np.arange(-1, 100)).all():
            warnings.warn(
                "The targets are whole numbers stored as floats, so this is a regression. "
                "If they are classes, save them with y.astype(int).",
                stacklevel=4,
            )
        if 100 < np.abs(arrays[0]).mean() < math.inf:
            warnings.warn(
                "The targets are large, and training may diverge on them. Scale them to about 1.", stacklevel=4
            )
        return [to_tensor(y).float().reshape(len(y), -1) for y in arrays]
    classes = np.unique(np.concatenate([y.ravel() for y in arrays]))
    if classes.dtype.kind in "US" or classes.min(initial=0) < 0:  # names, or −1 and 1: number them in order
        arrays = [np.searchsorted(classes, y) for y in arrays]
    return [torch.from_numpy(y.astype(np.int64)) for y in arrays]


def _plain(x: Tensor) -> Tensor:
    return x.float() if x.is_floating_point() else x.long()
