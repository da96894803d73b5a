"""Cells that hold lists or records, as JSON and Parquet have them, or as text in a CSV file."""

import ast
import json
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchgossip.data.tabular._options import Options

_PROBED = 100
# NumPy prints an array without commas. Quoted text is matched so that it stays as it is.
_BETWEEN = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[\d.}])(\s+(?=['"\d{-]))?""")


def is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def is_nested(cell: Any) -> bool:
    return isinstance(cell, dict) or is_list(cell)


def parsed(cell: Any) -> Any:
    """The list that a text spells out, as JSON, Python or NumPy writes it. Any other cell comes back as it is."""
    if not (isinstance(cell, str) and cell.lstrip().startswith("[") and cell.rstrip().endswith("]")):
        return cell
    for read in (_json, _python):
        try:
            return read(cell.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return cell


def _json(text: str) -> Any:
    return json.loads(text, strict=False)


def _python(text: str) -> Any:
    with_commas = _BETWEEN.sub(lambda found: f"{found[1]}," if found[2] else found[1], text)
    with warnings.catch_warnings(action="ignore"):  # of unknown escapes
        return ast.literal_eval(with_commas)


def flattened(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A column of records becomes a column for each key, such as `meta.site`, unless a setting names it whole."""
    candidates = [name for name, dtype in frame.dtypes.items() if pd.api.types.is_object_dtype(dtype)]
    for name in candidates:
        if not any(isinstance(cell, dict) for cell in frame[name].iloc[:_PROBED]) or options.asked([name]):
            continue
        if all(isinstance(cell, dict) for cell in frame[name].dropna()):
            records = [cell if isinstance(cell, dict) else {} for cell in frame[name]]
            inner = pd.DataFrame(records, frame.index).add_prefix(f"{name}.")
            if frame.columns.intersection(inner.columns).empty:
                frame = pd.concat([frame.drop(columns=name), flattened(inner, options)], axis=1)
    return frame
