"""Writing a model for use without this package."""

import json
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgossip.support import damage


def write_weights(folder: Path, state: dict[str, Any]) -> None:
    from safetensors.torch import save_file

    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        warnings.warn(f"safetensors holds only tensors, so {', '.join(others)} is left out.", stacklevel=3)
    save_file(
        {key: value.contiguous() for key, value in state.items() if key not in others}, folder / "model.safetensors"
    )


def write_encoder(folder: Path, state: dict[str, Any]) -> None:
    text = json.dumps(state, indent=1, ensure_ascii=False) + "\n"
    (folder / "encoder.json").write_bytes(damage.sealed_json(text).encode())
