"""Whether the quotation marks in a text file wrap its cells, or are ordinary characters, as in most corpora."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

# As arguments of csv.reader and of pandas.
DOUBLED: dict[str, Any] = {}
ESCAPED: dict[str, Any] = {"escapechar": "\\"}
LITERAL: dict[str, Any] = {"quoting": csv.QUOTE_NONE}

_DOUBLED_BODY = r'[^"]*+(?:""[^"]*+)*+'
_ESCAPED_BODY = r'[^"\\]*+(?:\\[\s\S][^"\\]*+)*+'
_TOP = 2**16


@dataclass
class Marks:
    """The cells that have quotation marks, counted by kind.

    Attributes:
        needed: wrapped, around a separator, a line break or a further mark.
        plain: wrapped, around none of those. `with_comma` of them hold a comma, for which Excel wraps any cell.
        opening: they start with a mark, and are not wrapped. A reader of wrapped cells would change them.
        inner: they have a mark further in, and read alike either way.
        first_opening: the line of the first such cell.
    """

    needed: int = 0
    plain: int = 0
    with_comma: int = 0
    opening: int = 0
    inner: int = 0
    first_opening: int = 0


def marks(text: str, separator: str, by_lines: bool, body: str = _DOUBLED_BODY) -> Marks:
    """With `by_lines`, two marks around what would be whole rows are taken for strays."""
    mark, found = re.escape(separator), Marks()
    start = rf'(?:(?<![^{mark}\n]")|(?<={mark} "))'
    cells = re.compile(rf'"(?:{start}(?:({body})"(?= *(?:[{mark}\n]|\Z))|()[^{mark}\n]*)|[^{mark}\n]*)')
    widths = Counter(line.count(separator) for line in text[:_TOP].split("\n") if line)
    usual = max(widths, key=widths.__getitem__, default=0)
    for cell in cells.finditer(text):
        content = cell[1]
        spans = content is not None and (separator in content or "\n" in content)
        if cell[2] is not None or (spans and by_lines and _are_rows(text, cell, separator, usual)):
            found.opening += 1
            found.first_opening = found.first_opening or text.count("\n", 0, cell.start()) + 1
        elif content is None:
            found.inner += 1
        elif spans or '"' in content or not content:
            found.needed += 1
        else:
            found.plain += 1
            found.with_comma += "," in content
    return found


def _are_rows(text: str, cell: re.Match[str], separator: str, usual: int) -> bool:
    end = text.find("\n", cell.end())
    lines = text[text.rfind("\n", 0, cell.start()) + 1 : len(text) if end < 0 else end].split("\n")
    return all(line.count(separator) == usual for line in lines if line)


def style(text: str, separator: str, by_lines: bool, has_header: bool) -> dict[str, Any]:
    """`by_lines` says that such files are often written a row to a line, without any quoting."""
    if '"' not in text:
        return DOUBLED
    found = marks(text, separator, by_lines)
    strays = found.opening + found.inner
    if strays and '\\"' in text:
        escaped = marks(text, separator, by_lines, _ESCAPED_BODY)
        if not escaped.opening + escaped.inner:
            return ESCAPED
    wraps_all = 2 * (found.needed + found.plain) > text.count("\n") or (has_header and text.startswith('"'))
    if not (found.needed or wraps_all):
        is_excels = not strays and separator == "\t" and found.with_comma == found.plain
        return LITERAL if (found.opening or by_lines) and not is_excels else DOUBLED
    if by_lines and not wraps_all and strays > 4 * found.needed:
        return LITERAL
    if found.opening:
        raise ValueError(
            f"a cell in line {found.first_opening} starts with a quotation mark, but is not quoted as others are. "
            "Mend it, or set data.quoted to false if such marks are ordinary characters, and otherwise to true."
        )
    return DOUBLED
