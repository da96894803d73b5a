"""Arrays from an .npz file."""

import math
import os
import struct
import warnings
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from torchgossip.data import _labels, fitting, joining
from torchgossip.data.encoders import ArrayEncoder
from torchgossip.data.preparation import PADDING, TASKS, Splits, Standardise, Transformed, encoded_by, to_tensor
from torchgossip.data.splitting import hold_out, part_of
from torchgossip.support import checks, memory

_LAZY_BYTES = 2**30
_SAMPLED = 2**26  # values behind the mean and the standard deviation of lazy data
_COMPARED = 2**22  # values that are compared with a shared encoding

_EACH = {"group": "one group", "together": "one value", "latest": "one time"}

_Columns = dict[str, np.ndarray]


def npz(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    test_fraction: float = 0.2,
    standardise: bool = True,
    lazy: bool | None = None,
    group: str | None = None,
    task: str | None = None,
    ignore_index: int = PADDING,
    *,
    together: str | None = None,
    latest: str | None = None,
    encoder: ArrayEncoder | None = None,
) -> Splits:
    """Arrays `x` and `y`, or `x_train`, `y_train`, `x_test` and `y_test`, in upper or lower case.

    Args:
        path: the file, or a list with one for each site. Integer or text targets are classes, and floating-point ones
            are for regression.
        test_fraction: of each class and site, held out if the file has no test arrays.
        standardise: turn it off for token numbers and other inputs that must stay as they are.
        lazy: read samples from disk as they are needed, which takes a file from `np.savez`, not
            `np.savez_compressed`. By default, inputs above 1 GiB are read that way.
        group: the array that names each training sample's site, for `partitions.by_group`. With `_test` after
            its name, another does so for the test arrays.
        task: classification numbers the distinct targets from 0, whatever their type. regression makes them floats.
        ignore_index: the label that marks padding. It stays as it is, and is not a class.
        together: an array such as the patient. Samples with the same value are all held out or none is.
        latest: an array of dates or numbers. The latest samples are held out.
        encoder: another file's, to scale this one and number its classes alike.
    """
    is_one = isinstance(path, str | os.PathLike)
    paths = [Path(each).expanduser() for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    for missing in (each for each in paths if not each.is_file()):
        raise ValueError(f"There is no .npz file at {missing}. Check the path (data.path).")
    if encoder is not None and type(encoder) is not ArrayEncoder:
        raise ValueError("The encoder is not one of arrays. Take it from a run with data=npz.")
    convert = partial(_labels.convert, task=checks.choice("task", task or "auto", TASKS), padding=ignore_index)
    if encoder is not None and encoder.classes:
        convert = partial(_labels.numbered_as, classes=encoder.classes, padding=ignore_index)
    checks.flag("standardise", standardise)
    if encoder is not None:
        _require_alike(encoder, standardise, task)
    try:
        roles = {"group": group, "together": together, "latest": latest}
        inputs, labels, columns = _read(paths[0], lazy, roles) if is_one else _read_sites(paths, roles)
        targets, classes = convert(labels)
        if not all(y.isfinite().all() for y in targets):
            raise ValueError("its targets hold NaN or infinite values. Remove or replace them.")
        rows = _held_out(targets, test_fraction, columns)
        if encoder is None:
            scaling = _scaling(inputs[0], rows) if standardise else None
            encoder = ArrayEncoder(inputs[0].shape[1:], scaling, _labels.answers(targets, classes, ignore_index))
        elif inputs[0].shape[1:] != encoder.shape:
            raise ValueError(f"a sample is {list(inputs[0].shape[1:])}, and the encoder's are {list(encoder.shape)}.")
        else:
            _warn_of_misfits(encoder, inputs[0])
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot use {checks.some(paths)}: {error}") from error

    sets: list[Dataset[Any]] = [
        Transformed(x, y, encoder.scaled)
        if isinstance(x, np.memmap)
        else TensorDataset(encoder.scaled(to_tensor(x)), y)
        for x, y in zip(inputs, targets, strict=True)
    ]
    for dataset, own in zip(sets, columns, strict=True):
        vars(dataset).update(groups=own.get("group"), together=own.get("together"))
    train, test = sets if rows is None else (part_of(sets[0], part) for part in rows)
    for dataset in (train, test) if classes and not (ignore_index >= 0 and ignore_index in classes) else ():
        vars(dataset).update(classes=classes)
    return encoded_by(encoder, train, test)


def _require_alike(encoder: ArrayEncoder, standardise: bool, task: str | None) -> None:
    if not standardise and encoder.standardise is not None:
        fitting.overruled("data.standardise is false, but the shared encoding standardises")
    is_quantity = encoder.answers.kind == "regression"
    if (task == "regression" and encoder.classes) or (task == "classification" and is_quantity):
        fitting.overruled(f"data.task asks for {task}, and the shared encoding does not")


def _warn_of_misfits(encoder: ArrayEncoder, x: np.ndarray) -> None:
    if encoder.standardise is None:
        return
    scaled = encoder.scaled(to_tensor(x[:: math.ceil(x.size / _COMPARED)])).numpy()
    axis, noun = (1, "Channel") if scaled.ndim == 4 else (-1, "Feature")
    is_varied = encoder.standardise.std.ravel().numpy() != 1  # a constant feature's is set to 1
    findings = [
        (i, fitting.misfit(values.ravel(), len(scaled)))
        for i, values in enumerate(np.moveaxis(scaled, axis, 0))
        if is_varied[i]
    ]
    misfits = [f"{noun} {i} {finding}" for i, finding in findings if finding]
    if misfits:
        warnings.warn(f"{checks.some(misfits, 1)}. Check the units against the other sites'.", stacklevel=3)


def _read(
    path: Path, lazy: bool | None, roles: dict[str, str | None]
) -> tuple[list[np.ndarray], list[np.ndarray], list[_Columns]]:
    """For each part that the file holds: the inputs, the labels, and the arrays that the `roles` name."""
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.lower().removesuffix(".npy"): info for info in archive.infolist()}
        names = next((pairs for pairs in _NAMINGS if all(n in members for pair in pairs for n in pair)), None)
        if names is None:
            raise ValueError(
                f"it holds {checks.some(members)}. Save the arrays as x and y, or as x_train, y_train, "
                "x_test and y_test."
            )
        inputs = [_inputs(archive, members[x], lazy) for x, _ in names]
        labels = [np.atleast_1d(_small(archive, members[y])) for _, y in names]
        given = {role: str(name) for role, name in roles.items() if name is not None}
        columns = [{role: _column(archive, members, name, role, len(inputs[0])) for role, name in given.items()}]
        for x in inputs[1:]:
            name = f"{roles['group']}_test"
            columns.append(
                {"group": _column(archive, members, name, "group", len(x))} if name.lower() in members else {}
            )
    for (x_name, y_name), x, y in zip(names, inputs, labels, strict=True):
        if len(x) != len(y) or len(x) == 0 or x.shape[1:] != inputs[0].shape[1:]:
            raise ValueError(
                f"{x_name} is {list(x.shape)} and {y_name} {list(y.shape)}. "
                "Give each sample a target, and all samples one shape."
            )
        if not (isinstance(x, np.memmap) or np.isfinite(x).all()):
            raise ValueError(f"{x_name} holds NaN or infinite values. Remove or replace them.")
    return inputs, labels, columns


def _read_sites(
    paths: list[Path], roles: dict[str, str | None]
) -> tuple[list[np.ndarray], list[np.ndarray], list[_Columns]]:
    if roles["group"] is not None:
        raise ValueError("each file is a site, so no array need name them. Leave out data.group.")
    found = [_read(path, False, roles) for path in paths]
    if len({(len(inputs), inputs[0].shape[1:]) for inputs, _, _ in found}) != 1:
        raise ValueError("they differ in a sample's shape, or in having test arrays. Save them alike.")
    for number, (site, (inputs, _, columns)) in enumerate(zip(joining.site_names(paths), found, strict=True)):
        for x, own in zip(inputs, columns, strict=True):
            own["group"] = np.full(len(x), site)
            if "together" in own:
                own["together"] = np.unique(own["together"], return_inverse=True)[1] * len(paths) + number
    inputs, labels, tables = ([*zip(*(each[k] for each in found), strict=True)] for k in range(3))
    columns = [{role: np.concatenate([own[role] for own in part]) for role in part[0]} for part in tables]
    return [*map(np.concatenate, inputs)], [*map(np.concatenate, labels)], columns


def _held_out(targets: list[Tensor], fraction: float, columns: list[_Columns]) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows of each part, unless the file has test arrays."""
    own = columns[0]
    if len(targets) > 1:
        for role in own.keys() - {"group"}:
            raise ValueError(f"it has test arrays, so data.{role} has no samples to hold out. Leave it out.")
        return None
    if (times := own.get("latest")) is not None:
        if times.dtype.kind not in "iufM":
            raise ValueError(f"data.latest names an array of {times.dtype}. Save it as numbers or as datetime64.")
        times = np.where(np.isnan(times), np.nan, times.astype(np.int64)) if times.dtype.kind == "M" else times
    y = targets[0]
    return hold_out(len(y), fraction, targets=y, groups=own.get("group"), together=own.get("together"), times=times)


def _scaling(x: np.ndarray, rows: tuple[np.ndarray, np.ndarray] | None) -> Standardise:
    fitted = np.arange(len(x)) if rows is None else rows[0]
    return Standardise.fit(x[fitted[:: math.ceil(x.size / _SAMPLED) if isinstance(x, np.memmap) else 1]])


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


def _column(
    archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo], name: str, role: str, size: int
) -> np.ndarray:
    member = members.get(f"{name.lower()}_train") or members.get(name.lower())
    if member is None:
        raise ValueError(f"it has no array {name!r} (data.{role}). It holds {checks.some(members)}.")
    if (values := _small(archive, member)).shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} is {list(values.shape)}, for {size} samples. Give each sample {_EACH[role]}.")
    return _labels.decoded(values.ravel())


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
