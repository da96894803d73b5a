"""Arrays from an .npz file."""

import math
import os
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, Subset, TensorDataset

from torchgossip.data import _labels
from torchgossip.data.preparation import PADDING, TASKS, Splits, Standardise, Transformed, to_tensor
from torchgossip.data.splitting import hold_out
from torchgossip.support import checks, memory

_LAZY_BYTES = 2**30
_SAMPLED = 2**26  # values behind the mean and the standard deviation of lazy data


def npz(
    path: str | os.PathLike[str],
    test_fraction: float = 0.2,
    standardise: bool = True,
    lazy: bool | None = None,
    group: str | None = None,
    task: str | None = None,
    ignore_index: int = PADDING,
) -> Splits:
    """Arrays `x` and `y`, or `x_train`, `y_train`, `x_test` and `y_test`, in upper or lower case.

    Args:
        path: the file. Integer or text targets are classes, and floating-point ones are for regression.
        test_fraction: held out if the file has no test arrays.
        standardise: turn it off for token numbers and other inputs that must stay as they are.
        lazy: read samples from disk as they are needed, which takes a file from `np.savez`, not
            `np.savez_compressed`. By default, inputs above 1 GiB are read that way.
        group: the array that names each training sample's site, for `partitions.by_group`.
        task: classification numbers the distinct targets from 0, whatever their type. regression makes them floats.
        ignore_index: the label that marks padding. It stays as it is, and is not a class.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no .npz file at {path}. Check the path (data.path).")
    convert = partial(_labels.convert, task=checks.choice("task", task or "auto", TASKS), padding=ignore_index)
    try:
        return _load(path, test_fraction, checks.flag("standardise", standardise), lazy, group, convert)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot use {path}: {error}") from error


def _load(
    path: Path, test_fraction: float, standardise: bool, lazy: bool | None, group: str | None, convert: _labels.Convert
) -> Splits:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.lower().removesuffix(".npy"): info for info in archive.infolist()}
        names = next((pairs for pairs in _NAMINGS if all(n in members for pair in pairs for n in pair)), None)
        if names is None:
            raise ValueError(
                f"it holds {checks.some(members)}. Save the arrays as x and y, or as x_train, y_train, "
                "x_test and y_test."
            )
        inputs = [_inputs(archive, members[x], lazy) for x, _ in names]
        targets, classes = convert([_small(archive, members[y]) for _, y in names])
        groups = None if group is None else _groups(archive, members, str(group), len(inputs[0]))
    for (x_name, y_name), x, y in zip(names, inputs, targets, strict=True):
        if len(x) != len(y) or len(x) == 0 or x.shape[1:] != inputs[0].shape[1:]:
            raise ValueError(
                f"{x_name} is {list(x.shape)} and {y_name} {list(y.shape)}. "
                "Give each sample a target, and all samples one shape."
            )
        if not y.isfinite().all() or not (isinstance(x, np.memmap) or np.isfinite(x).all()):
            raise ValueError(f"{x_name} or {y_name} holds NaN or infinite values. Remove or replace them.")

    rows = hold_out(len(inputs[0]), test_fraction, targets=targets[0], groups=groups) if len(names) == 1 else None
    transform: Callable[[Tensor], Tensor] = _plain
    if standardise:
        fitted = np.arange(len(inputs[0])) if rows is None else rows[0]
        stride = math.ceil(inputs[0].size / _SAMPLED) if isinstance(inputs[0], np.memmap) else 1
        transform = Standardise.fit(inputs[0][fitted[::stride]])
    sets: list[Dataset[Any]] = [
        Transformed(x, y, transform) if isinstance(x, np.memmap) else TensorDataset(transform(to_tensor(x)), y)
        for x, y in zip(inputs, targets, strict=True)
    ]
    vars(sets[0]).update(groups=groups)
    train, test = sets if rows is None else (Subset(sets[0], part.tolist()) for part in rows)
    for dataset in (train, test) if classes else ():
        vars(dataset).update(classes=classes)
    return train, test


_NAMINGS = (
    (("x_train", "y_train"), ("x_test", "y_test")),
    (("x", "y"), ("x_test", "y_test")),
    (("x", "y"),),
    (("x_train", "y_train"),),
)


def _small(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    try:
        return np.lib.format.read_array(archive.open(info))
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise ValueError(f"{info.filename} holds Python objects. Save text with np.array(…, dtype=str).") from error


def _groups(archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo], name: str, size: int) -> np.ndarray:
    member = members.get(f"{name.lower()}_train") or members.get(name.lower())
    if member is None:
        raise ValueError(f"it has no array {name!r} (data.group). It holds {checks.some(members)}.")
    if (groups := _small(archive, member)).shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} is {list(groups.shape)}, for {size} training samples. Give each sample one group.")
    return _labels.decoded(groups.ravel())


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


def _plain(x: Tensor) -> Tensor:
    return x.float() if x.is_floating_point() else x.long()
