"""Writing a model for use without this package."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """It appears whole or not at all, and replaces nothing."""
    folder = folder.resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} exists, and is not an empty folder. Remove it, or choose another.")
    staged = folder.with_name(f".{folder.name}.{os.getpid()}.partial")
    staged.mkdir(parents=True)
    try:
        yield staged
        for path in staged.glob("*.safetensors"):  # which writes them for their owner alone
            path.chmod(staged.stat().st_mode & 0o666)
        if folder.is_dir():  # it may be somebody's current folder
            for path in list(staged.iterdir()):
                path.rename(folder / path.name)
        else:
            staged.rename(folder)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def write_weights(folder: Path, state: dict[str, Any]) -> None:
    from safetensors.torch import save_file

    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        warnings.warn(f"safetensors holds only tensors, so {', '.join(others)} is left out.", stacklevel=3)
    save_file(
        {key: value.contiguous() for key, value in state.items() if key not in others}, folder / "model.safetensors"
    )


def write_encoder(folder: Path, state: dict[str, Any]) -> None:
    (folder / "encoder.json").write_text(json.dumps(state, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
