"""An export's own files: written for use without this package, and read back as a run of one model."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgossip.runs import metric_log
from torchgossip.support import damage, layout, rendering

WEIGHTS, ENCODER, ABOUT = "model.safetensors", "encoder.json", "torchgossip.json"
TRAINED = "trained.safetensors"  # of a pretrained model: its head and any adapters, as training left them
FORMAT = 1

_SETTINGS = ("command", "node", "model", "loss", "optimizer", "rule", "rounds", "local_steps", "batch_size")


def write_weights(path: Path, state: dict[str, Any]) -> None:
    from safetensors.torch import save_file

    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        warnings.warn(f"safetensors holds only tensors, so {', '.join(others)} is left out.", stacklevel=3)
    save_file({key: value.clone().contiguous() for key, value in state.items() if key not in others}, path)


def write_encoder(folder: Path, state: dict[str, Any]) -> None:
    text = json.dumps(state, indent=1, ensure_ascii=False) + "\n"
    (folder / ENCODER).write_bytes(damage.sealed_json(text).encode())


def write_about(folder: Path, config: dict[str, Any], about: dict[str, Any]) -> None:
    """Of the settings, none that names a site's files."""
    settings = {key: config[key] for key in _SETTINGS if key in config}
    text = rendering.json_text({"format": FORMAT, "config": settings} | about)
    (folder / ABOUT).write_bytes(damage.sealed_json(text).encode())


def is_export(folder: Path) -> bool:
    return (folder / ABOUT).is_file() or (folder / ENCODER).is_file() or (folder / WEIGHTS).is_file()


def read(folder: Path) -> dict[str, Any]:
    """As a checkpoint. An export without `ABOUT` tells neither its model's kind nor its loss."""
    try:
        about = damage.read_json(folder / ABOUT) if (folder / ABOUT).is_file() else {}
        if about.get("format", FORMAT) > FORMAT:
            raise ValueError(f"{folder / ABOUT} has format {about['format']}, and this release reads up to {FORMAT}.")
        encoder = {"encoder": damage.read_json(folder / ENCODER)} if (folder / ENCODER).is_file() else {}
        base = encoder.get("encoder", {}).get("base")
        if base and not about:
            raise ValueError(f"{folder} has no {ABOUT}. Open it with transformers, or give it as model.name.")
        weights = _weights(folder / (TRAINED if base else WEIGHTS), about.get("digest"))
    except (ValueError, FileNotFoundError) as error:
        cause = f"{error.filename} is missing." if isinstance(error, FileNotFoundError) else error
        raise ValueError(f"{cause} Export the run again, with this release.") from error
    places, start = {}, 0
    for name in (name for name in about.get("trainable", weights) if name in weights):
        places[name], start = (start, tuple(weights[name].shape)), start + weights[name].numel()
    nodes = {
        "parameters": torch.cat([torch.empty(0), *(weights[name].flatten() for name in places)])[None],
        "local": [{}],
    }
    state = {"layout": places, "keys": about.get("keys", [*weights]), "nodes": nodes, "export": about}
    state |= {"frozen": {name: value for name, value in weights.items() if name not in places}} | encoder
    state |= {key: about.get(key) for key in ("outputs", "privacy")}
    state |= {"base": base} if base else {}
    config = about.get("config") or {"model": {"_target_": None}, "loss": {"_target_": None}}
    return {"round": about.get("round", 0), "config": config, "state": state, "metrics": metric_log.pack(["round"], [])}


def digest(state: dict[str, Any]) -> str:
    return layout.digest({key: value for key, value in state.items() if isinstance(value, Tensor)})


def _weights(path: Path, expected: str | None) -> dict[str, Tensor]:
    from safetensors.torch import load

    with damage.reading(path):
        weights = load(path.read_bytes())
        if expected not in (None, digest(weights)):
            raise damage.DamagedError(f"{path} is damaged or was changed: its checksum does not match.")
    return weights
