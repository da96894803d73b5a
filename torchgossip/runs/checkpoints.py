"""Checkpoints: one file each, written atomically. The last two are kept, and of a peer some older ones."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_flatten

from torchgossip.runs import frozen, storage
from torchgossip.support import damage, writing

# Since format 2, a state's "frozen" is the digest of a file beside the checkpoint, or is empty and has a "base" by it.
FORMAT_VERSION = 2


def paths(folder: Path) -> list[Path]:
    """Oldest first."""
    found = (folder / storage.CHECKPOINTS).glob("round_*.pt")
    return sorted((path for path in found if re.fullmatch(r"round_\d+", path.stem)), key=_round)


def save(folder: Path, checkpoint: dict[str, Any], keeps_older: bool = False) -> None:
    path = folder / storage.CHECKPOINTS / f"round_{checkpoint['round']:08d}.pt"
    checkpoint = storable(checkpoint)
    with writing.blaming(path):
        path.parent.mkdir(exist_ok=True)
        for leftover in path.parent.glob(".*.partial"):
            leftover.unlink()
    if weights := checkpoint["state"].get("frozen"):
        checkpoint = _with_frozen(checkpoint, frozen.store(path.parent, weights))
    with writing.replacing(path) as file:
        torch.save({"format_version": FORMAT_VERSION, **checkpoint}, file)
    # Any later file is a damaged one that this run fell back from, and must not count among the last two.
    earlier = [other for other in paths(folder) if _round(other) <= _round(path)]
    kept = _thinned(earlier) if keeps_older else earlier[-2:]
    for other in set(paths(folder)) - set(kept):
        other.unlink()
    frozen.keep_only(path.parent, len(kept))


def _thinned(oldest_first: list[Path]) -> list[Path]:
    """One goes where those beside it would be at most three times as old as each other. So ages about double."""
    latest, kept = _round(oldest_first[-1]), oldest_first[:-3:-1]
    for path, older in zip(oldest_first[-3::-1], [*oldest_first[-4::-1], None], strict=False):
        if older is None or latest - _round(older) > 3 * (latest - _round(kept[-1])):
            kept.append(path)
    return kept


def load(path: Path, with_frozen: bool = True) -> dict[str, Any]:
    checkpoint = storage.load_tensors(path)
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    if version is None:
        raise ValueError(f"{path} is not a torchgossip checkpoint.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade torchgossip."
        )
    digest = checkpoint["state"].get("frozen")
    if version == 1 or not (with_frozen and digest):  # format 1 holds the weights themselves
        return checkpoint
    return _with_frozen(checkpoint, frozen.read(path.parent, digest))


def load_newest(folder: Path, with_frozen: bool = True) -> dict[str, Any] | None:
    """The newest checkpoint that is whole, or None if there is no checkpoint at all."""
    damaged: list[str] = []
    for path in reversed(paths(folder)):
        try:
            checkpoint = load(path, with_frozen)
        except damage.DamagedError as error:
            damaged.append(str(error))
            continue
        if damaged:
            warnings.warn(f"{' '.join(damaged)} Falling back to {path.name}.", stacklevel=3)
        return checkpoint
    if damaged:
        raise ValueError(f"{' '.join(damaged)} Restore a checkpoint from a backup, or use another folder.")
    return None


def _with_frozen(checkpoint: dict[str, Any], value: Any) -> dict[str, Any]:
    return checkpoint | {"state": checkpoint["state"] | {"frozen": value}}


def _round(path: Path) -> int:
    return int(path.stem.removeprefix("round_"))


def storable(state: dict[str, Any]) -> dict[str, Any]:
    """The state as `weights_only` can load it, or an error."""
    leaves, structure = tree_flatten(state)
    if any(isinstance(leaf, np.generic) for leaf in leaves):  # a user's schedule may well compute some
        leaves = [leaf.item() if isinstance(leaf, np.generic) else leaf for leaf in leaves]
        state = structure.unflatten(leaves)
    outline = io.BytesIO()
    torch.save(structure.unflatten([None if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]), outline)
    outline.seek(0)
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(outline):
        raise ValueError(
            f"The run's state holds {', '.join(unsafe)}, which a checkpoint could not load safely. Keep to "
            "tensors, numbers, strings, lists and dicts in the state of rules, attacks, models and optimizers."
        )
    return state
