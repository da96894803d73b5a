"""A run's TensorBoard log."""

import io
import math
import time
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import metadata, plugin_data_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from torchgossip.runs import configs
from torchgossip.runs.metric_log import TIME, Row
from torchgossip.support import writing

_TAGS = {
    "loss": "train/loss",
    "learning_rate": "train/learning_rate",
    "accuracy_mean": "accuracy/mean",
    "accuracy_min": "accuracy/worst_node",
    "accuracy_mean_model": "accuracy/mean_model",
    "backdoor_success": "attack/backdoor_success",
    **{name: f"gossip/{name}" for name in ("distance", "contraction", "bias", "variance")},
    **{name: f"rule/{name}" for name in ("threshold", "clipped_fraction", "byzantine_push")},
    **{name: f"error/{name}" for name in ("relative_mse", "relative_bias", "relative_variance")},
}


class Board:
    """It starts afresh at each launch, and is given the kept rounds again, so that none appears twice.

    TensorBoard's writer checksums every byte in Python. So a round is one event, and a picture is encoded once.
    """

    def __init__(self, folder: Path, config: dict[str, Any], picture: np.ndarray) -> None:
        folder.mkdir(exist_ok=True)
        for old in folder.glob("events.out.tfevents.*"):
            old.unlink()
        seconds, rest = divmod(time.time_ns(), 10**9)  # a later launch's file must sort after the earlier one's
        path = folder / f"events.out.tfevents.{seconds}.{rest:09d}"
        self._file = path.open("wb", buffering=0)
        self._write = partial(writing.append, path, self._file)
        height, width, _ = picture.shape
        self._write(
            _record(file_version="brain.Event:2")
            + _record(session_log=SessionLog(status=SessionLog.START))  # an open TensorBoard forgets the earlier launch
            + _picture(picture.tobytes(), width, height)
            + _record(summary=Summary(value=[_hyperparameters(config)]))
        )

    def log(self, row: Row) -> None:
        measured = {column: value for column, value in row.items() if column != "round" and math.isfinite(value)}
        logged = measured.pop(TIME, None)
        values = [Summary.Value(tag=_tag(column), simple_value=value) for column, value in measured.items()]
        self._write(_record(logged, step=int(row["round"]), summary=Summary(value=values)))

    def close(self) -> None:
        self._file.close()


def _tag(column: str) -> str:
    return _TAGS.get(column, column if "/" in column else f"test/{column.removeprefix('test_')}")


def _record(when: float | None = None, **event: Any) -> bytes:
    record = io.BytesIO()
    RecordWriter(record).write(Event(wall_time=when or time.time(), **event).SerializeToString())
    return record.getvalue()


@lru_cache(maxsize=8)  # the runs of a sweep share a few networks
def _picture(pixels: bytes, width: int, height: int) -> bytes:
    png = io.BytesIO()
    Image.frombytes("RGB", (width, height), pixels).quantize(128, Image.Quantize.FASTOCTREE).save(png, "png")
    image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png.getvalue())
    return _record(summary=Summary(value=[Summary.Value(tag="network", image=image)]))


def _hyperparameters(config: dict[str, Any]) -> Any:
    """This run's row of the table.

    No run declares the columns: TensorBoard would take one run's for all, and otherwise it takes every run's.
    """
    start = plugin_data_pb2.SessionStartInfo(start_time_secs=time.time())
    for key, value in _settings(config, ""):
        if isinstance(value, bool):
            start.hparams[key].bool_value = value
        elif isinstance(value, int | float) and math.isfinite(value):  # a NaN would break the whole table
            start.hparams[key].number_value = value
        else:
            start.hparams[key].string_value = str(value)
    described = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(session_start_info=start))
    return Summary.Value(tag=metadata.SESSION_START_INFO_TAG, metadata=described, tensor=metadata.NULL_TENSOR)


def _settings(config: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if key == "_target_":  # the table's columns are too narrow for a whole path
            yield prefix.removesuffix("."), configs.name(config)
        elif isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
