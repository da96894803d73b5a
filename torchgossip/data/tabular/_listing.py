"""A table that only labels the samples, which are files."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _sources, _target
from torchgossip.data.tabular._options import Options, listed
from torchgossip.data.tabular._samples import Roles, Samples
from torchgossip.data.tabular._target import Target
from torchgossip.support import checks


class Listing(NamedTuple):
    """The `rows` that have a target, from 0, and for each its `values`. Quantities stay in their own units."""

    rows: np.ndarray
    values: np.ndarray
    kind: str
    classes: list[Any] | None
    labels: list[Any] | None
    sites: np.ndarray | None
    units: np.ndarray | None


def cells(path: Path, wanted: list[str]) -> pd.DataFrame:
    return _sources.read(path, Options(wanted=wanted)).frame


def listing(
    frame: pd.DataFrame, target: list[str], group: str | None, together: str | None, task: str, may_have_one: bool
) -> Listing:
    """With `may_have_one`, a single class will do, since an encoder knows the others."""
    roles = Roles(target, [], listed(group), listed(together), [], [], [], [], [])
    samples = Samples(frame, roles, roles.asking(Options()), checks.choice("task", task, _target.TASKS))
    names = samples.targets()[0].texts[1]
    is_one_class = may_have_one and len(names) == len(target) == 1 and samples.task == "classification"
    fitted = Target(target, list(names)) if is_one_class else _target.fit(samples.targets(), samples.task, False)
    values: Any = fitted.read(samples.targets())
    kind = "multi_class" if fitted.classes else "regression" if fitted.mean else "multi_label"
    return Listing(
        samples.positions,
        values.astype(np.float32) if fitted.mean else values,
        kind,
        fitted.classes or None,
        fitted.label_names(),
        None if samples.sites is None else samples.site_names[samples.sites],
        samples.units,
    )
