"""Frozen weights, in a file of their own beside the checkpoints. Named after its digest, it is written once."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from torchgossip.support import damage, layout, writing

_SHARED = ".frozen"
_DEPTH = 4  # from a run's checkpoints up to its audit's or trial's folder


def share_within(folder: Path) -> None:
    """Let the runs below the folder hold one file between them. Each has a hard link, and so stays whole if copied."""
    (folder / _SHARED).mkdir(parents=True, exist_ok=True)


def store(folder: Path, weights: dict[str, Tensor]) -> str:
    """Returns the digest that `read` takes."""
    digest = layout.digest(weights)
    if (own := folder / _name(digest)).is_file():
        return digest
    if (shared := next(iter(_stores(folder)), None)) is None:
        _write(own, weights)
        return digest
    run = hashlib.sha256(os.fsencode(folder.absolute().relative_to(shared.parent))).hexdigest()[:16]
    common, written = shared / own.name, shared / run
    for leftover in shared.glob(f"*{run}*"):  # of a launch of this run that was killed
        leftover.unlink()
    if not common.is_file():
        _write(written, weights)
        try:
            os.link(written, common)  # unlike renaming, it leaves the file of a run that was quicker
        except OSError:
            if not common.is_file():
                written.replace(common)
        written.unlink(missing_ok=True)
    with suppress(OSError):  # without hard links, `read` finds the common file
        os.link(common, own)
    return digest


def read(folder: Path, digest: str) -> dict[str, Tensor]:
    path = next(
        (place / _name(digest) for place in (folder, *_stores(folder)) if (place / _name(digest)).is_file()), None
    )
    if path is None:
        raise ValueError(f"The run's frozen weights are missing. Put {_name(digest)} back in {folder}.")
    with suppress(damage.DamagedError), damage.reading(path):
        weights = torch.load(path, map_location="cpu", weights_only=True)
        if layout.digest(weights) == digest:
            return weights
    raise ValueError(f"{path} is damaged. Restore it from a backup, or use another folder.")


def keep_only(folder: Path, count: int) -> None:
    """The newest files. There are several only if the model changes weights that it does not train."""
    for path in sorted(folder.glob("frozen_*.pt"), key=lambda path: path.stat().st_ctime_ns)[:-count]:
        path.unlink()


def _write(path: Path, weights: dict[str, Tensor]) -> None:
    with writing.replacing(path) as file:
        torch.save(weights, file)


def _name(digest: str) -> str:
    if not re.fullmatch("[0-9a-f]+", digest):
        raise ValueError("The checkpoint's reference to its frozen weights is damaged. Restore it from a backup.")
    return f"frozen_{digest}.pt"


def _stores(folder: Path) -> list[Path]:
    return [parent / _SHARED for parent in folder.absolute().parents[:_DEPTH] if (parent / _SHARED).is_dir()]
