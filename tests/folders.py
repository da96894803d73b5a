"""Reading a run's folder as other programs would."""

import csv
import json
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

SMALL = "train topology=complete topology.nodes=7 byzantine=1 model.hidden=8"


def summary(folder="run"):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def logged_rounds(folder="run"):
    path = Path(folder, "metrics.csv")
    return [int(row["round"]) for row in table(path)] if path.exists() else []


def events(folder="run"):
    """Every tag with its steps, from the raw files, so that a repeat cannot hide."""
    steps = {}
    for path in sorted(Path(folder, "tensorboard").rglob("events.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                steps.setdefault(value.tag, []).append(event.step)
    return steps


def checkpoints(folder="run"):
    return sorted(Path(folder, "checkpoints").glob("round_*.pt"))


def contents(folder="run"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
