"""The test scores of a training run, as its config asks for them."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from torchgossip.jobs import plugins
from torchgossip.jobs.learner import Learner
from torchgossip.runs.configs import Config, class_name
from torchgossip.training.scoring.sheet import ScoreSheet


class Scores(ScoreSheet):
    """`scores_untrained` says whether the run begins with a score. Users' metrics get one, to fail early."""

    def __init__(self, config: Config, learner: Learner, nodes_only: bool = False) -> None:
        named, score = config["metrics"], config.get("score")
        if not isinstance(named, dict) or "loss" in named:
            raise ValueError("Add each metric under a name other than 'loss': +metrics.NAME=module.function")
        metrics = {name: plugins.function(f"metrics.{name}", value) for name, value in named.items()}
        if isinstance(score, str) and "." in score:
            function, score = plugins.function("score", score), class_name(score)
            metrics[score := "own_loss" if score == "loss" else score] = function
        super().__init__(learner.local, learner.data.test, metrics, score, config["eval_batch_size"], nodes_only)
        self.scores_untrained = not nodes_only and bool(config["eval_every"] or metrics)

    def would_repeat(self, summary: Mapping[str, Any]) -> bool:
        """Whether a stored summary has the score that is asked for. If not, its run is scored again."""
        if summary["status"] == "diverged":
            return True
        if self.lacks_evidence(summary):
            return False
        if self.asked in (None, summary.get("score")):
            return True
        return "score" not in summary and self.asked in summary and not self.site_samples()  # an early release's


@runtime_checkable
class Scored(Protocol):
    """A job that trains models."""

    scoring: Scores
