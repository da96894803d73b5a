"""What the first lines of a text file tell about how its table is written."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

from torchgossip.data.tabular import _label_lists, _prose
from torchgossip.data.tabular._options import Options
from torchgossip.files import edition, headers, quoting, separators, spelling

_TOP_ROWS = 1000


class Dialect:
    """`text` is as much of the file as may show its quoting, and `lines` are its first."""

    def __init__(self, lines: list[str], text: str, options: Options, is_named_csv: bool) -> None:
        self.separator = separator = options.separator or _separator(lines, options, is_named_csv)
        self.style = _style(text, separator, options, is_named_csv)
        rows, ends = separators.split(lines, separator, _TOP_ROWS, style=self.style)
        if options.has_prose() and ends[-1:] == [len(lines)] and sum(map(len, lines)) < len(text):
            rows, ends = rows[:-1] or rows, ends[:-1] or ends  # it may be cut within a text
        header = headers.header_row(rows, options.wanted, options.header)
        self.padded = any(f"{separator} " in line for line in lines)
        if options.has_prose():  # the texts hold such pairs too, and may start with spaces of their own
            telling_lines = [lines[ends[header] - 1]] if header >= 0 else [line for line in lines if separator in line]
            marks = "".join(telling_lines)
            self.padded = marks.count(separator) == marks.count(f"{separator} ") > 0
        if options.has_prose() and header < 0:
            _require_one_width(rows, ends)
        self.skipped = ends[header] if header >= 0 else 0  # lines, down to the header
        self.names = names = _names(rows[header] if header >= 0 else None, rows[header + 1 :], self.skipped)

        columns = {i: [row[i] for row in rows[header + 1 :] if i < len(row)] for i in range(len(names))}
        telling = options.telling(names)
        self.usual = usual = options.decimal or spelling.usual_mark(columns[i] for i in columns if names[i] in telling)
        self.decimal = mark = "," if usual == "," != separator else "."  # for pandas; `usual` is the evident one
        sure = usual == mark or (usual is None and separator != ";")
        as_text = {headers.find(name, names) for name in options.as_text}
        if edition.since(3) and len(options.targets) == 1:
            target = headers.find(options.targets[0], names)
            as_text |= {names[i] for i in columns if names[i] == target and _label_lists.may_be_numbered(columns[i])}
        # The columns that pandas reads as we would, and those that it might take for numbers and must not.
        self.numbers = {i for i, cells in columns.items() if names[i] not in as_text and _is_plain(cells, mark, sure)}
        self.codes = {i for i in columns.keys() - self.numbers if not any(map(spelling.is_word, columns[i]))}
        if options.has_prose():
            self.codes |= {i for i in columns if names[i] in {headers.find(name, names) for name in options.prose}}
        self.gaps = frozenset(cell for i in self.numbers for cell in {*columns[i]} if cell.lower() in spelling.GAPS)

        # Where each row gets an answer, the rows are those that pandas finds: `,,` is one, and an empty line is none.
        self.skips_empty_lines = options.lines_up and len(names) > 1
        body = "".join(lines[self.skipped : ends[-1]]).rstrip()
        if self.skips_empty_lines and "\n\n" in f"\n{body}" and [] in rows[header + 1 :]:
            warnings.warn("The table has empty lines. They are no rows, and get no answer.", stacklevel=2)


def _style(text: str, separator: str, options: Options, is_named_csv: bool) -> dict[str, Any]:
    if options.quoted is not None:
        return quoting.DOUBLED if options.quoted else quoting.LITERAL
    has_header = options.header != 0
    if options.has_prose() and separator != " ":
        is_lines = separator == separators.NONE and not has_header and not is_named_csv
        return quoting.style(text, separator, separator == "\t" or is_lines, has_header)
    if separator == "\t" and edition.since(3):
        found = quoting.marks(text, separator, by_lines=True)
        if found.opening > found.needed + found.plain:
            return quoting.LITERAL
    return quoting.DOUBLED


def _require_one_width(rows: headers.Rows, ends: list[int]) -> None:
    """Without a header to show it, a separator within a text would cut that short."""
    width = min(len(row) for row in rows if any(row))
    for row, line in zip(rows, ends, strict=True):
        if any(row[width:]):
            raise ValueError(
                f"line {line} has {len(row)} cells, and another has {width}. Put quotes around texts that hold the "
                "separator, or set data.separator, which is none if each line is one text."
            )


def _separator(lines: list[str], options: Options, is_named_csv: bool) -> str:
    if options.has_prose():
        return _prose.separator(lines, options, is_named_csv)
    if options.header == 0 and not edition.is_first():
        return separators.by_widths(lines, max((int(name) for name in options.wanted if name.isdecimal()), default=1))
    return separators.by_names(lines, options.wanted)


def _names(header: list[str] | None, body: headers.Rows, skipped: int) -> list[str]:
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
    in_doubt = not sure and spelling.decimal_marks(cells) == ".,"
    filled = [cell for cell in cells if cell.lower() not in spelling.GAPS]
    return bool(filled) and not in_doubt and all(map(pattern.fullmatch, filled))
