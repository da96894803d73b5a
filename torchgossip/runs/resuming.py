"""What a folder already holds, and whether a launch may continue it. Nothing here writes."""

from pathlib import Path
from typing import Any

from torchgossip.files import edition
from torchgossip.runs import checkpoints, configs, metric_log, phases, run_folder, storage


class StoredRun:
    """Raises `ValueError` if the folder holds a different run.

    Attributes:
        config: the launch's config, completed by what the run's first launch fixed.
        state: to continue from, or None for a fresh start.
        rows: the rounds that were logged up to that state.
        summary: if there is nothing left to do, the stored summary.
    """

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self._folder = folder
        checkpoint = checkpoints.load_newest(folder) or {}
        stored = checkpoint.get("config") or _config_without_checkpoint(folder)
        self.config = configs.as_begun(config, stored)
        self.state: dict[str, Any] | None = checkpoint.get("state")
        self.rows = metric_log.unpack(checkpoint["metrics"]) if checkpoint else []
        self._fingerprints: dict[str, str] = checkpoint.get("fingerprints", {})

        if stored is not None and (changes := configs.changes(stored, self.config)):
            self._refuse(f"{'; '.join(changes)}. Restore the settings", offers_init=changes[0].startswith("data"))
        if (base := (self.state or {}).get("base")) and self.config["model"].get("revision") is None:
            self.config |= {"model": self.config["model"] | {"revision": base["revision"]}}  # as the hub had it then
        done, wanted = checkpoint.get("round", 0), phases.Phases.of(config)
        trained = phases.trained(checkpoint["config"], done, self.rows, wanted.training) if checkpoint else 0
        if trained > wanted.training:
            self._refuse(f"rounds is {wanted.training}, but the run is at round {trained}. Raise rounds")
        start = wanted.resumed(done, trained)
        if self.state is not None and start < done:
            self.state["round"] = start
            self.rows = [row for row in self.rows if row["round"] <= start]
        summary = run_folder.read_summary(folder) or {}
        is_finished = summary.get("status") == "finished" and start == wanted.rounds
        has_ended = is_finished or summary.get("status") == "diverged"
        self.summary = summary if has_ended and summary["round"] == done else None
        if self.summary is not None:  # nothing will be written again, so damage is told now
            run_folder.checked_rows(folder, self.rows)
            run_folder.read_config(folder / storage.CONFIG)

    def check_inputs(self, fingerprints: dict[str, str]) -> None:
        for name, stored in self._fingerprints.items():
            if fingerprints.get(name, stored) != stored:
                self._refuse(f"its {name} has changed. Restore the {name}", offers_init=name in ("data", "table"))

    def take_state(self) -> dict[str, Any]:
        """The state, which is let go of so that it does not stay in memory."""
        state, self.state = self.state, None
        assert state is not None
        return state

    def _refuse(self, reason: str, offers_init: bool = False) -> None:
        message = f"Cannot continue the run in {self._folder}: {reason}, or choose another hydra.run.dir."
        if offers_init:
            message += f" There, init={self._folder} carries on from this run's model with new rows."
        raise ValueError(message)


def _config_without_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The config of a run that was stopped before its first checkpoint, if it logged anything."""
    config = run_folder.read_config(folder / storage.CONFIG)
    if config is None:
        for name in (storage.CONFIG, storage.METRICS, storage.SUMMARY, storage.TENSORBOARD):
            if (folder / name).exists():
                raise ValueError(
                    f"{folder / name} is not from torchgossip and would be lost. Choose another hydra.run.dir."
                )
    logged = (folder / storage.METRICS).exists() and metric_log.read_csv(folder / storage.METRICS)
    return config if logged else None


def inherited(folder: Path) -> dict[str, Any]:
    """What a further run of an audit or a sweep takes from those in its folder, so that all are tested alike."""
    stored = filter(None, map(run_folder.read_config, sorted(folder.rglob(storage.CONFIG))))
    return next(({edition.KEY: configs.upgrade(config)[edition.KEY]} for config in stored), {})
