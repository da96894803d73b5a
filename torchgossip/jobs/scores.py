"""The test scores of a training run, as its config asks for them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from torchgossip.jobs import plugins
from torchgossip.jobs.learner import Learner
from torchgossip.runs.configs import Config, class_name
from torchgossip.runs.metric_log import Row
from torchgossip.training.personal import outcomes
from torchgossip.training.scoring.score import has_no_models
from torchgossip.training.scoring.sheet import ScoreSheet

ALONE = "alone/"


class Scores(ScoreSheet):
    """With personal models, they are of the shared ones until the nodes have chosen, and then of what they keep.

    Attributes:
        scores_untrained: whether the run begins with a score. Users' metrics get one, to fail early.
        columns_alone: the further columns of `metrics.csv`, for the models alone.
    """

    def __init__(self, config: Config, learner: Learner, labels: Sequence[Hashable], nodes_only: bool = False) -> None:
        named, score = config["metrics"], config.get("score")
        if not isinstance(named, dict) or "loss" in named:
            raise ValueError("Add each metric under a name other than 'loss': +metrics.NAME=module.function")
        metrics = {name: plugins.function(f"metrics.{name}", value) for name, value in named.items()}
        if isinstance(score, str) and "." in score:
            function, score = plugins.function("score", score), class_name(score)
            metrics[score := "own_loss" if score == "loss" else score] = function
        super().__init__(learner.local, learner.data.test, metrics, score, config["eval_batch_size"], nodes_only)
        self.scores_untrained = not nodes_only and bool(config["eval_every"] or metrics)
        self._personal, self._labels = learner.personal, labels
        self._classes = getattr(learner.data.encoder, "classes", None) or getattr(learner.data.encoder, "labels", None)
        means = [column for column in self.columns if column.endswith("_mean")]
        self.columns_alone = [ALONE + column for column in means if self._personal and not nodes_only]

    def current(self) -> Row:
        personal = self._personal
        if personal is not None and personal.choices:
            return self.row(personal.kept)
        alone = self.means_of(personal.alone) if personal is not None and self.columns_alone else {}
        return self.row() | {ALONE + column: value for column, value in alone.items()}

    def summary(self) -> dict[str, Any]:
        if self._personal is None or not self._personal.choices:
            return super().summary()
        found = outcomes(self._personal, self, self._labels, self._classes)
        figures = {
            name: {key: getattr(outcome, key) for key in ("kept", "alone", "shared", "own")} | {"gain": [*outcome.gain]}
            for name, outcome in found.items()
        }
        return super().summary() | {"personal": figures, "verdicts": {name: str(each) for name, each in found.items()}}

    def would_repeat(self, summary: Mapping[str, Any]) -> bool:
        """Whether a stored summary has the score that is asked for. If not, its run is scored again."""
        if has_no_models(summary):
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
