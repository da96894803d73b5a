"""What a table's model predicts, and the way back from its outputs."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchgossip.data import preparation
from torchgossip.data.preparation import PADDING
from torchgossip.data.tabular import _features, _label_lists
from torchgossip.data.tabular._column import Column
from torchgossip.files import spelling
from torchgossip.support import checks

TASKS = (*preparation.TASKS, "multi_label")

_SURELY_CLASSES = 10  # distinct whole numbers
_LIKELY_CLASSES = 20


@dataclass(frozen=True)
class Target:
    """Classes, numbers standardised by `mean` and `scale`, the `labels` that cells list, or a label per column."""

    names: list[str]
    classes: list[Any] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)

    def label_names(self) -> list[Any] | None:
        """If it is several yes-or-no labels."""
        return None if self.classes or self.mean else list(self.labels or self.names) or None

    def read(self, columns: list[Column]) -> np.ndarray | None:
        """Every row's target, if there is one: a class number, or a row of quantities or of zeros and ones."""
        if not columns:
            return None
        if self.labels:
            return _label_lists.read(columns[0], self.labels)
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
        if outputs.shape[1] < (needed := len(self.classes or self.labels or self.names)):
            raise ValueError(f"The target needs {needed} outputs, but the model gives {outputs.shape[1]}.")
        outputs = outputs[:, :needed]
        if self.classes:
            return np.array(self.classes, object if isinstance(self.classes[0], str) else None)[outputs.argmax(1)]
        if self.labels:
            lists = ([label for label, logit in zip(self.labels, row, strict=True) if logit > 0] for row in outputs)
            return np.fromiter(lists, object, len(outputs))
        values = outputs * np.array(self.scale) + np.array(self.mean) if self.mean else outputs > 0
        return values[:, 0] if needed == 1 else values

    def __str__(self) -> str:
        names = checks.some(self.names, 5)
        if self.classes:
            return f"{names}: {len(self.classes):,} classes ({checks.some(self.classes, 6)})"
        if self.mean:
            return f"{names}: a regression, in units of {checks.some((f'{scale:.4g}' for scale in self.scale), 5)}"
        if self.labels:
            return f"{names}: any of {len(self.labels):,} labels ({checks.some(self.labels, 6)})"
        return f"{names}: {len(self.names)} yes-or-no labels"


def unlabelled(column: Column, known: Target | None) -> np.ndarray | None:
    """The rows in which −1 marks a sample without a class, as many corpora write it. `known` is an encoder's."""
    if column.cells.dtype.kind in "iuf":
        marked = column.cells.to_numpy(float, na_value=np.nan) == -1
    else:
        marked = (column.texts[1] == "-1")[column.texts[0]]
    if not marked.any():
        return None
    if known is not None:
        return marked if known.classes and "-1" not in map(str, known.classes) else None
    codes, texts = column.texts
    counts = np.bincount(codes[~marked & column.is_filled()], minlength=len(texts))
    others, counts = texts[counts > 0], counts[counts > 0]
    if len(others) > 1 and all(map(spelling.is_word, others)):
        return marked
    if len(others) < 2 or not all(map(str.isdecimal, others)):
        return None
    numbers = np.array([int(text) for text in others])
    if numbers.max() > 1:
        with warnings.catch_warnings(action="ignore"):
            return marked if _are_classes(column.name, np.repeat(numbers, counts)) else None
    if not counts.min() / 5 < marked.sum() < 3 * counts.sum():  # −1, 0 and 1 may well be three classes
        column.warn("has a class -1. If that marks rows without a class, set data.missing=[-1], and otherwise []")
    return None


def labelled(column: Column, gaps: Collection[str], holds_lists: bool) -> np.ndarray:
    """Which rows have a target. Among classes, only `gaps` are none."""
    with warnings.catch_warnings(action="ignore"):  # `fit` looks again, without the other rows
        if not holds_lists and column.kind() == "number":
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
    if len(columns) == 1 and task == "multi_label":
        return Target(names, labels=_label_lists.fit(first))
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
        return Target(names, names if (values.sum(1) == 1).all() and task != "multi_label" else [])
    if task in ("classification", "multi_label"):
        raise ValueError(
            "several targets are classes or labels only if they all hold 0 and 1. Name one in data.target."
        )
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
