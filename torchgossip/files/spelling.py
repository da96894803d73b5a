"""How people write names, gaps and numbers."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

# Among numbers these are gaps. Among text they stay what they are: NA is also North America.
GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing", "\\n", "?", ".", "-", "--", "–", "—"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)

_UNSEEN = str.maketrans("", "", "\0\x1a\u200b\ufeff")
_TRUTHS = {"true": "True", "false": "False"}
_ORNAMENTS = str.maketrans({"−": "-", "–": "-", "’": "'"} | dict.fromkeys("$€£¥₹"))
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{2,3}})*[{other} ']\d{{3}})(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def text(cell: Any) -> str:
    """One spelling for a cell, whichever format held it. A gap is the empty text."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str) and (cell := str(cell)) in ("None", "nan", "NaN", "NaT", "<NA>"):
        return ""
    cell = " ".join(unicodedata.normalize("NFC", cell if cell.isprintable() else cell.translate(_UNSEEN)).split())
    if cell.endswith(".0") and cell[:-2].lstrip("-").isdecimal():
        return cell[:-2]
    return _TRUTHS.get(cell.lower(), cell)


def loose(name: str) -> str:
    """A name without its case, its leading zeros, a first #, a last period, and the marks between words."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\w)\.$|^0+(?=\d+$)|^# ?(?=\D)", "", name)


def letters(name: str) -> str:
    """Only its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def twins(names: Iterable[str], key: Callable[[str], Any] = loose) -> list[list[str]]:
    """The groups of names that may be one, typed in several ways."""
    spellings = defaultdict(list)
    for name in names:
        spellings[key(name)].append(name)
    return [group for group in spellings.values() if len(group) > 1]


def number(cell: str, decimal: str) -> float | None:
    """The value with that decimal mark, NaN for a gap, and None for anything else."""
    if (cell := cell.lower()) in GAPS:
        return math.nan
    factor = 1.0
    if not _NUMBERS[decimal].fullmatch(cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_ORNAMENTS).strip()
        if cell.endswith("%"):
            cell, factor = cell[:-1].strip(), 0.01
        if negative := re.fullmatch(r"\((.+)\)|(.+)-", cell):  # as accountants write them
            cell = "-" + (negative[1] or negative[2]).strip()
        if not _NUMBERS[decimal].fullmatch(cell):
            return None
    return factor * float(cell.translate(_PLAIN[decimal]))


def is_word(cell: str) -> bool:
    """Neither a number nor a gap."""
    return number(cell, ".") is None and number(cell, ",") is None


def is_number(cell: str) -> bool:
    return cell.lower() not in GAPS and not is_word(cell)


def decimal_marks(cells: Iterable[str]) -> str:
    """The marks that read most cells as numbers: one, both if they disagree on a value, and none if nothing tells."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    point, comma = ([number(cell, mark) for cell in marked if cell.lower() not in GAPS] for mark in ".,")
    if point == comma:
        return ""
    lead = comma.count(None) - point.count(None)
    return "." if lead > 0 else "," if lead < 0 else ".,"


def usual_mark(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark on which the columns of numbers agree."""
    marks = set()
    for cells in columns:
        mark = decimal_marks(cells[:200])
        if len(mark) == 1 and 2 * sum(number(cell, mark) is None for cell in cells[:20]) < len(cells[:20]):
            marks.add(mark)
    return marks.pop() if len(marks) == 1 else None
