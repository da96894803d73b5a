"""The scores that a run reports, whether it is a command's or a part of `tg.audit`."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from torchgossip.support import checks
from torchgossip.training.scoring import paired, sites
from torchgossip.training.scoring.answers import has_two_classes, is_of_sequences
from torchgossip.training.scoring.metrics import Metrics
from torchgossip.training.scoring.score import ACCURACY, BALANCED_ACCURACY, BUILT_IN, LOSS, PERPLEXITY, Score, built_in
from torchgossip.training.scoring.scorer import Scorer
from torchgossip.training.scoring.tally import Evaluation
from torchgossip.training.steps.local import LocalTraining

EVIDENCE = "site_evidence"  # in the summary of an audit's run

_OVER_NODES: dict[str, Callable[[Tensor], Tensor]] = {"mean": torch.mean, "min": torch.min, "max": torch.max}
_UNBALANCED = 3  # the largest class, in multiples of the smallest


class ScoreSheet:
    """`nodes_only` is for an audit: a row leaves out the mean model, and the summary has the sites' evidence.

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
        if LOSS.name in metrics:
            raise ValueError("'loss' names a score of every run. Give the metric another name.")
        self._scorer, self._on, self._nodes_only = Scorer(local, metrics), (test, batch_size), nodes_only
        self._local, self._task, self._metrics = local, local.recipe.task, metrics
        records = [each for each in BUILT_IN.values() if each.applies(self._task)]
        self._stems = {each.name: each.stem for each in records}
        self.columns = [
            f"{each.stem}_{kind}"
            for each in dict.fromkeys([ACCURACY, *records])
            for kind in ("mean", "min" if each.higher_is_better else "max", "mean_model")
        ]
        self.columns += [f"test_{name}_{kind}" for name in metrics for kind in (*_OVER_NODES, "mean_model")]
        self._stems |= {name: f"test_{name}" for name in metrics}
        self._own = {f"test_{name}_mean": name for name in metrics}
        self.asked = None if score is None else self._column(score)
        self._latest: Evaluation | None = None
        self._scored = local

    def row(self, kept: LocalTraining | None = None) -> dict[str, float]:
        """The `columns`, as the nodes are now. With `kept`, their models are those, but for the mean model."""
        self._scored = kept or self._local
        self._latest = (self._scorer if kept is None else Scorer(kept, self._metrics)).nodes(*self._on)
        nodes = _by_stem(self._latest)
        row = {f"{stem}_{kind}": f(values) for stem, values in nodes.items() for kind, f in _OVER_NODES.items()}
        if not self._nodes_only:
            mean = self._latest if len(self._latest.loss) == 1 else self._scorer.mean_model(*self._on)
            row |= {f"{stem}_mean_model": value for stem, value in _by_stem(mean).items()}
        return {column: float(row.get(column, math.nan)) for column in self.columns}

    def means_of(self, twin: LocalTraining) -> dict[str, float]:
        """The columns that are means over the nodes, for other models of the same nodes."""
        return _means(Scorer(twin, self._metrics).nodes(*self._on))

    def sites_of(self, node: int) -> list[str]:
        return [site for site, home in self._scorer.sites.items() if home == node]

    def test_of(self, node: int) -> Dataset[Any]:
        """The test samples of the node's sites, or all if it has none."""
        groups, own = sites.groups_of(self._on[0]), self.sites_of(node)
        return Subset(self._on[0], np.flatnonzero(np.isin(groups, own)).tolist()) if groups and own else self._on[0]

    def of_model(self, model: nn.Module, test: Dataset[Any]) -> float:
        """Its score. Samples of one class give none, as they favour the model that knows no other."""
        if not len(test):  # type: ignore[arg-type]
            return math.nan
        found = self._scorer.of_model(model, test, self._on[1])
        if self._task.has_classes and (found.class_counts > 0).sum() == 1:
            return math.nan
        return _means(sites.comparable(found, (self._latest or self._untrained).class_counts))[self.score.column]

    def summary(self) -> dict[str, Any]:
        """What goes with the latest row: which score counts, and each site's."""
        if self._latest is None:
            return {}
        score = self.score
        more = {
            "score_reason": score.reason,
            "higher_is_better": self._directions,
            "sites": {site: _means(found)[score.column] for site, found in self._latest.sites.items()},
            EVIDENCE: self._evidence(self._latest) if self._nodes_only else {},
        }
        return {"score": score.column} | {key: value for key, value in more.items() if value}

    def on_halves(self, model: nn.Module, test: Dataset[Any] | None = None) -> np.ndarray:
        """The model's score on random halves of the test samples. `paired.gain` compares two models by them."""
        return self._scorer.on_halves(model, self._on[0] if test is None else test, self._on[1], self.score)

    def lacks_evidence(self, summary: Mapping[str, Any]) -> bool:
        """Whether a stored summary is without the sites' evidence that this sheet would give it."""
        return self._nodes_only and bool(self._scorer.sites) and EVIDENCE not in summary

    def _evidence(self, scores: Evaluation) -> dict[str, dict[str, Any]]:
        """For each site, what it takes to tell a gain from chance."""
        groups = np.array(sites.groups_of(self._on[0]) if scores.sites else [])
        classes = int((scores.class_counts > 0).sum())
        evidence: dict[str, dict[str, Any]] = {}
        for site, own in scores.sites.items():
            evidence[site] = {}
            if has_two_classes(self._task) and len(own.class_counts):
                rarer = int(scores.class_counts[1] <= scores.class_counts[0])
                evidence[site]["positives"] = int(own.class_counts[rarer])
            own_classes = int((own.class_counts > 0).sum())
            if 0 < own_classes < classes:
                evidence[site]["lacks_a_class"] = True
            # Samples of one class favour the model that knows no other, by any score.
            if own_classes != 1 and not math.isnan(_means(own)[self.score.column]):
                model = self._scored.node_model(self._scorer.sites[site])
                samples = Subset(self._on[0], np.flatnonzero(groups == site).tolist())
                evidence[site]["halves"] = paired.packed(self.on_halves(model, samples))
        return evidence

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

    def class_counts(self) -> list[int]:
        return self._untrained.class_counts.tolist()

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
        record = built_in(column)
        return record.score() if record else Score(column, self._directions[column])

    def _default(self, counts: Tensor) -> Score:
        if not len(present := counts[counts > 0]):
            return LOSS.score()
        if is_of_sequences(self._task) and self._scorer.predicts_next_tokens(self._on[0]):
            return PERPLEXITY.score("The score is perplexity, as the model predicts the next token.")
        if (most := int(present.max())) < _UNBALANCED * (least := int(present.min())):
            return ACCURACY.score()
        reason = (
            "The score is balanced accuracy, as the classes are far from balanced: "
            f"the largest has {most:,} test labels and the smallest {least:,}."
        )
        return BALANCED_ACCURACY.score(reason)

    def _column(self, name: Any) -> str:
        columns = [f"{stem}_mean" for stem in self._stems.values()] + [c for c in self.columns if c.endswith("_mean")]
        if isinstance(name, str) and name in self._stems:
            return f"{self._stems[name]}_mean"
        if name in columns:
            return name
        known = f"This task has {', '.join(self._stems)}."
        if isinstance(name, str) and name in BUILT_IN:
            raise ValueError(f"score={name} needs {BUILT_IN[name].needs}. {known}")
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
    found = {each.stem: getattr(scores, name) for name, each in BUILT_IN.items()}
    return {stem: values for stem, values in found.items() if values is not None} | custom


def _means(scores: Evaluation) -> dict[str, float]:
    return {f"{stem}_mean": float(values.mean()) for stem, values in _by_stem(scores).items()}
