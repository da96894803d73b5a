"""A target whose cells each list several labels: `["a", "b"]`, `a,b`, `a;b` or `a|b`."""

import json
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _nested
from torchgossip.data.tabular._column import Column
from torchgossip.files import spelling

_PROBED = 2000  # distinct cells
_MARKS = "|;,"
_NUMBERED = re.compile(r"(0|[1-9]\d{0,2})(,(0|[1-9]\d?))*")
_CHOICE = "Set data.task=multi_label if they are, and otherwise data.task={}."


def as_text(cells: pd.Series) -> pd.Series:
    """Lists spelt out, as a CSV file would hold them."""

    def spelt(cell: Any) -> Any:
        if not _nested.is_list(cell):
            return cell
        return json.dumps([spelling.text(label) for label in cell], ensure_ascii=False)

    return cells.map(spelt).astype(object)


def may_be_numbered(cells: Sequence[str]) -> bool:
    """Whether cells such as 1,2 could be lists of label numbers, and need not be numbers with a decimal comma."""
    filled = {cell for cell in cells if cell.lower() not in spelling.GAPS}
    lists = [[int(part) for part in cell.split(",")] for cell in filled if "," in cell and _NUMBERED.fullmatch(cell)]
    if not lists or not all(map(_NUMBERED.fullmatch, filled)) or any(len({*each}) < len(each) for each in lists):
        return False
    are_sorted = all(each == sorted(each) for each in lists)
    return are_sorted or any(len(each) > 2 for each in lists) or all(str(each[1]) in filled for each in lists)


def are_held_by(column: Column, may_ask: bool) -> bool:
    """Whether its cells are evidently lists. In doubt it warns, or with `may_ask` refuses, where they are numbers."""
    if column.cells.dtype.kind != "O":
        return False
    cells = [cell for cell in column.texts[1][:_PROBED] if cell.lower() not in spelling.GAPS]
    if 2 * sum(_nested.is_list(_nested.parsed(cell)) for cell in cells) > len(cells):
        return True
    mark = _mark(cells)
    if mark is None:
        return False
    example = next(cell for cell in cells if mark in cell)
    doubt = f"target {column.name!r} has cells such as {example[:40]!r}, which may be lists of labels. {_CHOICE}"
    if may_be_numbered(cells):
        if any(cell.count(",") > 1 for cell in cells):
            return True
        if may_ask:
            raise ValueError(f"the {doubt}".format("regression"))
        warnings.warn(f"The {doubt}".format("regression"), stacklevel=2)
        return False
    if 2 * sum(map(spelling.is_number, cells)) > len(cells):
        return False
    lists = [_split(cell, mark) for cell in cells]
    if _are_freely_combined(lists):
        return True
    uses = Counter(label for labels in lists for label in labels)
    if any(uses[label] > 1 for labels in lists if len(labels) > 1 for label in labels):
        warnings.warn(f"The {doubt}".format("classification"), stacklevel=2)
    return False


def _are_freely_combined(lists: list[list[str]]) -> bool:
    """In "Cancer, lung" and "Cancer, skin", each part keeps its place. A label also stands alone, or elsewhere."""
    places = defaultdict(set)
    for labels in lists:
        for i, label in enumerate(labels):
            places[label].add((i == 0, i == len(labels) - 1))
    combined = [label for labels in lists if len(labels) > 1 for label in labels]
    return 3 * sum(len(places[label]) > 1 for label in combined) > 2 * len(combined)


def _mark(cells: Sequence[str]) -> str | None:
    counts = {mark: sum(mark in cell for cell in cells) for mark in _MARKS}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _split(cell: str, mark: str) -> list[str]:
    value = _nested.parsed(cell)
    if isinstance(value, str):
        is_wrapped = value[:1] + value[-1:] in ("[]", "()", "{}")
        value = [part.strip().strip("'\"") for part in value[1:-1].split(mark)] if is_wrapped else value.split(mark)
    return [label for label in map(spelling.text, value) if label]


def _lists(column: Column, known: Sequence[str] = ()) -> list[list[str]]:
    """For each distinct cell. Without any other mark, spaces part the labels."""
    cells = column.texts[1]
    mark = _mark([cell for cell in cells if cell not in known]) or " "
    return [[cell] if cell in known else _split(cell, mark) for cell in cells]


def _are_ticks(lists: list[list[str]]) -> bool:
    """As in [0, 1, 1]: a yes or no at each label's position."""
    are_binary = all({*labels} <= {"0", "1", "True", "False"} for labels in lists)
    return are_binary and len({*map(len, lists)}) == 1 and len(lists[0]) > 1


def _positions(lists: list[list[str]]) -> list[list[str]]:
    return [[str(i) for i, tick in enumerate(ticks) if tick in ("1", "True")] for ticks in lists]


def fit(column: Column) -> list[Any]:
    """The labels, in sorted order."""
    lists = _lists(column)
    if _are_ticks(lists):
        return list(range(len(lists[0])))
    names = {label for labels in lists for label in labels}
    repeats = sum(len({*labels}) < len(labels) for labels in lists)
    if 4 * repeats > len(lists) or all(spelling.is_number(name) for name in names) != all(map(_is_whole, names)):
        raise ValueError(
            f"the target {column.name!r} holds sequences or quantities such as {column.texts[1][0][:40]!r}, and no "
            "sets of labels. Give each quantity a column, and name those in data.target."
        )
    if len(names) < 2:
        raise ValueError(f"the target {column.name!r} lists fewer than two labels. Name another column in data.target.")
    for twins in spelling.twins(sorted(names))[:1]:
        column.warn(
            f"lists both {twins[0]!r} and {twins[1]!r}, which are kept apart. If they are one, spell it one way"
        )
    return sorted(map(int, names)) if all(map(_is_whole, names)) else sorted(names, key=lambda n: (n.casefold(), n))


def _is_whole(name: str) -> bool:
    return bool(re.fullmatch(r"-?\d+", name))


def read(column: Column, labels: list[Any]) -> np.ndarray:
    """A row of zeros and ones for each cell."""
    numbers = {str(label): i for i, label in enumerate(labels)}
    lists = _lists(column, list(numbers))
    ticks = np.zeros((len(lists), len(labels)), np.int64)
    if _are_ticks(lists) and len(lists[0]) == len(labels):
        lists = _positions(lists)
    elif _are_ticks(lists) and len(lists[0]) > 2:
        raise ValueError(f"its target ticks {len(lists[0])} labels, and the encoder has {len(labels)}. Correct it.")
    for row, listed in enumerate(lists):
        for label in listed:
            number = numbers.get(label, numbers.get(str(int(label))) if _is_whole(label) else None)
            if number is None:
                raise ValueError(
                    f"its target lists {label!r}, which the encoder does not know. Correct those rows, or train on "
                    "rows with every label."
                )
            ticks[row, number] = 1
    return ticks[column.texts[0]]
