"""Finding the table in a sheet: its header, its columns by name, and the rows that are no data."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from torchgossip.data.tabular import _spelling
from torchgossip.support import checks

Grid = Sequence[Sequence[str]]

HEADER_ROWS = 100  # how far down the header is sought
UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)*|__index_level_\d+__")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.IGNORECASE)


def find(name: str, names: Collection[str]) -> str | None:
    """The column of that name, or else the only one that differs just in case and spacing."""
    name = _spelling.text(name)
    close = [name] if name in names else [other for other in names if _spelling.loose(other) == _spelling.loose(name)]
    return close[0] if len(close) == 1 else None


def require(name: str, names: Sequence[str], setting: str) -> str:
    if (found := find(name, names)) is not None:
        return found
    hint = checks.suggestion(name, names) or (
        " If those are not its names, set data.header to the row that has them (0 for none), or data.separator."
    )
    shown = checks.some((other[:30] for other in names), 12)
    raise ValueError(f"it has no column {name!r} ({setting}). Its columns are {shown}.{hint}")


def named_row(rows: Grid, wanted: Sequence[str]) -> int | None:
    """The row that names the most of the wanted columns, and among those the fullest."""
    keys = {_spelling.loose(_spelling.text(name)) for name in wanted}
    best, found = (0, 0), None
    for i, row in enumerate(rows[:HEADER_ROWS]):
        named = [j for j, cell in enumerate(row) if cell and _spelling.loose(cell) in keys]
        # A value recurs in its column, and a name does not, unless the whole header does.
        named = [
            j for j in named if all(other[j : j + 1] != row[j : j + 1] or other == row for other in rows[: i + 50])
        ]
        if named and (score := (len(named), _filled(row))) > best and not _is_data(row):
            best, found = score, i
    return found


def header_row(rows: Grid, wanted: Sequence[str], header: int | None) -> int:
    """Its index, or −1 for none. Where no row has the wanted names, the likeliest, for the message to quote."""
    if not any(map(any, rows)):
        raise ValueError("it is empty. Save the table again.")
    if header is not None:
        if header > len(rows):
            raise ValueError(f"it has no row {header} near its top. Lower data.header.")
        return header - 1
    if (found := named_row(rows, wanted)) is not None:
        return found
    usual = Counter(filter(None, map(_filled, rows))).most_common(1)[0][0]
    return next(i for i, row in enumerate(rows) if _filled(row) >= usual - (usual > 2))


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
    columns = [[_spelling.text(cell) for cell in top[name]] for name in top.columns]
    first = [
        cells[0] for cells in columns if any(map(_is_number, cells[1:])) and not any(map(_spelling.is_word, cells[1:]))
    ]
    return not any(map(_is_number, first)) and sum(map(_spelling.is_word, first)) > 1


def _footer(frame: pd.DataFrame, i: int) -> str | None:
    cells = {name: cell for name in frame.columns if (cell := _spelling.text(frame[name].iloc[i]))}
    name, first = next(iter(cells.items()), ("", ""))
    is_note = len(cells) == 1 and name == frame.columns[0] and frame.shape[1] > 2 and _spelling.is_word(first)
    is_total = _TOTAL.fullmatch(first) and sum(map(_spelling.is_word, cells.values())) == 1
    if (is_note or is_total) and frame[name].isin([frame[name].iloc[i]]).sum() == 1:
        return repr(first[:30])
    return None


def _is_data(row: Sequence[str]) -> bool:
    """Names may be whole numbers, such as years, but are seldom fractions, and never repeat."""
    numbers = [cell for cell in row if _is_number(cell)]
    return 2 * len(numbers) > _filled(row) and (
        len({*numbers}) < len(numbers) or (len(numbers) == _filled(row) and not all(map(str.isdecimal, numbers)))
    )


def _is_number(cell: str) -> bool:
    return cell.lower() not in _spelling.GAPS and not _spelling.is_word(cell)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _blank(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind != "O":
        return cells.isna().to_numpy()
    return cells.isna().to_numpy() | np.array([isinstance(cell, str) and not cell.strip() for cell in cells], bool)
