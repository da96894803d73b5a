"""What stands between the cells of a text file, and the rows that it makes."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from torchgossip.files import edition, headers, quoting, spelling

USUAL = ",\t;| "
NONE = "\x1f"  # no text holds it, so each line is one cell
HINT = re.compile(r'"?sep=(.?)"?\s*')  # Excel's first line
_LONGEST = 2**31 - 1  # of a cell


def by_names(lines: list[str], wanted: Sequence[str]) -> str:
    """The one that brings out the wanted names, and then rows of one length."""

    def merit(separator: str) -> tuple[bool, bool, float]:
        rows, width, share = _shape(lines, separator)
        header = headers.named_row(rows, wanted)
        fits = header is not None and (len(rows[header]) > 1 or len(wanted) == 1) and abs(len(rows[header]) - width) < 2
        return fits and (width > 1 or separator == ";"), separator != " " and width > 1, share

    return hinted(lines) or max(USUAL, key=merit)


def by_widths(lines: list[str], fewest: int) -> str:
    """For a table without names: the one that makes rows of one length. Commas and spaces may be within the cells."""

    def merit(separator: str) -> tuple[bool, bool, bool, float]:
        _, width, share = _shape(lines, separator)
        return width >= max(fewest, 2), share > 0.9, separator not in ", ", share

    return hinted(lines) or max(USUAL, key=merit)


def hinted(lines: list[str]) -> str | None:
    return hint[1] if lines and (hint := HINT.fullmatch(lines[0])) else None


def _shape(lines: list[str], separator: str) -> tuple[list[list[str]], int, float]:
    """The first rows, their commonest length, and the share that has it."""
    rows, _ = split(lines, separator, headers.HEADER_ROWS + 50)
    widths = Counter(len(row) for row in rows if any(row))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return rows, width, count / (widths.total() or 1)


def by_votes(lines: list[str], ragged: bool) -> str:
    """The one that most lines hold. With `ragged`, lines may well hold one cell, and so no separator."""
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip() for line in lines]
    voters = [line for line in unquoted if re.search(r"[\s;,|]", line)]
    votes = {mark: sum(mark in line for line in voters) for mark in "\t;,|"}
    return next((mark for mark, vote in votes.items() if vote and (ragged or 2 * vote >= len(voters))), " ")


def split(
    lines: list[str],
    separator: str,
    most: int | None = None,
    spell: Callable[[str], str] = spelling.text,
    style: dict[str, Any] = quoting.DOUBLED,
) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    source = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, **style)
    rows, ends = [], []
    limit = csv.field_size_limit(_LONGEST if edition.since(3) else csv.field_size_limit())
    try:
        for row in itertools.islice(reader, most):
            rows.append([spell(cell) for cell in row])
            ends.append(reader.line_num)
    except csv.Error:  # a very long cell, which pandas can take
        pass
    finally:
        csv.field_size_limit(limit)
    return rows, ends
