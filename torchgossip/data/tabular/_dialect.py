"""What the first lines of a text file tell about how its table is written."""

import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torchgossip.data.tabular import _layout, _spelling
from torchgossip.data.tabular._options import Options
from torchgossip.data.tabular._sheet import Request, usual_mark

_TOP_ROWS = 1000


@dataclass(frozen=True)
class Dialect:
    separator: str
    padded: bool  # with a space after it
    skipped: int  # lines, down to the header
    names: list[str]
    usual: str | None  # the decimal mark, if it is evident
    decimal: str  # the mark for pandas
    numbers: set[int]  # the columns that pandas reads as we would
    codes: set[int]  # those that it might take for numbers, and must not
    gaps: frozenset[str]  # as they are spelt among numbers


def detect(lines: list[str], request: Request, options: Options) -> Dialect:
    separator = options.separator or _separator(lines, request.wanted)
    rows, ends = _rows(lines, separator, _TOP_ROWS)
    header = _layout.header_row(rows, request.wanted, options.header)
    body, skipped = rows[header + 1 :], ends[header] if header >= 0 else 0
    names = _names(rows[header] if header >= 0 else None, body, skipped)

    columns = [[row[i] for row in body if i < len(row)] for i in range(len(names))]
    usual = options.decimal or usual_mark(columns)
    mark = "," if usual == "," != separator else "."
    sure = usual == mark or (usual is None and separator != ";")
    as_text = {_layout.find(name, names) for name in request.as_text}
    numbers = {i for i, cells in enumerate(columns) if names[i] not in as_text and _is_plain(cells, mark, sure)}
    codes = {i for i, cells in enumerate(columns) if i not in numbers and not any(map(_spelling.is_word, cells))}
    padded = any(f"{separator} " in line for line in lines)
    gaps = frozenset(cell for i in numbers for cell in {*columns[i]} if cell.lower() in _spelling.GAPS)
    return Dialect(separator, padded, skipped, names, usual, mark, numbers, codes, gaps)


def _names(header: list[str] | None, body: _layout.Grid, skipped: int) -> list[str]:
    """One for each cell of the longest row."""
    width = max(map(len, body), default=0)
    if header is None:
        return [str(i + 1) for i in range(width)]
    if header[:1] == ["#"] and len(header) == width + 1:
        header = header[1:]  # as np.savetxt writes it
    filled = [row for row in body if any(row)]
    shifted = all(len(row) == len(header) + 1 for row in filled) and any(row[-1] for row in filled)
    if shifted and _are_row_names([row[0] for row in filled]):
        return ["", *header]
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    for number, row in enumerate(body, skipped + 1):
        if any(row[len(header) :]):
            raise too_long(number)
    if short := [number for number, row in enumerate(body, skipped + 1) if 1 < len(row) < named and any(row)]:
        warnings.warn(f"Row {short[0]} has fewer cells than the header. Its last columns count as gaps.", stacklevel=2)
    return header + [""] * (width - len(header))


def _are_row_names(cells: list[str]) -> bool:
    """As R writes them, with no cell in the header."""
    numbers = [int(cell) for cell in cells if cell.lstrip("-").isdecimal()]
    return len({*cells}) == len(cells) > 2 and numbers == sorted(numbers)


def too_long(row: int) -> ValueError:
    return ValueError(
        f"row {row} has more cells than the header. Put quotes around cells that hold the separator, "
        "or set data.separator or data.header."
    )


def _is_plain(cells: Sequence[str], mark: str, sure: bool) -> bool:
    """Whether pandas would read these cells as we do. Unless `sure`, 1.234 may be a thousand."""
    pattern = re.compile(rf"[+-]?(?!0\d)(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    in_doubt = not sure and _spelling.decimal_marks(cells) == ".,"
    filled = [cell for cell in cells if cell.lower() not in _spelling.GAPS]
    return bool(filled) and not in_doubt and all(map(pattern.fullmatch, filled))


def _separator(lines: list[str], wanted: Sequence[str]) -> str:
    """The one that brings out the wanted names, and then rows of one length."""
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's
        return hint[1]

    def merit(separator: str) -> tuple[bool, bool, float]:
        rows, _ = _rows(lines, separator, _layout.HEADER_ROWS + 50)
        widths = Counter(len(row) for row in rows if any(row))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        header = _layout.named_row(rows, wanted)
        fits = header is not None and (len(rows[header]) > 1 or len(wanted) == 1) and abs(len(rows[header]) - width) < 2
        return fits and (width > 1 or separator == ";"), separator != " " and width > 1, count / (widths.total() or 1)

    return max(",\t;| ", key=merit)


def _rows(lines: list[str], separator: str, most: int) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    source = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, most):
            rows.append([_spelling.text(cell) for cell in row])
            ends.append(reader.line_num)
    except csv.Error:  # a very long cell, which pandas can take
        pass
    return rows, ends
