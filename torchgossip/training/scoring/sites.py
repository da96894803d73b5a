"""Each site's node, scored on the site's own samples from the outputs that it gives anyway."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.data import grouping
from torchgossip.training.scoring import rows
from torchgossip.training.scoring.score import BUILT_IN
from torchgossip.training.scoring.tally import Evaluation, Measures, Tally
from torchgossip.training.task.definition import Task


def homes(shards: Sequence[Dataset[Any]]) -> dict[str, int]:
    """The shard of each group, by name. Empty if the shards mix the groups, as then no node is a site's own."""
    found: dict[str, int] = {}
    for node, shard in enumerate(shards):
        for name in set(groups_of(shard)):
            if found.setdefault(name, node) != node:
                return {}
    return dict(sorted(found.items()))


def groups_of(dataset: Dataset[Any]) -> list[str]:
    try:
        groups: np.ndarray | None = grouping.groups(dataset)
    except (ValueError, TypeError):  # an attribute of that name may mean something else
        return []
    return [] if groups is None else groups.tolist()


def comparable(site: Evaluation, class_counts: Tensor) -> Evaluation:
    """Without the scores that need every class, if the site lacks one. Alone, it would look perfect."""
    if (site.class_counts > 0).sum() == (class_counts > 0).sum():
        return site
    unfit = [name for name, each in BUILT_IN.items() if each.needs_every_class and getattr(site, name) is not None]
    lacking: dict[str, Any] = {name: torch.full_like(site.loss, math.nan) for name in unfit}
    return replace(site, **lacking)


class SiteTallies:
    """`models` has each site's place among the outputs, and `groups` each sample's site."""

    def __init__(self, task: Task, models: dict[str, int], groups: list[str], metrics: Measures) -> None:
        self._models, self._groups, self._new = models, groups, partial(Tally, task, 1, lenient(metrics))
        self._tallies: dict[str, Tally] = defaultdict(self._new)
        self._seen, self._in_line = 0, True

    def passing(self, outputs: Iterable[Any], target: Any, samples: int) -> Iterator[Any]:
        """The models' outputs for the next samples of the dataset, which are tallied as they pass."""
        wanted: dict[int | None, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for row, site in enumerate(self._groups[self._seen : self._seen + samples]):
            wanted[self._models.get(site)][site].append(row)
        self._seen += samples
        for model, output in enumerate(outputs):
            for site, own in wanted[model].items():
                self._in_line &= rows.has_rows((output, target), samples)
                if self._in_line:
                    self._tallies[site].add([rows.take(output, own)], rows.take(target, own), len(own))
            yield output

    def evaluations(self) -> dict[str, Evaluation]:
        """The scores of a site without samples are NaN."""
        if self._models and self._groups and not (self._in_line and self._seen == len(self._groups)):
            warnings.warn(
                "The sites get no scores of their own, as outputs and targets are not tensors with a row per sample.",
                stacklevel=1,
            )
            self._tallies.clear()
        tallies = {site: self._tallies[site] for site in self._models}
        return {site: tally.evaluation(tally.table()[0]) for site, tally in tallies.items()}


def lenient(metrics: Measures) -> Measures:
    """A site may lack a class that a metric needs."""
    return {name: partial(_or_nan, metric) for name, metric in metrics.items()}


def _or_nan(metric: Any, task: Task, output: Any, target: Any) -> float:
    try:
        with warnings.catch_warnings(action="ignore"):
            return metric(task, output, target)
    except ValueError:
        return math.nan
