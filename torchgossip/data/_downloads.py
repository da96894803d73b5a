"""Fetching a dataset's files. They are gathered and checked aside, so that none arrives in part or over a user's."""

import contextlib
import itertools
import shutil
import socket
import tarfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from http.client import HTTPException
from pathlib import Path
from typing import Any

FAILURES = (RuntimeError, OSError, EOFError, tarfile.TarError, zlib.error, HTTPException)

_TIMEOUT = 20  # seconds of silence; torchvision sets none
_BLOCK = 2**20


def fetch(
    name: str,
    root: Path,
    remedy: str,
    read: Callable[[], list[Any] | None],
    gather: Callable[[Path], None],
    step: str = "the download",
) -> list[Any]:
    """What `read` finds after `gather`. Another process may bring the files meanwhile, so it looks before too."""

    def look() -> list[Any] | None:
        with contextlib.suppress(ValueError):
            return read()
        return None

    failure = None
    try:
        with _staging(root, name) as staged:
            if found := look():
                return found
            gather(staged)
    except FAILURES as error:
        failure = error
    if found := look():
        return found
    cause = " ".join(str(failure or "files are missing").split())[:160]
    raise ValueError(f"{name} is not whole in {root}, and {step} failed ({cause}). {remedy}") from failure


@contextlib.contextmanager
def _staging(root: Path, name: str) -> Iterator[Path]:
    """An empty folder in `root`, for one process at a time. Whatever is left in it is removed."""
    from filelock import FileLock

    folder = root / f".{name}.partial"
    root.mkdir(parents=True, exist_ok=True)
    with FileLock(root / f".{name}.lock"):
        shutil.rmtree(folder, ignore_errors=True)  # of a process that was killed
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def download_into(folder: Path, source: type) -> None:
    """Let a torchvision dataset fetch, check and unpack its files."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_TIMEOUT)
    try:
        source(folder, download=True)
    finally:
        socket.setdefaulttimeout(before)


def unpack(archive: Path, folder: Path) -> None:
    """Put the archive's files that lie in a folder of that name into `folder`."""
    folder.mkdir()
    with tarfile.open(archive) as tar:
        for member in tar:
            path = Path(member.name)
            if member.isfile() and path.parent.name == folder.name and (stream := tar.extractfile(member)):
                with (folder / path.name).open("wb") as file:
                    shutil.copyfileobj(stream, file)


def install(staged: Path, folder: Path) -> None:
    """Move the files in. One that is in the way is kept under another name, unless it is only a cut-off copy."""
    folder.mkdir(parents=True, exist_ok=True)
    for file in sorted(staged.iterdir()):
        target = folder / file.name
        if target.exists() and not _starts_with(file, target):
            names = (target.with_name(f"{target.name}.old{i or ''}") for i in itertools.count())
            kept = target.rename(next(name for name in names if not name.exists()))
            warnings.warn(f"{target} was not the dataset's file. It is kept as {kept.name}.", stacklevel=2)
        file.replace(target)


def _starts_with(whole: Path, part: Path) -> bool:
    with whole.open("rb") as first, part.open("rb") as second:
        return all(first.read(len(block)) == block for block in iter(lambda: second.read(_BLOCK), b""))
