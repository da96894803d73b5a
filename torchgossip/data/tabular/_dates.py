"""How people write dates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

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


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def readings(cells: Sequence[str], day_first: bool | None) -> dict[bool | None, np.ndarray]:
    """The readings, in days, that fit every cell. The key says whether the day came first, or None if evident."""
    families = {None: _EVIDENT_DATES, True: _DAY_FIRST, False: _MONTH_FIRST}
    fits = {}
    for order, forms in families.items():
        if order is None or day_first in (None, order):
            tried = ["ISO8601"] * (order is None) + [form + time for time in _TIMES for form in forms]
            fitting = (_read_dates(cells, form) for form in tried if _read_dates(cells[:1], form) is not None)
            if (found := next((values for values in fitting if values is not None), None)) is not None:
                fits[order] = found
                if order is None:
                    break
    return fits


def days(moments: Any) -> np.ndarray:
    """Since 1970, with NaN for a gap."""
    naive = pd.DatetimeIndex(pd.to_datetime(moments, utc=True)).tz_localize(None).to_numpy("datetime64[us]")
    return (naive - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _read_dates(cells: Sequence[str], form: str) -> np.ndarray | None:
    try:
        return days(pd.to_datetime(cells, format=form, utc=True))
    except ValueError:
        return None
