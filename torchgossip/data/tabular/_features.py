"""What becomes of a column: one standardised feature, or one feature for each category."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchgossip.data import splitting
from torchgossip.data.tabular import _dates
from torchgossip.data.tabular._column import Column
from torchgossip.files import edition, spelling

_CACHED_ROWS = 2**16
_MOST_CATEGORIES = 100
_FEW = 20  # rows or values from which nothing can be told about ids
_MOST_AGES = 150  # a sorted column with more whole numbers in a row counts something
_ID = re.compile(r"(?i:(^|[\W_])(u?u?id|key|index)$|^id[\W_])|[a-z]I[dD]$")
_SERIAL = re.compile(r"(id|no\.?|nr\.?|num|number|code)$", re.IGNORECASE)
_SUBJECT = re.compile(r"(patient|subject|participant|customer|case|record|row)$", re.IGNORECASE)


@dataclass(frozen=True)
class Scaled:
    """`(value − mean) / scale` within ±`clip`. `kind` is number, lenient or date.

    A gap takes the mean, unless it stands for the value `gap`. `last_year` ends the century of two-digit years.
    """

    name: str
    kind: str
    mean: float
    scale: float
    clip: float | None
    day_first: bool | None
    gap: float | None = None
    last_year: int | None = None

    @classmethod
    def fit(cls, column: Column, kind: str, present: np.ndarray, rows: int, clip: float | None) -> "Scaled":
        """From the values that are `present` in the training part's `rows`."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean = present.mean()
            centred = present - mean
            scale = np.sqrt(np.einsum("i,i", centred, centred) / rows)
        if not np.isfinite(scale):
            raise ValueError(
                f"column {column.name!r} holds numbers too large to standardise. Name them in data.missing."
            )
        return cls(column.name, kind, float(mean), float(scale) or 1.0, clip, column.day_first)

    @property
    def features(self) -> list[str]:
        return [self.name]

    def read(self, column: Column) -> np.ndarray:
        return _values(column, self.kind, self.gap, self.last_year)

    def standardised(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """With how many were clipped."""
        result = np.empty(len(values), np.float32)
        with np.errstate(over="ignore"):
            for part in (slice(start, start + _CACHED_ROWS) for start in range(0, len(values), _CACHED_ROWS)):
                np.divide(values[part] - self.mean, self.scale, out=result[part], casting="same_kind")
        np.copyto(result, 0, where=np.isnan(result))
        if self.clip is None or -self.clip <= result.min(initial=0) <= result.max(initial=0) <= self.clip:
            return result, 0
        return result.clip(-self.clip, self.clip), int(np.count_nonzero(np.abs(result) > self.clip))


@dataclass(frozen=True)
class OneHot:
    """A gap is a category, if training had one. Any other value sets none of the features."""

    name: str
    categories: list[str]
    complete: bool  # or the rarest were left out

    @classmethod
    def fit(cls, name: str, texts: np.ndarray, counts: np.ndarray, most: int | None) -> "OneHot":
        """From how often training has each text."""
        seen = sorted(np.flatnonzero(counts), key=lambda i: (-counts[i], order(texts[i])))
        return cls(name, sorted(texts[seen[:most]], key=order), len(seen[:most]) == len(seen))

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories]

    def positions(self, texts: np.ndarray) -> np.ndarray:
        """Each text's feature, or −1. Another spelling counts as its category, and any kind of gap as another."""
        found = pd.Index(self.categories).get_indexer(texts)
        keys = [_key(category) for category in self.categories]
        spelt = {key: i for i, key in enumerate(keys) if key == "" or keys.count(key) == 1} if self.complete else {}
        if spelt:
            found[found < 0] = [spelt.get(_key(text), -1) for text in texts[found < 0]]
        return found


Feature = Scaled | OneHot
Encoded = tuple[Feature, np.ndarray]  # with every row's standardised value, or the position of its category


def order(text: str) -> tuple[bool, str, str]:
    """Gaps come last, so that how they are spelt changes no position."""
    return text.lower() in spelling.GAPS, text.casefold().removeprefix("# "), text


def fit(
    column: Column, train: np.ndarray, kind: str | None, clip: float | None, targets: np.ndarray | None
) -> tuple[Encoded | None, str]:
    """The encoded column and a remark for the banner, or None and why it is left out.

    `train` is a mask of the rows, and `kind` the user's choice, if any.
    """
    found = kind or column.kind()
    if found == "category":
        return _fit_categories(column, train, chosen=kind is not None)
    values, gap = _values(column, found), None
    gaps = np.isnan(values)
    known, rows = values.compress(train & ~gaps), int(np.count_nonzero(train))
    if len(known) == 0:
        column.warn("has no value to train on, so it is left out")
        return None, "empty"
    if known.min() == known.max():
        if len(known) == rows or edition.is_first():
            return None, "constant"
        gap = 0.0 if known[0] else 1.0  # a tick box
        values = np.where(gaps, gap, values)
        known = values.compress(train)
    if found == "number" and _gives_away(column.name, values, targets):
        column.warn(
            "numbers the rows in the order of the target, and would give it away, so it is left out. "
            "Name it in data.drop, or in data.numeric if it is a measurement"
        )
        return None, "a row number"
    if found == "number" and not gaps.any() and _is_id(column.name, known):
        column.warn(
            "looks like an id, from which a model learns nothing of use. "
            "Name it in data.drop, or in data.numeric if it is a measurement"
        )
    last_year = _dates.century_around(values) if found == "date" else None
    feature = replace(Scaled.fit(column, found, known, rows, clip), gap=gap, last_year=last_year)
    standardised, clipped = feature.standardised(values)
    counts = {"filled" if gap is None else "unticked": np.count_nonzero(gaps), "clipped": clipped}
    return (feature, standardised), ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)


def _values(column: Column, kind: str, gap: float | None = None, last_year: int | None = None) -> np.ndarray:
    values = column.days(last_year) if kind == "date" else column.numbers(lenient=kind == "lenient")
    return values if gap is None else np.where(np.isnan(values), gap, values)


def _fit_categories(column: Column, train: np.ndarray, chosen: bool) -> tuple[Encoded | None, str]:
    codes, texts = column.texts
    counts = np.bincount(codes.compress(train), minlength=len(texts))
    distinct, filled = np.count_nonzero(counts), counts[texts != ""].sum()
    if distinct == 1:
        return None, "constant"
    if not chosen and ((distinct > _FEW and 2 * distinct > filled) or distinct == counts.sum() > _FEW // 2):
        warnings.warn(
            f"Column {column.name!r} looks like an id or free text ({distinct:,} values in {filled:,} rows), so it is "
            "left out. Name it in data.drop, in data.categorical or data.numeric to keep it, or in data.text to "
            "fine-tune a language model on it.",
            stacklevel=2,
        )
        return None, "an id"
    feature = OneHot.fit(column.name, texts, counts, None if chosen else _MOST_CATEGORIES)
    if not feature.complete:
        warnings.warn(
            f"Column {column.name!r} has {distinct:,} values, and only the {_MOST_CATEGORIES} commonest get a feature. "
            "Name it in data.drop if it is an id, or in data.categorical to keep them all.",
            stacklevel=2,
        )
    column.warn_of_twins()
    remark = f"{distinct:,}" if feature.complete else f"{_MOST_CATEGORIES} of {distinct:,}"
    return (feature, feature.positions(texts).astype(np.int32).take(codes)), remark


def _is_id(name: str, values: np.ndarray) -> bool:
    """Whole numbers under an id's name, or that never repeat and are serial in their name, order or range."""
    top = values[:10_000]
    if len(top) < _FEW or (top % 1).any():
        return False
    distinct = len(np.unique(top))
    serial = _SERIAL.search(name) or (np.diff(top) > 0).all() or np.ptp(values) < 2 * len(values)
    return bool((_ID.search(name) and distinct >= _FEW) or (distinct == len(top) and serial))


def _gives_away(name: str, values: np.ndarray, targets: np.ndarray | None) -> bool:
    """Whether it is an id or a counter, along which the target changes far less often than by chance."""
    top = values[:10_000][~np.isnan(values[:10_000])]
    if edition.is_first() or len(top) < _FEW // 2 or (top != top.round()).any():
        return False
    steps, distinct = np.diff(top), len(np.unique(top))
    is_unique, is_sorted = distinct == len(top), (steps >= 0).all() or (steps <= 0).all()
    restarts = not is_unique and np.mean(steps == 1) > 0.8  # at each site, but so do the hours of a day
    is_named = any(kind.search(name) for kind in (_ID, _SERIAL, _SUBJECT)) and distinct >= _FEW // 2
    is_dense = np.ptp(top) < 2 * len(values) if is_unique else np.isin(steps, (0, 1)).all() and distinct > _MOST_AGES
    is_serial = is_dense or (is_named and (is_unique or is_sorted or restarts))
    if not (is_serial or (is_unique and is_sorted)):
        return False
    labels = splitting.strata(targets, len(values))
    labels = labels if restarts else labels[np.argsort(values, kind="stable")]
    shares = np.bincount(labels) / len(labels)
    changes = np.count_nonzero(np.diff(labels)) - (np.count_nonzero(shares) - 1)
    by_chance = len(labels) * (1 - shares @ shares)
    # A table may also be sorted by a measurement that tells much. That passes unless it tells nearly all.
    return bool(by_chance > 3 and changes < by_chance * (0.5 if is_serial else 0.1))


def _key(text: str) -> str:
    return "" if text.lower() in spelling.GAPS else spelling.loose(text)
