"""The columns of test scores that a training run logs."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgossip.jobs import plugins
from torchgossip.jobs.learner import Learner
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.training.scoring.scorer import Scorer
from torchgossip.training.scoring.tally import Evaluation

_SUMMARIES: dict[str, Callable[[Tensor], Tensor]] = {"mean": torch.mean, "min": torch.min, "max": torch.max}


class Scores:
    def __init__(self, config: Config, learner: Learner) -> None:
        metrics, self._learner, self._batch_size = config["metrics"], learner, config["eval_batch_size"]
        if not isinstance(metrics, dict) or "loss" in metrics:
            raise ValueError("Add each metric under a name other than 'loss': +metrics.NAME=module.function")
        self._metrics = {name: plugins.function(f"metrics.{name}", value) for name, value in metrics.items()}
        self.columns = ["accuracy_mean", "accuracy_min", "accuracy_mean_model"]
        self.columns += [f"test_loss_{kind}" for kind in ("mean", "max", "mean_model")]
        self.columns += [f"test_{name}_{kind}" for name in metrics for kind in (*_SUMMARIES, "mean_model")]

    def row(self) -> Row:
        scorer, arguments = Scorer(self._learner.local, self._metrics), (self._learner.data.test, self._batch_size)
        nodes = _by_name(scorer.nodes(*arguments))
        row = {f"{name}_{kind}": f(values) for name, values in nodes.items() for kind, f in _SUMMARIES.items()}
        row |= {f"{name}_mean_model": value for name, value in _by_name(scorer.mean_model(*arguments)).items()}
        return {column: float(row[column]) for column in self.columns}


def _by_name(scores: Evaluation) -> dict[str, Tensor]:
    custom = {f"test_{name}": values for name, values in scores.metrics.items()}
    return {"accuracy": scores.accuracy, "test_loss": scores.loss} | custom
