"""torchgossip train."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgossip import Evaluation, RoundRecord
from torchgossip.attacks import Backdoor
from torchgossip.cli import _plugins, _runner
from torchgossip.cli._config import Config
from torchgossip.cli._display import Display
from torchgossip.cli._job import Job, name_of
from torchgossip.cli._task import Task
from torchgossip.distributed.ranks import Ranks
from torchgossip.runs.metric_log import Row
from torchgossip.support import checks

_AS_GIVEN = ("batch_size", "local_steps", "seed", "max_grad_norm", "executor", "precision", "compile")
_SUMMARIES: dict[str, Callable[[Tensor], Tensor]] = {"mean": torch.mean, "min": torch.min, "max": torch.max}


def run(config: Config, folder: Path, display: Display) -> None:
    _runner.run(TrainJob, config, folder, display)


class TrainJob(Job):
    def __init__(self, config: Config, ranks: Ranks) -> None:
        super().__init__(config)
        self._config, self._ranks = config, ranks
        metrics = config["metrics"]
        if not isinstance(metrics, dict) or "loss" in metrics:
            raise ValueError("Add each metric under a name other than 'loss': +metrics.NAME=module.function")
        schedule = config["schedule"]
        settings: dict[str, Any] = {
            "optimizer": _plugins.factory("optimizer", config["optimizer"]),
            "loss": _loss(config["loss"]),
            "collate_fn": config["collate_fn"] and _plugins.function("collate_fn", config["collate_fn"]),
            "scheduler": schedule["_target_"] and _plugins.factory("schedule", schedule),
            "metrics": {name: _plugins.function(f"metrics.{name}", value) for name, value in metrics.items()},
            "gossip_steps": checks.count("gossip.steps", config["gossip"]["steps"]),
        } | {key: config[key] for key in _AS_GIVEN}

        self._task = Task(config, self.gossip, ranks, settings)
        self._trainer = self._task.trainer
        self.fingerprints["data"] = self._task.fingerprint
        self.fingerprints |= self._task.data.fingerprints()

        self.scores = ["accuracy_mean", "accuracy_min", "accuracy_mean_model"]
        self.scores += [f"test_loss_{kind}" for kind in ("mean", "max", "mean_model")]
        self.scores += [f"test_{name}_{kind}" for name in metrics for kind in (*_SUMMARIES, "mean_model")]
        self.scores += ["backdoor_success"] * isinstance(self.gossip.attack, Backdoor)
        self.columns = [field.name for field in dataclasses.fields(RoundRecord)] + self.scores

    @property
    def round(self) -> int:
        return self._trainer.round

    @property
    def diverged(self) -> bool:
        return self._trainer.diverged

    def advance(self, measure: bool) -> Row:
        if measure:
            return vars(self._trainer.step())
        self._trainer.fit(1)
        return {}

    def evaluate(self) -> Row:
        arguments = self._task.test, self._config["eval_batch_size"]
        nodes = _by_name(self._trainer.evaluate(*arguments))
        row = {f"{name}_{kind}": f(values) for name, values in nodes.items() for kind, f in _SUMMARIES.items()}
        row |= {f"{name}_mean_model": v for name, v in _by_name(self._trainer.evaluate_mean_model(*arguments)).items()}
        if "backdoor_success" in self.scores:
            row["backdoor_success"] = self._trainer.backdoor_success(*arguments).mean()
        return {score: float(row[score]) for score in self.scores}

    def state_dict(self) -> dict[str, Any]:
        return self._trainer.state_dict() | self._task.data.stored()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._trainer = self._task.resume(state)

    def facts(self) -> dict[str, str]:
        config, trainer, ranks = self._config, self._trainer, self._ranks
        sharding = f", {ranks.size} ranks" * (ranks.size > 1)
        options = ", bf16" * (config["precision"] == "bf16") + ", compiled" * config["compile"]
        return super().facts() | {
            **self._task.data.facts(),
            "Model": f"{name_of(config['model'])}: {trainer.parameters.shape[1]:,} parameters{_for(trainer.task)}",
            "Training": f"{config['rounds']:,} rounds of {name_of(config['optimizer'])}, batch size "
            f"{config['batch_size']}, {trainer.executor} on {ranks.device}{options}{sharding}",
        }


def _loss(settings: Config) -> Callable[..., Any]:
    """PyTorch's modules take their weights as tensors only."""
    is_torch = str(settings["_target_"]).startswith("torch.")
    given = [key for key in ("weight", "pos_weight") if is_torch and not isinstance(settings.get(key), dict | None)]
    tensors = {key: {"_target_": "torch.tensor", "_args_": [_numbers(key, settings[key])]} for key in given}
    return _plugins.function("loss", settings | tensors)


def _numbers(key: str, values: Any) -> Any:
    return [_numbers(key, v) for v in values] if isinstance(values, list) else checks.number(f"loss.{key}", values)


def _for(task: Any) -> str:
    """The task, for the banner."""
    count = f"{len(task.classes):,} classes"
    if isinstance(task.classes, tuple) and task.classes != (0, 1):
        count += f" ({checks.some(task.classes, 4)})"
    names = {"regression": "a regression", "multi_label": "several labels per sample", "binary": f"{count}, one output"}
    names |= {"multi_class": count, "one_hot": f"{count}, one-hot", "per_token": f"{count} at each position"}
    return f", for {names[task.kind]}" if task.kind in names else ""


def _by_name(scores: Evaluation) -> dict[str, Tensor]:
    custom = {f"test_{name}": values for name, values in scores.metrics.items()}
    return {"accuracy": scores.accuracy, "test_loss": scores.loss} | custom
