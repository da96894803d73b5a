"""Finding the table in a sheet: its named columns, and the rows that are no data."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgossip.files import headers, spelling
from torchgossip.support import checks

UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)*|__index_level_\d+__")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.IGNORECASE)


def require(name: str, names: Sequence[str], setting: str) -> str:
    if (found := headers.find(name, names)) is not None:
        return found
    hint = checks.suggestion(name, names) or (
        " If those are not its names, set data.header to the row that has them (0 for none), or data.separator."
    )
    shown = checks.some((other[:30] for other in names), 12)
    raise ValueError(f"it has no column {name!r} ({setting}). Its columns are {shown}.{hint}")


def named_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Without the columns that have no name, such as the index that pandas and R save."""
    kept = [i for i, name in enumerate(names) if not UNNAMED.fullmatch(name)]
    for i in sorted({*range(len(names))} - {*kept}):
        cells = frame.iloc[:, i]
        is_index = i < min(kept, default=0) and (names[i] or cells.dtype.kind in "iuf" or cells.dropna().is_unique)
        if not is_index and not _blank(cells).all():
            warnings.warn(f"Column {i + 1} has no name, so it is left out. Name it in the header.", stacklevel=2)
    for name, count in Counter(names[i] for i in kept).items():
        if count > 1:
            raise ValueError(
                f"{count} columns are named {name!r}. Rename them, or set data.header if that row has no names."
            )
    frame = frame.iloc[:, kept] if len(kept) < len(names) else frame.copy(deep=False)
    frame.columns = [names[i] for i in kept]
    return frame


def without_blank_rows(frame: pd.DataFrame) -> pd.DataFrame:
    rows = None
    for name in sorted(frame.columns, key=lambda name: frame[name].dtype.kind not in "iuf"):  # the quick ones first
        rows = np.flatnonzero(_blank(frame[name])) if rows is None else rows[_blank(frame[name].iloc[rows])]
        if len(rows) == 0:
            break
    return frame.drop(index=frame.index[rows]) if rows is not None and len(rows) else frame


def without_remarks(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a row of units, repeats of the header, and totals or notes at the foot."""
    if len(frame) < 3 or frame.shape[1] < 2:
        return frame
    remarks = dict.fromkeys(_repeated_headers(frame), "the header again")
    if _is_units(frame.iloc[:20]):
        remarks[frame.index[0]] = "units"
    for i in range(len(frame) - 1, max(len(frame) - 10, 1), -1):
        if (remark := _footer(frame, i)) is None:
            break
        remarks[frame.index[i]] = remark
    if remarks:
        rows = checks.some((f"{row} ({remark})" for row, remark in sorted(remarks.items())), 5)
        warnings.warn(f"These rows are no samples, and are left out: {rows}.", stacklevel=2)
    return frame.drop(index=list(remarks)) if remarks else frame


def _repeated_headers(frame: pd.DataFrame) -> pd.Index:
    if any(dtype.kind != "O" for dtype in frame.dtypes):
        return frame.index[:0]
    for name in frame.columns:
        frame = frame[frame[name].isin([name])]
    return frame.index


def _is_units(top: pd.DataFrame) -> bool:
    """Whether the first row has words, and no number, in the columns that go on with numbers."""
    columns = ([spelling.text(cell) for cell in top[name]] for name in top.columns)
    first = [c for c, *rest in columns if any(map(spelling.is_number, rest)) and not any(map(spelling.is_word, rest))]
    return not any(map(spelling.is_number, first)) and sum(map(spelling.is_word, first)) > 1


def _footer(frame: pd.DataFrame, i: int) -> str | None:
    cells = {name: cell for name in frame.columns if (cell := spelling.text(frame[name].iloc[i]))}
    name, first = next(iter(cells.items()), ("", ""))
    is_note = len(cells) == 1 and name == frame.columns[0] and frame.shape[1] > 2 and spelling.is_word(first)
    is_total = _TOTAL.fullmatch(first) and sum(map(spelling.is_word, cells.values())) == 1
    if (is_note or is_total) and frame[name].isin([frame[name].iloc[i]]).sum() == 1:
        return repr(first[:30])
    return None


def _blank(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind != "O":
        return cells.isna().to_numpy()
    return cells.isna().to_numpy() | np.array([isinstance(cell, str) and not cell.strip() for cell in cells], bool)
