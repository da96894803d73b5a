"""The folder of a live run. The checkpoint is its one source of truth, and the logs follow from it."""

import math
import time
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from torchgossip.runs import checkpoints, metric_log, storage
from torchgossip.runs.metric_log import Row
from torchgossip.support import damage, rendering, writing

_SETTINGS = {"command", "rule", "attack", "byzantine", "seed"}  # of every run
_GLANCE = 0.2  # seconds. `torchgossip status` holds the lock for a moment


class RunFolder(ExitStack):
    """Holds the folder's lock until it is closed. Nothing else is written before `begin`."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.rows: list[Row] = []
        path.mkdir(parents=True, exist_ok=True)
        try:
            self.enter_context(FileLock(path / storage.LOCK).acquire(timeout=_GLANCE))
        except Timeout:
            raise ValueError(
                f"Another process is running in {path}. Wait for it, or choose another hydra.run.dir."
            ) from None
        self.callback(self._leave_no_trace)

    def _leave_no_trace(self) -> None:
        """Of a launch that was refused in a new folder."""
        if [path.name for path in self.path.iterdir()] == [storage.LOCK]:
            with suppress(OSError):
                (self.path / storage.LOCK).unlink()

    def begin(
        self,
        config: dict[str, Any],
        columns: list[str],
        rows: list[Row],
        picture: np.ndarray,
    ) -> None:
        """Write the config, and the logs up to the round that the run continues from."""
        from torchgossip.runs._tensorboard import Board  # slow to import, and a refused run needs none

        self._config, self._columns = config, (columns := [*columns, metric_log.TIME])
        for outdated in (storage.SUMMARY, storage.PAGE):
            (self.path / outdated).unlink(missing_ok=True)
        writing.write_text(self.path / storage.CONFIG, damage.sealed_yaml(yaml.safe_dump(config, sort_keys=False)))
        self.rows = list(rows)
        writing.write_text(self.path / storage.METRICS, metric_log.csv_text([columns, *map(self._cells, rows)]))
        self._csv = self.enter_context((self.path / storage.METRICS).open("ab", buffering=0))
        self._board = Board(self.path / storage.TENSORBOARD, config, picture)
        self.callback(self._board.close)
        for row in rows:
            self._board.log(row)

    def log(self, row: Row) -> None:
        self.rows.append(row := row | {metric_log.TIME: round(time.time(), 3)})
        writing.append(self.path / storage.METRICS, self._csv, metric_log.csv_text([self._cells(row)]).encode())
        self._board.log(row)

    def save(self, round: int, state: dict[str, Any], fingerprints: dict[str, str]) -> None:
        checkpoint = {"round": round, "config": self._config, "fingerprints": fingerprints, "state": state}
        checkpoint |= {"metrics": metric_log.pack(self._columns, self.rows)}
        checkpoints.save(self.path, checkpoint, keeps_older="node" in self._config)

    def finish(self, summary: dict[str, Any]) -> None:
        self._board.close()  # a summary promises that the logs are whole
        writing.write_text(self.path / storage.SUMMARY, damage.sealed_json(rendering.json_text(summary)))
        (self.path / storage.STATUS).unlink(missing_ok=True)

    def _cells(self, row: Row) -> list[float]:
        return [row.get(column, math.nan) for column in self._columns]


def read_config(path: Path) -> dict[str, Any] | None:
    """None unless the file is a run's config. The checkpoint's stands in for one that is damaged."""
    try:
        return _config_in(path)
    except FileNotFoundError:
        return None
    except damage.DamagedError as error:
        config = _whole_checkpoint(path.parent).get("config")
        if config is not None:
            warnings.warn(f"{error} The checkpoint's settings are used.", stacklevel=1)
        elif (path.parent / storage.METRICS).exists():  # or else it need not be a run's
            warnings.warn(f"{error} No checkpoint can stand in for it.", stacklevel=1)
        return config


def _config_in(path: Path) -> dict[str, Any]:
    with damage.reading(path):
        data = path.read_bytes()
        damage.check_yaml(path, data)
        config = yaml.safe_load(data)
        is_whole = config.keys() >= _SETTINGS and "_target_" in config["rule"] and "_target_" in config["attack"]
        if not is_whole or config["command"] not in ("train", "average"):
            raise ValueError("It is not a run's.")
    return config


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None if there is none, or it is damaged. The run's next launch writes it again."""
    path = folder / storage.SUMMARY
    try:
        with damage.reading(path):
            summary = damage.read_json(path)
            if not isinstance(summary["status"], str) or not isinstance(summary["round"], int):
                raise ValueError("It is not a run's.")
    except FileNotFoundError:
        return None
    except damage.DamagedError as error:
        warnings.warn(f"{error} It is set aside. Launching the run writes it again.", stacklevel=1)
        return None
    return summary


def read_rows(folder: Path) -> list[Row]:
    """The logged rounds. A changed digit would not show in the CSV, so the checkpoint's come first."""
    checkpoint = _whole_checkpoint(folder)
    saved = metric_log.unpack(checkpoint["metrics"]) if checkpoint else []
    return saved + [row for row in checked_rows(folder, saved) if row["round"] > checkpoint.get("round", 0)]


def checked_rows(folder: Path, saved: list[Row]) -> list[Row]:
    """The rows of the CSV, which must begin with those that are `saved`. Otherwise it warns, and has none."""
    path = folder / storage.METRICS
    try:
        rows = metric_log.read_csv(path)
        if not metric_log.are_same(rows[: len(saved)], saved):
            raise damage.DamagedError(f"{path} is damaged or was edited: it differs from the checkpoint.")
    except FileNotFoundError:
        return []
    except damage.DamagedError as error:
        warnings.warn(f"{error} To have it written again, remove {storage.SUMMARY} and launch the run.", stacklevel=1)
        return []
    return rows


def _whole_checkpoint(folder: Path) -> dict[str, Any]:
    """Empty if there is none."""
    try:
        return checkpoints.load_newest(folder, with_frozen=False) or {}
    except ValueError as error:
        warnings.warn(str(error), stacklevel=1)
        return {}
