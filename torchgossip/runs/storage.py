"""The names in a run's folder, and the way that its tensors are read."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from torchgossip.support import damage
from torchgossip.support.writing import write_text as write_text

CONFIG = "config.yaml"
METRICS = "metrics.csv"
SUMMARY = "summary.json"
STATUS = "status.json"
PAGE = "site.html"
LOCK = ".lock"
CHECKPOINTS = "checkpoints"
TENSORBOARD = "tensorboard"

_IS_FOLDER = 0x10  # among a zip entry's attributes


def load_tensors(path: Path) -> Any:
    """What `torch.save` wrote. `torch.load` checks no sum, and leaves a tensor unfilled if its entry is a folder's."""
    with damage.reading(path):
        with zipfile.ZipFile(path) as archive:
            if any(entry.external_attr & _IS_FOLDER for entry in archive.infolist()) or archive.testzip():
                raise damage.DamagedError(f"{path} is damaged: a checksum does not match.")
        return torch.load(path, map_location="cpu", weights_only=True)
