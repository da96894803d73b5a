"""Reading a stored run back."""

import copy
import math
import os
import warnings
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgossip import models, pretrained
from torchgossip.data import encoders
from torchgossip.data.outputs import outputs_of
from torchgossip.runs import _card, _exporting, _onnx, _risks, account, checkpoints, metric_log, run_folder, storage
from torchgossip.runs._risks import Meaning, Risks
from torchgossip.support import checks, layout, seeds, writing

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
Answers = tuple[np.ndarray, np.ndarray | None]  # with their probabilities, if there are any

_NO_ENCODER = (
    "This run holds no encoder: its samples are not one array each, or an earlier release stored it. In that case, "
    "resume it for one more round."
)


class Run:
    """A run as of one checkpoint, or an export as a run of one model. Get one from `load_run`.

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
        self._fingerprints: dict[str, str] = checkpoint.get("fingerprints", {})
        self._folder: Path | None = checkpoint.get("folder")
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
        self._require_a_model()
        if "encoder" not in self._state:
            raise ValueError(f"{_NO_ENCODER} Or else load .state_dict() into your model, and call that.")
        if self._is_whole_export:
            return pretrained.PretrainedEncoder.of_export(self._state["encoder"], self._folder)
        if "base" in self._state:
            return pretrained.PretrainedEncoder.from_state_dict(self._state["encoder"], self._base)
        return encoders.from_state_dict(self._state["encoder"])

    def model(self, node: int | None = None) -> nn.Module:
        """One node's model, or the mean model, in evaluation mode. It is an independent copy."""
        return layout.clone(self._model(node))

    def _model(self, node: int | None) -> nn.Module:
        state, settings = self._stored(node), self.config["model"]
        # Nothing but our own is rebuilt, since opening a run must not run code that its files name.
        if settings["_target_"] is None:
            raise ValueError(f"This export has no {_exporting.ABOUT} to name its model. Export its run again.")
        module, _, name = str(settings["_target_"]).rpartition(".")
        if module != models.__name__ or name not in models.__all__:
            raise ValueError(
                f"The run's model is your own, {settings['_target_']}. Pass an instance as model=, or load "
                ".state_dict() into one. On the command line, add --own-model."
            )
        encoder = self.encoder
        with seeds.seeded(0):  # the caller's own draws are unaffected
            if "base" in self._state:
                model = encoder.pretrained.model(self._state["outputs"])
                own = model.state_dict()
                state = own | {key: value for key, value in state.items() if key in own or not self._is_whole_export}
            else:
                arguments = {key: value for key, value in settings.items() if not key.startswith("_")}
                shape, outputs = sizes_of(self)
                model = getattr(models, name)(**arguments | {"input_shape": shape, "outputs": outputs})
        return _loaded(model, state)

    def predict(self, rows: Any, node: int | None = None, model: nn.Module | None = None, **options: Any) -> np.ndarray:
        """For each raw input, its class name, its target in the data's units, or the continuation of its text.

        Args:
            rows: texts, an array, images or their paths; or for a table a file, a DataFrame or a list of dicts.
            node: whose model answers. By default, the mean model.
            model: an instance of your own model, if the run had one. It is left unchanged.
            options: how a file is written, as in `torchgossip.data.table`, or a language model's `max_new_tokens`.
        """
        return _gathered(answers(self, rows, node, model, options, wants_risks=False))[0]

    def probabilities(
        self,
        inputs: Any,
        node: int | None = None,
        model: nn.Module | None = None,
        frequencies: Any = None,
        **options: Any,
    ) -> "pd.DataFrame":
        """For each raw input, the probability of each class or label. The arguments are those of `predict`.

        Class weights are undone. Under `logit_adjusted` the classes get their frequencies back, so the likeliest class
        need not be the one that `predict` answers, to which all are equally common.

        Args:
            frequencies: under `logit_adjusted`, the share or the count of each class among the inputs, by name or in
                order. By default those of the node's training rows, or of all nodes' for the mean model.
        """
        import pandas as pd

        meaning = Meaning.of(self.encoder)
        if lack := _risks.lack(meaning, self.config["loss"]):
            raise ValueError(lack)
        found = _gathered(answers(self, inputs, node, model, options, frequencies))[1]
        assert found is not None
        index = inputs.index if isinstance(inputs, pd.DataFrame) and len(inputs) == len(found) else None
        return pd.DataFrame(found, index, meaning.named(found.shape[1]))

    def export(
        self,
        folder: PathLike,
        node: int | None = None,
        adapter: bool = False,
        onnx: bool = False,
        model: nn.Module | None = None,
    ) -> None:
        """Write one node's model, or the mean model, with `encoder.json` and a `README.md`, to a new folder.

        A pretrained model is written for `transformers.pipeline`, or with `adapter` only what LoRA trained, for peft.
        Any other is written as `model.safetensors`, and with `onnx` also as `model.onnx`, with its encoding inside.
        For that, `model` is an instance of your own model, if the run had one.
        """
        weights, is_pretrained = self._stored(node), "base" in self._state
        if not all(value.isfinite().all() for key, value in weights.items() if key in self._state["layout"]):
            raise ValueError("The model has diverged. Export an earlier file in checkpoints/, or train it again.")
        if adapter and not is_pretrained:
            raise ValueError("Only a run with model=pretrained has an adapter. Export the whole model.")
        if onnx and is_pretrained:
            raise ValueError(
                "A pretrained model is exported for transformers.pipeline, and not as ONNX. Leave that out."
            )
        if "export" in self._state and (is_pretrained or not self._state["export"]):
            raise ValueError("This is an export already. Export its run.")
        if onnx:
            _onnx.require()
        encoder, ports = self.encoder if "encoder" in self._state or onnx else None, None
        with writing.new_folder(Path(folder).expanduser()) as staged:
            if is_pretrained:
                pretrained.export(self.encoder, self._model(node), staged, adapter)
                weights = self.encoder.beside_an_export(weights, self._state["outputs"])
            _exporting.write_weights(staged / (_exporting.TRAINED if is_pretrained else _exporting.WEIGHTS), weights)
            if encoder is None:
                warnings.warn(f"{_NO_ENCODER} Only the weights are written.", stacklevel=2)
            else:
                _exporting.write_encoder(staged, self._state["encoder"])
            if onnx:
                risks, answer = self._risks(node, None), partial(answers, self, node=node, model=model, options={})
                threshold = self._threshold + getattr(getattr(encoder, "answers", None), "threshold", 0.0)
                ports = _onnx.write(
                    staged, self._instance(node, model), encoder, risks, threshold, lambda raw: _gathered(answer(raw))
                )
            about = self._about(node, weights, encoder) | {"is_adapter": adapter}
            _exporting.write_about(staged, self.config, about)
            _card.write(staged, encoder, self.config, about, ports)

    @property
    def _is_whole_export(self) -> bool:
        """Of a pretrained model, so that it needs no base."""
        return "base" in self._state and not self._state.get("export", {}).get("is_adapter", True)

    @property
    def _threshold(self) -> float:
        """What a table's encoder, which takes the sign of a logit, must have taken off the outputs."""
        is_shifted = _risks.takes_probabilities(self.config["loss"]) and not isinstance(self.encoder, encoders.Encoder)
        return 0.5 if is_shifted else 0.0

    def _instance(self, node: int | None, model: nn.Module | None) -> nn.Module:
        return self._model(node) if model is None else _loaded(layout.clone(model), self.state_dict(node))

    def _kind(self, node: int | None) -> str:
        node = self._node(node)
        return self._state.get("export", {}).get("kind") or (
            self.kept[node] if self.kept and node is not None else "shared"
        )

    def _frequencies(self, node: int | None) -> list[Tensor] | None:
        """Under the adjusted loss, those that the model has learnt from, and those of the rows that it is for."""
        if stored := self._state.get("export", {}).get("frequencies"):
            return [torch.tensor(each, dtype=torch.float64, device="cpu") for each in stored]
        if (counts := self._state.get("class_counts")) is None:
            return None
        node = self._node(node)
        wanted = _risks.shares(counts.sum(0) if node is None else counts[node])
        return [_risks.shares(counts).mean(0) if self._kind(node) == "shared" else wanted, wanted]

    def _risks(self, node: int | None, frequencies: Any) -> Risks | None:
        meaning, loss = Meaning.of(self.encoder), self.config["loss"]
        if frequencies is not None and not _risks.is_adjusted(loss):
            raise ValueError("Only loss=logit_adjusted keeps the frequencies apart from the model. Leave them out.")
        if _risks.lack(meaning, loss):
            return None
        learnt, wanted = self._frequencies(node) or (None, None)
        if frequencies is not None:
            outputs = len(meaning.names or frequencies) if learnt is None else len(learnt)
            wanted = _risks.given_shares(frequencies, meaning.names or [*range(outputs)], outputs)
            learnt = wanted.clamp(min=1e-12) if learnt is None else learnt
        if _risks.is_adjusted(loss) and wanted is None:
            raise ValueError(
                "An earlier release stored this run, without its class frequencies. Give them as frequencies, or "
                "resume it for one more round."
            )
        return Risks(meaning, loss, learnt, wanted)

    def _accounts(self) -> list[dict[str, Any] | None]:
        """Each node's, as far as it has spent by now, and not just by this checkpoint."""
        latest = None if self._folder is None or "export" in self._state else account.read(self._folder)
        return latest or self._state.get("privacy") or []

    def _about(self, node: int | None, weights: dict[str, Any], encoder: Any) -> dict[str, Any]:
        """What an export says of itself."""
        if "export" in self._state:
            return {key: value for key, value in self._state["export"].items() if key not in ("format", "config")}
        accounts, frequencies, nodes = self._accounts(), self._frequencies(node), len(self.parameters)
        whose = "one site" if "node" in self.config else f"{nodes:,} simulated node{'s' * (nodes > 1)}"
        about = {"round": self.round, "kind": self._kind(node), "whose": whose, "outputs": self._state.get("outputs")}
        about |= {"keys": [*weights], "trainable": [*self._state["layout"]], "digest": _exporting.digest(weights)}
        about |= {"frequencies": None if frequencies is None else [each.tolist() for each in frequencies]}
        about |= {"has_probabilities": bool(encoder) and not _risks.lack(Meaning.of(encoder), self.config["loss"])}
        about["has_probabilities"] &= frequencies is not None or not _risks.is_adjusted(self.config["loss"])
        about |= {"privacy": accounts, "spent": account.most_spent(accounts) if all(accounts) else None}
        about |= {"is_seeded": any(own and own["is_seeded"] for own in accounts)}
        about |= {"base": self._state["base"]["name"]} if "base" in self._state else {}
        return about | ({} if accounts and about["kind"] == "shared" else self._scores(node))

    def _scores(self, node: int | None) -> dict[str, Any]:
        """The latest that there are of that model."""
        summary = (self._folder and run_folder.read_summary(self._folder)) or {}
        is_last = summary.get("round") == self.round and "personal" in summary
        if self._kind(node) != "shared":
            own = [*summary["personal"].values()][self._node(node) or 0]["own"] if is_last else None
            scores = {} if own is None else {summary["score"].removesuffix("_mean"): own}
            return {"scores": scores, "scored": "on its site's test rows"}
        ending = "_mean_model" if node is None else "_mean"
        for row in reversed(self.metrics):
            found = {key.removesuffix(ending): v for key, v in row.items() if key.endswith(ending) and "/" not in key}
            if scores := {name: value for name, value in found.items() if math.isfinite(value)}:
                whose = ", as the mean over the nodes" if node is not None and len(self.parameters) > 1 else ""
                return {"scores": scores, "scored": f"on the test rows after round {row['round']:,}{whose}"}
        return {"scores": {}, "scored": ""}

    def _node(self, node: int | None) -> int | None:
        """A run of one node has no other mean."""
        nodes = len(self.parameters)
        if node is not None and checks.count("node", node) >= nodes:
            raise ValueError(f"There is no node {node}. Choose one from 0 to {nodes - 1}.")
        return 0 if nodes == 1 else node

    def _require_a_model(self) -> None:
        if "layout" not in self._state:
            raise ValueError("This is a run of `average`, which has no model. Use .parameters.")

    def _stored(self, node: int | None) -> dict[str, Any]:
        """All of a model's state but a pretrained base. It shares the run's memory."""
        self._require_a_model()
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
    """Open a run's folder at its newest whole checkpoint, or one checkpoint file, or an export.

    `base` is the folder of the run's pretrained model, if that is no longer where it was.
    """
    path = Path(path).expanduser()
    if path.is_file():
        folder = path.parent.parent if path.parent.name == storage.CHECKPOINTS else None
        return Run(checkpoints.load(path) | {"folder": folder}, base)
    checkpoint = checkpoints.load_newest(path) or (_exporting.read(path) if _exporting.is_export(path) else None)
    if checkpoint is None:
        raise ValueError(f"There is no checkpoint in {path}. Give the folder of one run: it holds checkpoints/.")
    return Run(checkpoint | {"folder": path}, base)


def answers(
    run: Run,
    inputs: Any,
    node: int | None,
    model: nn.Module | None,
    options: dict[str, Any],
    frequencies: Any = None,
    wants_risks: bool = True,
) -> Iterator[Answers]:
    """Those of `predict` and of `probabilities`, some inputs at a time."""
    encoder, instance = run.encoder, run._instance(node, model)
    if Meaning.of(encoder).kind == _risks.TEXTS:
        yield from ((np.array([text], object), None) for text in encoder.written(instance, inputs, **options))
        return
    risks = run._risks(node, frequencies) if wants_risks else None
    for outputs in outputs_of(instance, encoder.batches(inputs, **options)):
        found = encoder.decode(outputs - run._threshold if run._threshold else outputs)
        yield found, None if risks is None else risks(outputs.cpu().double()).numpy()


def _gathered(pieces: Iterator[Answers]) -> Answers:
    if not (found := list(pieces)):
        raise ValueError("There is nothing to predict. Give at least one input, or a row below the header.")
    probabilities = [each for _, each in found if each is not None]
    return np.concatenate([each for each, _ in found]), np.concatenate(probabilities) if probabilities else None


def sizes_of(run: Run) -> tuple[tuple[int, ...], int]:
    """The shape of its model's input, and the number of its outputs."""
    encoder, state = run.encoder, run._state
    shape = encoder.shape if isinstance(encoder, encoders.ArrayEncoder) else (len(encoder.features),)
    return shape, state.get("outputs") or state["layout"][[*state["layout"]][-1]][1][0]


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
