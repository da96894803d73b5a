"""Reading a stored run back."""

import copy
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchgossip import models, pretrained
from torchgossip.data import encoders
from torchgossip.runs import _exporting, checkpoints, metric_log
from torchgossip.support import checks, layout, seeds, writing

PathLike = str | os.PathLike[str]

_NO_ENCODER = (
    "This run holds no encoder: its samples are not one array each, or an earlier release stored it. In that case, "
    "resume it for one more round."
)


class Run:
    """A run as of one checkpoint. Get one from `load_run`.

    Attributes:
        round: how many rounds were done.
        parameters: `[n, d]`, every node's trainable parameters as they were gossiped, or its vector in `average`.
        config: the resolved config, as plain dicts.
        kept: with `personal=true`, each node's "shared", "tuned" or "alone". A node's model is then that one, and so
            is the model of a real peer's run. None until the nodes have chosen.
        metrics: the rows of `metrics.csv` up to that round, each a dict. What was not measured is NaN.
    """

    def __init__(self, checkpoint: dict[str, Any], base: PathLike | None = None) -> None:
        self._state, self._base = checkpoint["state"], base
        if base is not None and "base" not in self._state:
            raise ValueError("This run has no pretrained base model. Leave base out.")
        self.round: int = checkpoint["round"]
        self.parameters: Tensor = self._state["nodes"]["parameters"]
        self.config: dict[str, Any] = checkpoint["config"]
        self.metrics: list[dict[str, float]] = metric_log.unpack(checkpoint["metrics"])
        choices = self._state.get("personal", {}).get("choices")
        self.kept: list[str] | None = [choice["kept"] for choice in choices] if choices else None

    @cached_property
    def shared(self) -> "Run":
        """The same run, in which each node's model is the shared one."""
        run = copy.copy(self)
        run._state, run.kept = {key: value for key, value in self._state.items() if key != "personal"}, None
        return run

    def state_dict(self, node: int | None = None) -> dict[str, Any]:
        """One node's model, or the mean model, ready for your own model's `load_state_dict`."""
        values = self._model(node).state_dict() if "base" in self._state else self._stored(node)
        return {key: _copy(value) for key, value in values.items()}

    @cached_property
    def encoder(self) -> Any:
        """How the run's data became inputs, and what its classes are called."""
        if "encoder" not in self._state:
            raise ValueError(f"{_NO_ENCODER} Or else load .state_dict() into your model, and call that.")
        if "base" in self._state:
            return pretrained.PretrainedEncoder.from_state_dict(self._state["encoder"], self._base)
        return encoders.from_state_dict(self._state["encoder"])

    def model(self, node: int | None = None) -> nn.Module:
        """One node's model, or the mean model, in evaluation mode. It is an independent copy."""
        return layout.clone(self._model(node))

    def _model(self, node: int | None) -> nn.Module:
        state, settings = self._stored(node), self.config["model"]
        # Nothing but our own is rebuilt, since opening a run must not run code that its files name.
        module, _, name = str(settings["_target_"]).rpartition(".")
        if module != models.__name__ or name not in models.__all__:
            raise ValueError(
                f"The run's model is your own, {settings['_target_']}. Pass an instance as model= to predict, or load "
                ".state_dict() into one."
            )
        encoder = self.encoder
        with seeds.seeded(0):  # the caller's own draws are unaffected
            if "base" in self._state:
                model = encoder.pretrained.model(self._state["outputs"])
                state = model.state_dict() | state
            else:
                arguments = {key: value for key, value in settings.items() if not key.startswith("_")}
                shape = encoder.shape if isinstance(encoder, encoders.ArrayEncoder) else (len(encoder.features),)
                model = getattr(models, name)(
                    **arguments | {"input_shape": shape, "outputs": len([*state.values()][-1])}
                )
        return _loaded(model, state)

    def predict(self, rows: Any, node: int | None = None, model: nn.Module | None = None, **options: Any) -> np.ndarray:
        """For each raw input, its class name, its target in the data's units, or the continuation of its text.

        Args:
            rows: texts, an array, images or their paths; or for a table a file, a DataFrame or a list of dicts.
            node: whose model answers. By default, the mean model.
            model: an instance of your own model, if the run had one. It is left unchanged.
            options: how a file is written, as in `torchgossip.data.table`, or a language model's `max_new_tokens`.
        """
        encoder = self.encoder
        model = self._model(node) if model is None else _loaded(layout.clone(model), self.state_dict(node))
        gives_probabilities = str(self.config["loss"]["_target_"]).endswith(
            (".BCELoss", "functional.binary_cross_entropy")
        )
        if gives_probabilities and not isinstance(encoder, encoders.Encoder):  # a table's takes the sign of a logit
            model.register_forward_hook(lambda module, inputs, probabilities: probabilities - 0.5)
        return encoder.predict(model, rows, **options)

    def export(self, folder: PathLike, node: int | None = None, adapter: bool = False) -> None:
        """Write one node's model, or the mean model, with `encoder.json`, to a new folder.

        A pretrained model is written for `transformers.pipeline`, or with `adapter` only what LoRA trained, for peft.
        Any other is written as `model.safetensors`.
        """
        if not all(value.isfinite().all() for key, value in self._stored(node).items() if key in self._state["layout"]):
            raise ValueError("The model has diverged. Export an earlier file in checkpoints/, or train it again.")
        if adapter and "base" not in self._state:
            raise ValueError("Only a run with model=pretrained has an adapter. Export the whole model.")
        with writing.new_folder(Path(folder).expanduser()) as staged:
            if "base" in self._state:
                pretrained.export(self.encoder, self._model(node), staged, adapter)
            else:
                _exporting.write_weights(staged, self.state_dict(node))
            if "encoder" in self._state:
                _exporting.write_encoder(staged, self._state["encoder"])
            else:
                warnings.warn(f"{_NO_ENCODER} Only the weights are written.", stacklevel=2)

    def _node(self, node: int | None) -> int | None:
        """A run of one node has no other mean."""
        nodes = len(self.parameters)
        if node is not None and checks.count("node", node) >= nodes:
            raise ValueError(f"There is no node {node}. Choose one from 0 to {nodes - 1}.")
        return 0 if nodes == 1 else node

    def _stored(self, node: int | None) -> dict[str, Any]:
        """All of a model's state but a pretrained base. It shares the run's memory."""
        if "layout" not in self._state:
            raise ValueError("This is a run of `average`, which has no model. Use .parameters.")
        nodes, node = self._state["nodes"], self._node(node)
        if node is None:
            row = (layout.row_sum(self.parameters) / len(self.parameters)).to(self.parameters.dtype)
            own = layout.mean_local_state(nodes["local"])
        else:
            if self.kept:
                nodes = self._state["personal"]["kept"]["nodes"]
            elif "personal" in self._state:
                warnings.warn("The run has not chosen its own models yet, so this is the shared one.", stacklevel=1)
            row, own = nodes["parameters"][node], nodes["local"][node]
        values = layout.views(row, self._state["layout"]) | self._state["frozen"] | own
        return {key: values[key] for key in self._state["keys"] if key in values}


def load_run(path: PathLike, base: PathLike | None = None) -> Run:
    """Open a run's folder at its newest whole checkpoint, or open one checkpoint file.

    `base` is the folder of the run's pretrained model, if that is no longer where it was.
    """
    path = Path(path).expanduser()
    checkpoint = checkpoints.load(path) if path.is_file() else checkpoints.load_newest(path)
    if checkpoint is None:
        raise ValueError(f"There is no checkpoint in {path}. Give the folder of one run: it holds checkpoints/.")
    return Run(checkpoint, base)


def encoder_state(path: PathLike) -> dict[str, Any]:
    """A run's `encoder.state_dict()`, without loading any pretrained model."""
    if (state := load_run(path)._state.get("encoder")) is None:
        raise ValueError(_NO_ENCODER)
    return state


def _loaded(model: nn.Module, state: dict[str, Any]) -> nn.Module:
    getattr(model, "_orig_mod", model).load_state_dict(state)  # a compiled model's keys are stored plain
    return model.eval()


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
