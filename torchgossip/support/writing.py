"""Writing files so that a failure names the file, and neither it nor a kill leaves anything in a retry's way."""

import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_FAILED = (*NO_SPACE, errno.EIO)
_NO_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """A write that fails within is reported as one to `path`."""
    try:
        yield
    except Exception as error:
        number = _error_number(error, path)
        if number is None:
            raise
        remedy = "Free some space" if number in NO_SPACE else "Mend that"
        kind = type(OSError(number, ""))  # such as PermissionError
        cause = getattr(error, "strerror", None) or os.strerror(number)
        raise kind(f"Cannot write {path} ({cause}). {remedy}, and run the same again.") from error


def _error_number(error: Exception, path: Path) -> int | None:
    """None if it is not about that path. torch raises an error on top of the system's, and safetensors quotes it."""
    if isinstance(error, OSError):
        is_about_path = error.filename is None or path.name in str(error.filename)
        return error.errno if is_about_path or error.errno in _FAILED else None
    if isinstance(error.__context__, OSError) and error.__context__.errno in _FAILED:
        return error.__context__.errno
    return next((number for number in _FAILED if f"(os error {number})" in str(error)), None)


def partial_of(path: Path) -> Path:
    """Where it is put together. The name is fixed, so that a retry finds what a kill left."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def replacing(path: Path, private: bool = False, new: bool = False) -> Iterator[BinaryIO]:
    """The file appears whole or not at all. Only its owner can read a `private` one. A `new` one replaces none."""
    partial = partial_of(path)
    mode = 0o600 if private else 0o666
    with blaming(path):
        try:
            partial.unlink(missing_ok=True)  # of a process that was killed
            with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                _sync(file.fileno())
            if new:
                _add(partial, path)
            else:
                os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


def write_text(path: Path, text: str, private: bool = False) -> None:
    with replacing(path, private) as file:
        file.write(text.encode())


def append(path: Path, file: BinaryIO, data: bytes) -> None:
    """To a log without a buffer, of which a full disk may take only a part without saying so."""
    with blaming(path):
        while data:
            data = data[file.write(data) :]


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """What is written to the folder that this yields appears in `folder`, all or nothing. It replaces nothing."""
    from filelock import FileLock, Timeout

    folder = folder.resolve()
    stage = partial_of(folder)
    files, moves = stage / "files", stage / "moves.json"
    with blaming(folder):
        stage.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(stage / "lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"Another process is writing {folder}. Wait for it, or choose another folder.") from None
    with lock, blaming(folder):
        try:
            _take_back(moves, folder)
            if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
                raise ValueError(f"{folder} exists, and is not an empty folder. Remove it, or choose another.")
            shutil.rmtree(files, ignore_errors=True)
            files.mkdir()
            yield files
            _publish(files, folder, moves)
        finally:
            _take_back(moves, folder)
            shutil.rmtree(stage, ignore_errors=True)


def _publish(files: Path, folder: Path, moves: Path) -> None:
    for path in filter(Path.is_file, files.rglob("*")):
        path.chmod(files.stat().st_mode & 0o666)  # safetensors writes for the owner alone
        with path.open("r+b") as file:
            _sync(file.fileno())
    if folder.is_dir():  # it may be somebody's current folder, and so must stay
        paths = list(files.iterdir())
        write_text(moves, json.dumps({path.name: _identity(path) for path in paths}))
        for path in paths:
            path.rename(folder / path.name)
        moves.unlink()
    else:
        files.rename(folder)


def _take_back(moves: Path, folder: Path) -> None:
    """The files that were moved in before a failure or a kill, unless they have changed since."""
    with suppress(FileNotFoundError, ValueError):
        moved = json.loads(moves.read_bytes())
        for path in list(folder.iterdir()):
            if moved.get(path.name) == _identity(path):
                path.rename(moves.with_name("files") / path.name)
        moves.unlink()


def _identity(path: Path) -> list[int]:
    status = path.lstat()
    return [status.st_ino, status.st_mtime_ns]


def _add(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)  # unlike renaming, it fails if another process was quicker
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        partial.rename(path)  # the file system has no hard links


def _sync(file: int) -> None:
    """A file system that has no such call is taken as it is. One that reports a failed write is believed."""
    try:
        os.fsync(file)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def _sync_folder(path: Path) -> None:
    """A new name must be on disk before older files are removed. Not every system can open a folder, or sync it."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
