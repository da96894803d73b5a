"""The table of logged rounds, in a checkpoint and as CSV. NaN stands for "not measured"."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

Row = dict[str, float]


def pack(columns: list[str], rows: list[Row]) -> dict[str, Any]:
    values = [[row.get(column, math.nan) for column in columns] for row in rows]
    return {"columns": columns, "values": torch.tensor(values, dtype=torch.float64).reshape(-1, len(columns))}


def unpack(packed: dict[str, Any]) -> list[Row]:
    rows = (dict(zip(packed["columns"], values, strict=True)) for values in packed["values"].tolist())
    return [row | {"round": int(row["round"])} for row in rows]


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def read_csv(path: Path) -> list[Row]:
    """A last line that a crash cut short is left out."""
    text = path.read_text(encoding="utf-8-sig")
    lines = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
    return [{column: float(value or "nan") for column, value in line.items()} for line in lines]


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value  # a spreadsheet would run it as a formula
    return value
