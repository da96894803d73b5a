"""The scores that a run reports, whether it is a command's or a part of `tg.audit`."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.support import checks
from torchgossip.training.scoring import sites
from torchgossip.training.scoring.answers import has_two_classes, is_of_sequences
from torchgossip.training.scoring.metrics import Metrics
from torchgossip.training.scoring.score import STEMS, Score, is_share
from torchgossip.training.scoring.scorer import Scorer
from torchgossip.training.scoring.tally import Evaluation
from torchgossip.training.steps.local import LocalTraining

_OVER_NODES: dict[str, Callable[[Tensor], Tensor]] = {"mean": torch.mean, "min": torch.min, "max": torch.max}
_UNBALANCED = 3  # the largest class, in multiples of the smallest
_NEEDS = {"auroc": "two classes", "perplexity": "a class at each position of a sequence"}


class ScoreSheet:
    """With `nodes_only`, a row leaves out the mean model.

    Args:
        score: a built-in name or that of a metric. By default it follows from the task and the test set.
    """

    def __init__(
        self,
        local: LocalTraining,
        test: Dataset[Any],
        metrics: Metrics,
        score: str | None,
        batch_size: int,
        nodes_only: bool = False,
    ) -> None:
        self._scorer, self._on, self._nodes_only = Scorer(local, metrics), (test, batch_size), nodes_only
        self._task = task = local.recipe.task
        has = {"auroc": has_two_classes(task), "perplexity": is_of_sequences(task), "loss": True}
        self._stems = {name: stem for name, stem in STEMS.items() if has.get(name, bool(task.classes))}
        self.columns = [
            f"{stem}_{kind}"
            for stem in ({"accuracy": "accuracy"} | self._stems).values()
            for kind in ("mean", "min" if is_share(stem) else "max", "mean_model")
        ]
        self.columns += [f"test_{name}_{kind}" for name in metrics for kind in (*_OVER_NODES, "mean_model")]
        self._stems |= {name: f"test_{name}" for name in metrics}
        self._own = {f"test_{name}_mean": name for name in metrics}
        self.asked = None if score is None else self._column(score)
        self._latest: Evaluation | None = None

    def row(self) -> dict[str, float]:
        """The `columns`, as the nodes are now."""
        self._latest = self._scorer.nodes(*self._on)
        nodes = _by_stem(self._latest)
        row = {f"{stem}_{kind}": f(values) for stem, values in nodes.items() for kind, f in _OVER_NODES.items()}
        if not self._nodes_only:
            mean = self._latest if len(self._latest.loss) == 1 else self._scorer.mean_model(*self._on)
            row |= {f"{stem}_mean_model": value for stem, value in _by_stem(mean).items()}
        return {column: float(row.get(column, math.nan)) for column in self.columns}

    def summary(self) -> dict[str, Any]:
        """What goes with the latest row: which score counts, and each site's."""
        if self._latest is None:
            return {}
        score = self.score
        more = {
            "score_reason": score.reason,
            "higher_is_better": self._directions,
            "sites": {site: _means(found)[score.column] for site, found in self._latest.sites.items()},
        }
        return {"score": score.column} | {key: value for key, value in more.items() if value}

    def untrained(self) -> dict[str, float]:
        """The means of a row, for the model that every node starts as. It refuses a score that cannot rank."""
        means, score = _means(self._untrained), self.score
        if score.column == "auroc_mean" and not self._untrained.class_counts.all():
            raise ValueError("score=auroc needs both classes in the test set. Hold out more samples.")
        return means

    def constant(self) -> float | None:
        """The score of one answer to every sample: the classes by their frequency, or the mean target."""
        found = self._scorer.constant(*self._on, self._untrained.class_counts)
        return None if found is None or math.isnan(value := _means(found)[self.score.column]) else value

    def site_samples(self) -> dict[str, int]:
        """How many test samples each site has."""
        counts = Counter(sites.groups_of(self._on[0]))
        return {site: counts[site] for site in self._scorer.sites}

    @cached_property
    def score(self) -> Score:
        if (column := self.asked) is None:
            return self._default((self._latest or self._untrained).class_counts)
        if column in self._own and column not in self._directions:
            raise ValueError(
                f"Cannot tell whether a higher {self._own[column]} is better. Give the function an attribute "
                "higher_is_better, True or False."
            )
        return Score(column, self._directions.get(column, is_share(column)))

    def _default(self, counts: Tensor) -> Score:
        if not len(present := counts[counts > 0]):
            return Score("test_loss_mean", False)
        if is_of_sequences(self._task) and self._scorer.predicts_next_tokens(self._on[0]):
            return Score("perplexity_mean", False, "The score is perplexity, as the model predicts the next token.")
        if (most := int(present.max())) < _UNBALANCED * (least := int(present.min())):
            return Score("accuracy_mean", True)
        reason = (
            "The score is balanced accuracy, as the classes are far from balanced: "
            f"the largest has {most:,} test labels and the smallest {least:,}."
        )
        return Score("balanced_accuracy_mean", True, reason)

    def _column(self, name: Any) -> str:
        columns = [f"{stem}_mean" for stem in self._stems.values()] + [c for c in self.columns if c.endswith("_mean")]
        if isinstance(name, str) and name in self._stems:
            return f"{self._stems[name]}_mean"
        if name in columns:
            return name
        known = f"This task has {', '.join(self._stems)}."
        if isinstance(name, str) and name in STEMS:
            raise ValueError(f"score={name} needs {_NEEDS.get(name, 'classes')}. {known}")
        hint = checks.suggestion(str(name), self._stems)
        raise ValueError(f"There is no score={name}.{hint} {known} Your own must be one of the metrics.")

    @cached_property
    def _untrained(self) -> Evaluation:
        return self._scorer.untrained(*self._on)

    @cached_property
    def _directions(self) -> dict[str, bool]:
        return {f"test_{name}_mean": higher for name, higher in self._scorer.directions(*self._on).items()}


def _by_stem(scores: Evaluation) -> dict[str, Tensor]:
    custom = {f"test_{name}": values for name, values in scores.metrics.items()}
    return {stem: found for name, stem in STEMS.items() if (found := getattr(scores, name)) is not None} | custom


def _means(scores: Evaluation) -> dict[str, float]:
    return {f"{stem}_mean": float(values.mean()) for stem, values in _by_stem(scores).items()}
