"""Reading a stored run back."""

import os
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgossip.runs import checkpoints, metric_log
from torchgossip.support import checks, layout


class Run:
    """A run as of one checkpoint. Get one from `load_run`.

    Attributes:
        round: how many rounds were done.
        parameters: `[n, d]`, every node's trainable parameters, or its vector in a run of `average`.
        config: the resolved config, as plain dicts.
        metrics: the rows of `metrics.csv` up to that round, each a dict. What was not measured is NaN.
    """

    def __init__(self, checkpoint: dict[str, Any]) -> None:
        self._state = checkpoint["state"]
        self.round: int = checkpoint["round"]
        self.parameters: Tensor = self._state["nodes"]["parameters"]
        self.config: dict[str, Any] = checkpoint["config"]
        self.metrics: list[dict[str, float]] = metric_log.unpack(checkpoint["metrics"])

    def state_dict(self, node: int | None = None) -> dict[str, Any]:
        """One node's model, or the mean model, ready for your own model's `load_state_dict`."""
        if "layout" not in self._state:
            raise ValueError("This is a run of `average`, which has no model. Use .parameters.")
        nodes, local = len(self.parameters), self._state["nodes"]["local"]
        if node is None:
            row = (layout.row_sum(self.parameters) / nodes).to(self.parameters.dtype)
        elif checks.count("node", node) < nodes:
            row = self.parameters[node]
        else:
            raise ValueError(f"There is no node {node}. Choose one from 0 to {nodes - 1}.")
        own = layout.mean_local_state(local) if node is None else local[node]
        values = layout.views(row, self._state["layout"]) | self._state["frozen"] | own
        return {key: _copy(values[key]) for key in self._state["keys"] if key in values}


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open a run's folder at its newest whole checkpoint, or open one checkpoint file."""
    path = Path(path).expanduser()
    checkpoint = checkpoints.load(path) if path.is_file() else checkpoints.load_newest(path)
    if checkpoint is None:
        raise ValueError(f"There is no checkpoint in {path}. Give the folder of one run: it holds checkpoints/.")
    return Run(checkpoint)


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
