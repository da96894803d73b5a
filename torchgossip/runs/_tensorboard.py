"""A run's TensorBoard log."""

import math
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchgossip.runs import configs
from torchgossip.runs.metric_log import Row

_TAGS = {
    "loss": "train/loss",
    "learning_rate": "train/learning_rate",
    "accuracy_mean": "accuracy/mean",
    "accuracy_min": "accuracy/worst_node",
    "accuracy_mean_model": "accuracy/mean_model",
    **{name: f"gossip/{name}" for name in ("distance", "contraction", "bias", "variance")},
    **{name: f"rule/{name}" for name in ("threshold", "clipped_fraction", "byzantine_push")},
    **{name: f"error/{name}" for name in ("relative_mse", "relative_bias", "relative_variance")},
}


class Board:
    """It starts afresh at each launch, and is given the kept rounds again, so that none appears twice."""

    def __init__(self, folder: Path, config: dict[str, Any], scores: list[str], picture: np.ndarray) -> None:
        for old in folder.glob("events.out.tfevents.*"):
            old.unlink()
        self._writer = SummaryWriter(str(folder), purge_step=0, max_queue=1000, flush_secs=5)
        self._writer.add_image("network", picture, 0, dataformats="HWC")
        settings: dict[str, Any] = {}
        for key, value in configs.flatten(config).items():
            if key.endswith("._target_"):  # the table's columns are too narrow for a whole path
                key = key.removesuffix("._target_")
                value = configs.name(reduce(getitem, key.split("."), config))
            settings[key] = value if isinstance(value, bool | int | float | str) else str(value)
        # add_hparams would open a second run, without the curves.
        for summary in hparams(settings, dict.fromkeys(map(_tag, scores), 0)):
            self._writer._get_file_writer().add_summary(summary)

    def log(self, row: Row) -> None:
        for column, value in row.items():
            if column != "round" and math.isfinite(value):
                self._writer.add_scalar(_tag(column), value, int(row["round"]))

    def close(self) -> None:
        self._writer.close()


def _tag(column: str) -> str:
    return _TAGS.get(column, f"test/{column.removeprefix('test_')}")
