"""The folder of a live run. The checkpoint is its one source of truth, and the logs follow from it."""

import json
import math
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from torchgossip.runs import checkpoints, metric_log, storage
from torchgossip.runs.metric_log import Row
from torchgossip.support import rendering


class RunFolder(ExitStack):
    """Holds the folder's lock until it is closed. Nothing else is written before `begin`."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.rows: list[Row] = []
        path.mkdir(parents=True, exist_ok=True)
        try:
            self.enter_context(FileLock(path / storage.LOCK).acquire(blocking=False))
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

        self._config, self._columns = config, columns
        (self.path / storage.SUMMARY).unlink(missing_ok=True)
        storage.write_text(self.path / storage.CONFIG, yaml.safe_dump(config, sort_keys=False))
        self.rows = list(rows)
        storage.write_text(self.path / storage.METRICS, metric_log.csv_text([columns, *map(self._cells, rows)]))
        self._csv = self.enter_context((self.path / storage.METRICS).open("ab", buffering=0))
        self._board = Board(self.path / storage.TENSORBOARD, config, picture)
        self.callback(self._board.close)
        for row in rows:
            self._board.log(row)

    def log(self, row: Row) -> None:
        self.rows.append(row)
        self._csv.write(metric_log.csv_text([self._cells(row)]).encode())
        self._board.log(row)

    def save(self, round: int, state: dict[str, Any], fingerprints: dict[str, str]) -> None:
        checkpoint = {"round": round, "config": self._config, "fingerprints": fingerprints, "state": state}
        checkpoints.save(self.path, checkpoint | {"metrics": metric_log.pack(self._columns, self.rows)})

    def finish(self, summary: dict[str, Any]) -> None:
        self._board.close()  # a summary promises that the logs are whole
        storage.write_text(self.path / storage.SUMMARY, rendering.json_text(summary))

    def _cells(self, row: Row) -> list[float]:
        return [row.get(column, math.nan) for column in self._columns]


def read_config(path: Path) -> dict[str, Any] | None:
    """None unless the file is a run's config."""
    try:
        config = yaml.safe_load(path.read_bytes())
    except (FileNotFoundError, yaml.YAMLError):
        return None
    return config if isinstance(config, dict) and config.get("command") in ("train", "average") else None


def read_summary(folder: Path) -> dict[str, Any] | None:
    try:
        summary = json.loads((folder / storage.SUMMARY).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return summary if isinstance(summary, dict) and {"status", "round"} <= summary.keys() else None
