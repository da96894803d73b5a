"""The table in a workbook: its sheet, a header of one or more rows, merged cells and formulas."""

import warnings
from collections import Counter

import pandas as pd

from torchgossip.data.tabular import _layout
from torchgossip.data.tabular._options import Options
from torchgossip.files import edition, headers, spelling, workbooks
from torchgossip.files.workbooks import Merge, Workbook
from torchgossip.support import checks


def read(book: Workbook, options: Options) -> pd.DataFrame:
    name = _sheet_name(book, options)
    cells = book.cells(name)
    merges, unsaved = ([], []) if edition.is_first() else book.marks(name)
    top = _as_text(cells.iloc[: 2 * headers.HEADER_ROWS])
    if (row := headers.header_row(top, options.wanted, options.header)) < 0:
        names, first = [str(i + 1) for i in range(cells.shape[1])], 0
    else:
        rows = _header_rows(top, row, merges)
        names, first = _names(top, rows, merges, options), rows.stop
    _check_formulas(unsaved, names, len(cells) - first, options)
    if merges := [merge for merge in merges if merge.rows.start >= first]:
        cells = workbooks.spread(cells, merges)
    cells.index += 1
    return _layout.named_columns(cells.iloc[first:].infer_objects(), names, options)


def _as_text(cells: pd.DataFrame) -> list[list[str]]:
    return [[spelling.text(cell) for cell in row] for row in cells.to_numpy(object)]


def _sheet_name(book: Workbook, options: Options) -> str:
    names = book.names
    if (chosen := options.sheet) is not None:
        if found := headers.find(str(chosen), names):
            return found
        if isinstance(chosen, int) and 1 <= chosen <= len(names):
            return names[chosen - 1]
        raise ValueError(f"it has no sheet {chosen!r}. Set data.sheet to one of {checks.some(names)}.")
    tops = {name: _as_text(book.cells(name, headers.HEADER_ROWS)) for name in names if len(names) > 1}
    rows = {name: headers.named_row(top, options.wanted) for name, top in tops.items()}
    widths = {name: sum(map(bool, tops[name][row])) for name, row in rows.items() if row is not None}
    fitting = [name for name, width in widths.items() if 2 * width > max(widths.values())]  # not a sheet of notes
    if len(fitting) > 1:
        raise ValueError(f"the sheets {checks.some(fitting)} could each be the table. Choose one with data.sheet.")
    return (fitting or sorted(names, key=lambda name: -len(tops.get(name, ()))))[0]


def _header_rows(top: list[list[str]], row: int, merges: list[Merge]) -> range:
    """The rows that merged cells tie to the one with the wanted names."""
    merges = [m for m in merges if m.rows.stop < len(top) and any(top[m.rows.start][m.columns.start :][:1])]

    def is_headed(below: int, merge: Merge) -> bool:
        """Whether the merged cell stands over names: words that no other row has, in a row without other data."""
        cells, later = top[below], top[below + 1 :]
        under = cells[merge.columns.start : merge.columns.stop]
        is_alone = not any(cell for i, cell in enumerate(cells) if top[below - 1][i] and not is_wide(below - 1, i))
        are_words = all(map(spelling.is_word, under)) and not any(map(spelling.is_number, cells))
        is_new = not any(other[i] == cells[i] for other in later for i in merge.columns if i < len(cells))
        return merge.rows.stop == below and len(under) > 1 and all(under) and (is_alone or (are_words and is_new))

    def is_wide(at: int, column: int) -> bool:
        return any(at in m.rows and column in m.columns and len(m.columns) > 1 for m in merges)

    rows, before = range(row, row + 1), None
    while rows != before:
        before, (start, stop) = rows, (rows.start, rows.stop)
        names = [cell for cell in top[stop - 1] if cell]
        for merge in merges:
            if merge.rows.start < rows.stop and merge.rows.stop > rows.start:
                start, stop = min(start, merge.rows.start), max(stop, merge.rows.stop + is_headed(rows.stop, merge))
            elif merge.rows.stop == rows.start and 1 < len(merge.columns) < len(top[row]) - 1:  # not a title
                is_lacking = any(above and not own for above, own in zip(top[merge.rows.start], top[row], strict=True))
                start = merge.rows.start if len({*names}) < len(names) or is_lacking else start
        rows = range(start, stop)
    return rows


def _names(top: list[list[str]], rows: range, merges: list[Merge], options: Options) -> list[str]:
    """A column's headings from the top down, such as "pressure high", or its last alone if a setting names that."""
    if len(rows) == 1:
        return top[rows.start]
    parts = [[top[row][i] for row in rows] for i in range(len(top[0]))]
    for merge in (merge for merge in merges if merge.rows.start in rows):
        for headings in parts[merge.columns.start : merge.columns.stop]:
            headings[merge.rows.start - rows.start] = top[merge.rows.start][merge.columns.start]
    filled = [[heading for heading in headings if heading] or [""] for headings in parts]
    last = Counter(headings[-1] for headings in filled)
    asked = options.asked([name for name, count in last.items() if count == 1])
    return [headings[-1] if headings[-1] in asked else " ".join(headings) for headings in filled]


def _check_formulas(unsaved: list[tuple[int, int]], names: list[str], rows: int, options: Options) -> None:
    used = options.used(names)
    for column, count in Counter(column for _, column in unsaved).items():
        name = "".join(names[column : column + 1])
        if name and name in used and 2 * count > rows:
            raise ValueError(workbooks.UNSAVED.format(f"column {name!r}") + ", or name the column in data.drop.")
        if name in used or not name:
            row = next(row for row, at in unsaved if at == column) + 1
            where = f"Column {repr(name) if name else column + 1}, from row {row},"
            warnings.warn(workbooks.UNSAVED.format(where) + ".", stacklevel=2)
