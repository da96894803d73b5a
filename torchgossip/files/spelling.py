"""How people write names, gaps and numbers."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torchgossip.files import edition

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
_ADDRESS = re.compile(r"(\.?\b(25[0-5]|2[0-4]\d|1?\d?\d)\b){4}")
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def text(cell: Any) -> str:
    """One spelling for a cell, whichever format held it. A gap is the empty text."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str) and (cell := str(cell)) in ("None", "nan", "NaN", "NaT", "<NA>"):
        return ""
    if not (cell.isascii() and cell.isprintable()) or " " in cell or "_" in cell:
        cell = unescaped(cell)
        cell = " ".join(unicodedata.normalize("NFC", cell if cell.isprintable() else cell.translate(_UNSEEN)).split())
    if cell.endswith(".0") and cell[:-2].lstrip("-").isdecimal():
        return cell[:-2]
    return _TRUTHS.get(cell.lower(), cell)


def unescaped(cell: str) -> str:
    """Workbooks write a control character as `_x000D_`, which openpyxl leaves, and so do files made from them."""
    if "_x00" not in cell or edition.is_first():
        return cell
    return re.sub("_x(00[01][0-9A-Fa-f]|005F)_", lambda found: chr(int(found[1], 16)), cell)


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
        if len(mark) == 1 and mark not in marks and _are_numbers(cells, mark):
            marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def _are_numbers(cells: Sequence[str], mark: str) -> bool:
    """And not lists such as 1,2,5, or codes that all have several points: versions, addresses, telephone numbers."""
    if edition.is_first():
        return 2 * sum(number(cell, mark) is None for cell in cells[:20]) < len(cells[:20])
    marked = [cell for cell in cells[:200] if ("," in cell or "." in cell) and cell.lower() not in GAPS]
    are_codes = all(cell.count(".") > 1 and "," not in cell for cell in marked)
    is_mostly_words = 2 * sum(map(is_word, cells[:20])) >= len(cells[:20])
    return not (are_codes or is_mostly_words) and 10 * sum(number(cell, mark) is None for cell in marked) <= len(marked)


def are_addresses(cells: Sequence[str]) -> bool:
    """IP addresses, many of which would pass for numbers with points between their thousands."""
    return bool(cells) and not edition.is_first() and 2 * sum(bool(_ADDRESS.fullmatch(c)) for c in cells) > len(cells)
