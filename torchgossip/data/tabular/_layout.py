"""Finding the table in a sheet: its named columns, and the rows that are no data."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _dates
from torchgossip.data.tabular._options import Options
from torchgossip.files import headers, spelling
from torchgossip.support import checks

UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)*|__index_level_\d+__")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.IGNORECASE)


def require(name: str, names: Sequence[str], setting: str) -> str:
    if (found := headers.find(name, names)) is not None:
        return found
    hint = "" if name.isdecimal() else checks.suggestion(name, names)
    hint = hint or (
        " If those are not its names, set data.header to the row that has them (0 for none), or data.separator."
    )
    if len(names) == 1 and setting == "data.text":
        hint += " If each line is one text, set data.header=0 data.text=1."
    shown = checks.some((other[:30] for other in names), 12)
    raise ValueError(f"it has no column {name!r} ({setting}). Its columns are {shown}.{hint}")


def named_columns(frame: pd.DataFrame, names: Sequence[str], options: Options) -> pd.DataFrame:
    """Without the columns that have no name, such as the index that pandas and R save. Unused ones may share a name."""
    named = [i for i, name in enumerate(names) if not UNNAMED.fullmatch(name)]
    for i in sorted({*range(len(names))} - {*named}) if options.takes_all else ():
        cells = frame.iloc[:, i]
        is_index = i < min(named, default=0) and (names[i] or cells.dtype.kind in "iuf" or cells.dropna().is_unique)
        if not is_index and not _blank(cells).all():
            warnings.warn(f"Column {i + 1} has no name, so it is left out. Name it in the header.", stacklevel=2)
    counts = Counter(names[i] for i in named)
    for name in sorted(options.used(counts)) if len(counts) < len(named) else ():
        if counts[name] > 1:
            raise ValueError(
                f"{counts[name]} columns are named {name!r}. Rename them, or set data.header if that row has no names."
            )
    kept = sorted({names[i]: i for i in reversed(named)}.values())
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


def remarks(frame: pd.DataFrame, notes: bool = True) -> dict[int, str]:
    """The rows that are no samples: one of units, repeats of the header, and totals or `notes` at the foot."""
    if len(frame) < 3 or frame.shape[1] < 2:
        return {}
    found = dict.fromkeys(_repeated_headers(frame), "the header again")
    if _is_units(frame.iloc[:20]):
        found[frame.index[0]] = "units"
    for i in range(len(frame) - 1, max(len(frame) - 10, 1), -1):
        if (remark := _footer(frame, i, notes)) is None:
            break
        found[frame.index[i]] = remark
    return found


def worded_remarks(frame: pd.DataFrame, name: str, target: Sequence[str]) -> list[int]:
    """The rows that training would leave out, of those with a word in that column."""
    rows = {*remarks(without_blank_rows(frame))}
    for found in filter(None, (headers.find(each, frame.columns) for each in target)):
        if 2 * (unlabelled := _blank(frame[found])).sum() < len(frame):
            rows |= {*frame.index[unlabelled]}
    cells = {row: spelling.text(frame.at[row, name]) for row in sorted(rows)}
    return [row for row, cell in cells.items() if spelling.is_word(cell) and not _dates.looks_like_date(cell)]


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


def _footer(frame: pd.DataFrame, i: int, notes: bool) -> str | None:
    cells = {name: cell for name in frame.columns if (cell := spelling.text(frame[name].iloc[i]))}
    name, first = next(iter(cells.items()), ("", ""))
    is_note = len(cells) == 1 and name == frame.columns[0] and frame.shape[1] > 2 and spelling.is_word(first)
    is_total = _TOTAL.fullmatch(first) and sum(map(spelling.is_word, cells.values())) == 1
    if ((notes and is_note) or is_total) and frame[name].isin([frame[name].iloc[i]]).sum() == 1:
        return repr(first[:30])
    return None


def _blank(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind != "O":
        return cells.isna().to_numpy()
    return cells.isna().to_numpy() | np.array([isinstance(cell, str) and not cell.strip() for cell in cells], bool)
