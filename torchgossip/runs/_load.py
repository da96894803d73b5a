"""Reading a stored run back."""

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from torchgossip import models
from torchgossip.runs import checkpoints, metric_log
from torchgossip.support import checks, layout, seeds

if TYPE_CHECKING:
    from torchgossip.data.tabular import TableEncoder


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

    @property
    def encoder(self) -> "TableEncoder":
        """How the run's table became inputs, and what its classes are called."""
        if "encoder" not in self._state:
            raise ValueError("This run did not train on a table. Load .state_dict() into your model, and call that.")
        from torchgossip.data.tabular import TableEncoder

        return TableEncoder.from_state_dict(self._state["encoder"])

    def predict(self, rows: Any, node: int | None = None, model: nn.Module | None = None, **options: Any) -> np.ndarray:
        """For each new row of a table, its class name, or its target in the table's units.

        Args:
            rows: a file, a DataFrame or a list of dicts, with the columns that the model takes.
            node: whose model answers. By default, the mean model.
            model: an instance of your own model, if the run had one. It is left unchanged.
            options: how a file is written, as in `torchgossip.data.table`.
        """
        encoder, state = self.encoder, self.state_dict(node)
        model = self._built_in(len(encoder.features), state) if model is None else copy.deepcopy(model)
        getattr(model, "_orig_mod", model).load_state_dict(state)  # a compiled model's keys are stored plain
        if str(self.config["loss"]["_target_"]).endswith((".BCELoss", "functional.binary_cross_entropy")):
            model.register_forward_hook(lambda module, inputs, probabilities: probabilities - 0.5)  # a logit's sign
        return encoder.predict(model, rows, **options)

    def _built_in(self, features: int, state: dict[str, Any]) -> nn.Module:
        """Nothing else is rebuilt, since opening a run must not run code that its files name."""
        settings = self.config["model"]
        module, _, name = str(settings["_target_"]).rpartition(".")
        if module != models.__name__ or name not in models.__all__:
            raise ValueError(f"The run's model is your own, {settings['_target_']}. Pass an instance as model=.")
        arguments = {key: value for key, value in settings.items() if not key.startswith("_")}
        sizes = {"input_shape": (features,), "outputs": len(list(state.values())[-1])}
        with seeds.seeded(0):  # the caller's own draws are unaffected
            return getattr(models, name)(**arguments | sizes)


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open a run's folder at its newest whole checkpoint, or open one checkpoint file."""
    path = Path(path).expanduser()
    checkpoint = checkpoints.load(path) if path.is_file() else checkpoints.load_newest(path)
    if checkpoint is None:
        raise ValueError(f"There is no checkpoint in {path}. Give the folder of one run: it holds checkpoints/.")
    return Run(checkpoint)


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
