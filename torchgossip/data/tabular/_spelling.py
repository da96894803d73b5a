"""How people write names, gaps, numbers and dates."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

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

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d\d|\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d"
    r"|\d{4}-(0[1-9]|1[0-2])$|\d\d?[- ][a-z]{3,9}[- ]\d\d|[a-z]{3,9} \d\d?, \d{4})",
    re.IGNORECASE,
)
_DAY_FIRST = ("%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y")
_EVIDENT = ("%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y")
_EVIDENT_DATES = (*_EVIDENT, "%b %d, %Y", "%B %d, %Y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def text(cell: Any) -> str:
    """One spelling for a cell, whichever format held it. A gap is the empty text."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        cell = str(cell)
    cell = " ".join(unicodedata.normalize("NFC", cell if cell.isprintable() else cell.translate(_UNSEEN)).split())
    if cell.endswith(".0") and cell[:-2].lstrip("-").isdecimal():
        return cell[:-2]
    return _TRUTHS.get(cell.lower(), cell)


def loose(name: str) -> str:
    """A name without its case, its leading zeros, a first #, a last period, and the marks between words."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\w)\.$|^0+(?=\d+$)|^# ?(?=\D)", "", name)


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


def decimal_marks(cells: Iterable[str]) -> str:
    """The marks that read most cells as numbers: one, both if they disagree on a value, and none if nothing tells."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    point, comma = ([number(cell, mark) for cell in marked if cell.lower() not in GAPS] for mark in ".,")
    if point == comma:
        return ""
    lead = comma.count(None) - point.count(None)
    return "." if lead > 0 else "," if lead < 0 else ".,"


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def dates(cells: Sequence[str], day_first: bool | None) -> dict[bool | None, np.ndarray]:
    """The readings, in days, that fit every cell. The key says whether the day came first, or None if evident."""
    families = {None: _EVIDENT_DATES, True: _DAY_FIRST, False: _MONTH_FIRST}
    readings = {}
    for order, forms in families.items():
        if order is None or day_first in (None, order):
            tried = ["ISO8601"] * (order is None) + [form + time for time in _TIMES for form in forms]
            fitting = (_read_dates(cells, form) for form in tried if _read_dates(cells[:1], form) is not None)
            if (found := next((values for values in fitting if values is not None), None)) is not None:
                readings[order] = found
                if order is None:
                    break
    return readings


def days(moments: Any) -> np.ndarray:
    """Since 1970, with NaN for a gap."""
    naive = pd.DatetimeIndex(pd.to_datetime(moments, utc=True)).tz_localize(None).to_numpy("datetime64[us]")
    return (naive - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _read_dates(cells: Sequence[str], form: str) -> np.ndarray | None:
    try:
        return days(pd.to_datetime(cells, format=form, utc=True))
    except ValueError:
        return None
