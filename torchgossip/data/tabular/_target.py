"""What a table's model predicts, and the way back from its outputs."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchgossip.data.preparation import PADDING
from torchgossip.data.tabular import _features
from torchgossip.data.tabular._column import Column
from torchgossip.files import spelling
from torchgossip.support import checks

_SURELY_CLASSES = 10  # distinct whole numbers
_LIKELY_CLASSES = 20


@dataclass(frozen=True)
class Target:
    """Classes, numbers that were standardised by `mean` and `scale`, or else one yes-or-no label per column."""

    names: list[str]
    classes: list[Any] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)

    def read(self, columns: list[Column]) -> np.ndarray | None:
        """Every row's target, if there is one: a class number, or a row of quantities or of zeros and ones."""
        if not columns:
            return None
        if self.classes and len(columns) == 1:
            is_named = isinstance(self.classes[0], str | bool)
            codes, found = columns[0].texts if is_named else pd.factorize(_numbers(columns[0]))
            numbers = pd.Index([*map(str, self.classes)] if is_named else self.classes).get_indexer(found)
            if unknown := [repr(value) for value in found[numbers < 0].tolist()]:
                raise ValueError(
                    f"its target holds {checks.some(unknown, 3)}, and the encoder knows only "
                    f"{checks.some(self.classes)}. Correct those rows, or train on rows of every class."
                )
            return numbers.astype(np.int64)[codes]
        values = np.stack([_numbers(column) for column in columns], axis=1)
        if self.mean:
            return values
        if not np.isin(values, (0, 1)).all() or (self.classes and (values.sum(1) != 1).any()):
            raise ValueError("its targets are not the zeros and ones that the encoder was made from. Correct them.")
        return values.argmax(1) if self.classes else values.astype(np.int64)

    def scaled(self, quantities: np.ndarray) -> "Target":
        """By those of the training part."""
        if not (scale := quantities.std(0)).all():
            name = self.names[scale.argmin()]
            raise ValueError(f"the target {name!r} never varies. Name another column in data.target.")
        return replace(self, mean=quantities.mean(0).tolist(), scale=scale.tolist())

    def standardised(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.mean) / self.scale).astype(np.float32) if self.mean else values

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        outputs = outputs.reshape(len(outputs), -1)
        if len(self.classes) == 2 and outputs.shape[1] == 1:  # one logit
            outputs = np.hstack([np.zeros_like(outputs), outputs])
        if outputs.shape[1] < (needed := len(self.classes or self.names)):
            raise ValueError(f"The target needs {needed} outputs, but the model gives {outputs.shape[1]}.")
        outputs = outputs[:, :needed]
        if self.classes:
            return np.array(self.classes, object if isinstance(self.classes[0], str) else None)[outputs.argmax(1)]
        values = outputs * np.array(self.scale) + np.array(self.mean) if self.mean else outputs > 0
        return values[:, 0] if needed == 1 else values

    def __str__(self) -> str:
        names = checks.some(self.names, 5)
        if self.classes:
            return f"{names}: {len(self.classes):,} classes ({checks.some(self.classes, 6)})"
        if self.mean:
            return f"{names}: a regression, in units of {checks.some((f'{scale:.4g}' for scale in self.scale), 5)}"
        return f"{names}: {len(self.names)} yes-or-no labels"


def labelled(column: Column, gaps: Collection[str]) -> np.ndarray:
    """Which rows have a target. Among classes, only `gaps` are none."""
    with warnings.catch_warnings(action="ignore"):  # `fit` looks again, without the other rows
        if column.kind() == "number":
            values = column.numbers()
            known = ~np.isnan(values)
            rest = values[known & (values != PADDING)]
            is_padded = (values == PADDING).any() and len(rest) and rest.min() >= -1 and not (rest % 1).any()
            return known & (values != PADDING) if is_padded else known
    codes, texts = column.texts
    return ~pd.Index(texts).isin(["", *gaps])[codes]


def fit(columns: list[Column], task: str, gaps_named: bool) -> Target:
    """Quantities are yet to be `scaled`."""
    first, names = columns[0], [column.name for column in columns]
    if len(columns) == 1 and task != "regression":
        with warnings.catch_warnings(action="ignore"):
            is_text = first.kind() != "number"
        if is_text:
            return _named_classes(first, task, gaps_named)
        if task == "classification" or _are_classes(first.name, first.numbers()):
            return _classes(
                first.name, [int(v) if v % 1 == 0 else float(v) for v in sorted(pd.unique(first.numbers()))]
            )
    values = np.stack([_numbers(column) for column in columns], axis=1)
    if len(columns) > 1 and task != "regression" and np.isin(values, (0, 1)).all():
        return Target(names, names if (values.sum(1) == 1).all() else [])
    if task == "classification":
        raise ValueError("several targets are classes only if they all hold 0 and 1. Name one in data.target.")
    return Target(names, [], [0.0] * len(names), [1.0] * len(names))


def _numbers(column: Column) -> np.ndarray:
    if column.is_boolean():
        return (column.texts[1] == "True")[column.texts[0]].astype(float)
    if np.isnan(values := column.numbers(lenient=True)).any():
        raise ValueError(
            f"the target {column.name!r} holds text. "
            "For classes, name it alone, and ask for no regression by data.task or the loss."
        )
    return values


def _named_classes(column: Column, task: str, gaps_named: bool) -> Target:
    codes, texts = column.texts
    if task == "auto" and len(texts) > _LIKELY_CLASSES and 2 * len(texts) > len(codes):
        raise ValueError(
            f"the target {column.name!r} holds {len(texts):,} different texts in {len(codes):,} rows, such as "
            f"{texts[0][:40]!r}. Write plain numbers for a regression, or set data.task=classification."
        )
    column.warn_of_twins()
    if not gaps_named and (gaps := [text for text in texts if text.lower() in spelling.GAPS - {"none"}]):
        warnings.warn(
            f"The target {column.name!r} has a class {gaps[0]!r}. If that marks a gap, name it in data.missing. "
            "If it is a class, set data.missing=[].",
            stacklevel=2,
        )
    classes = sorted(
        texts, key=lambda text: (not text.isdecimal(), len(text) * text.isdecimal(), _features.order(text))
    )
    return _classes(column.name, [text == "True" for text in classes] if column.is_boolean() else classes)


def _classes(name: str, classes: list[Any]) -> Target:
    if len(classes) < 2:
        raise ValueError(f"the target {name!r} is always {classes[0]!r}. Name another column in data.target.")
    return Target([name], classes)


def _are_classes(name: str, values: np.ndarray) -> bool:
    """Few whole numbers are, and so are many that count up from 0 or 1 and are about equally common."""
    if (values % 1).any():
        return False
    found, counts = np.unique(values, return_counts=True)
    if len(found) > 2 and counts.mean() < 2:
        return False
    if len(found) <= _SURELY_CLASSES:
        return True
    numbered = found[0] in (0, 1) and np.ptp(found) == len(found) - 1
    verdict = numbered and (len(found) <= _LIKELY_CLASSES or 4 * counts.min() >= counts.mean())
    if numbered or len(found) <= 5 * _LIKELY_CLASSES:
        warnings.warn(
            f"The target {name!r} holds {len(found):,} different whole numbers, and is taken for "
            f"{'classes' if verdict else 'a quantity'}. Set data.task to classification or regression.",
            stacklevel=2,
        )
    return bool(verdict)
