"""The table of logged rounds, in a checkpoint and as CSV. NaN stands for "not measured"."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgossip.support import damage

Row = dict[str, float]

TIME = "time"  # the column with the seconds since 1970 at which a round was logged


def pack(columns: list[str], rows: list[Row]) -> dict[str, Any]:
    values = [[row.get(column, math.nan) for column in columns] for row in rows]
    return {"columns": columns, "values": torch.tensor(values, dtype=torch.float64).reshape(-1, len(columns))}


def unpack(packed: dict[str, Any]) -> list[Row]:
    rows = (dict(zip(packed["columns"], values, strict=True)) for values in packed["values"].tolist())
    return [row | {"round": int(row["round"])} for row in rows]


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def read_csv(path: Path) -> list[Row]:
    """A last line that a crash cut short is left out."""
    with damage.reading(path):
        text = path.read_text(encoding="utf-8-sig")
        lines = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
        rows = [{column: float(value or "nan") for column, value in line.items()} for line in lines]
        return [row | {"round": int(row["round"])} for row in rows]


def are_same(first: list[Row], second: list[Row]) -> bool:
    """In the columns that both have. A run that is scored again may have others than its checkpoint."""
    columns = [column for column in first[0] if column in second[0]] if first and second else []
    one, other = ([[row.get(column, math.nan) for column in columns] for row in rows] for rows in (first, second))
    return np.array_equal(one, other, equal_nan=True)


def cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value  # a spreadsheet would run it as a formula
    return value
