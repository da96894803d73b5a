"""How people write dates."""

import re
import zoneinfo
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchgossip.files import edition

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d\d|\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d"
    r"|\d{4}-(0[1-9]|1[0-2])$|\d\d?[- ][a-z]{3,9}[- ]\d\d|[a-z]{3,9} \d\d?, \d{4})",
    re.IGNORECASE,
)
_DAY_FIRST = ("%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y")
_EVIDENT = ("%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y")
_FAMILIES = {None: ("ISO8601", *_EVIDENT, "%b %d, %Y", "%B %d, %Y"), True: _DAY_FIRST, False: _MONTH_FIRST}
_FURTHER = ("%d %b %y", "%d %B %y", "%d-%B-%Y", "%b %d %Y", "%B %d %Y", "%d/%b/%Y", "%b %d, %y", "%d%b%Y", "%d%b%y")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_FURTHER_DATE = re.compile(rf"({_MONTH} \d\d?,? |\d\d?/?{_MONTH}/?)(\d\d){{1,2}}", re.IGNORECASE)
_YEAR = re.compile(r"(?<!\d)(?!0000)\d{4}(?!\d)")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")

# Any day, time and zone: 14/03/2024 11:04 +01:00, Thu, 14 Mar 2024 11:04:00 GMT, Thu Mar 14 11:04:00 CET 2024.
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>.{5,20}?)"
    r"(?:(?:T|,? |:| at )(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?(?![a-z]))? ?"
    r"(?:(?:UTC|GMT)? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)(?: ?[(\[]?[a-z][\w /]*[)\]]?)?"
    r"|\(?(?P<zone>[a-z]{1,5}|[a-z]+/[\w/-]+)\)?)?(?P<year> \d{4})?)?",
    re.IGNORECASE,
)
# Hours from UTC.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_PARTNERS = {"CST": ("CDT", -6), "BST": ("GMT", 1)}  # each names several zones, unless its other season is there too
_PRESENT = 2026  # not the clock's year, so that a run reads its table alike whenever it resumes


class Dates(NamedTuple):
    days: np.ndarray
    doubt: str | None  # continues a sentence that starts with the column


def looks_like_date(cell: str) -> bool:
    if _DATE.match(cell) or edition.is_first():
        return bool(_DATE.match(cell))
    day = "".join(filter(None, parts.group("day", "year"))) if (parts := _MOMENT.fullmatch(cell)) else ""
    return bool(_DATE.match(day) or _FURTHER_DATE.fullmatch(day))


def readings(cells: Sequence[str], day_first: bool | None, last_year: int | None) -> dict[bool | None, Dates]:
    """Those that fit every cell. The key says whether the day came first, or None if that is evident.

    `last_year` ends the century of two-digit years. By default the cells choose it.
    """
    if (found := _fitting(cells, day_first, _TIMES, last_year)) or edition.is_first():
        return {order: Dates(days(moments), doubt) for order, (moments, doubt) in found.items()}
    if not all(matches := [_MOMENT.fullmatch(cell) for cell in cells]):
        return {}
    parts = pd.DataFrame([match.groupdict("") for match in matches if match], dtype=object)
    readings = {}
    for order, (midnights, doubt) in _fitting([*parts.day + parts.year], day_first, ("",), last_year).items():
        moments, unknown = _in_utc(midnights.tz_localize(None).as_unit("us") + _clock(parts), parts)
        zones = f"has times in the zone {unknown[0]!r}, which is taken for UTC. Write its offset" if unknown else None
        readings[order] = Dates(days(moments), doubt or zones)
    return readings


def days(moments: Any) -> np.ndarray:
    """Since 1970, with NaN for a gap."""
    naive = pd.DatetimeIndex(pd.to_datetime(moments, utc=True)).tz_localize(None).to_numpy("datetime64[us]")
    return (naive - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def century_around(days: np.ndarray) -> int | None:
    """The last year of the century that has these dates in its middle, if one holds them."""
    first, last = 1970 + np.floor([np.nanmin(days), np.nanmax(days)]).astype("M8[D]").astype("M8[Y]").astype(int)
    return int(first + last) // 2 + 50 if last - first < 100 else None


def _fitting(
    cells: Sequence[str], day_first: bool | None, times: Sequence[str], last_year: int | None
) -> dict[bool | None, tuple[pd.DatetimeIndex, str | None]]:
    fits = {}
    for order, forms in _FAMILIES.items():
        forms += _FURTHER * (order is None and len(times) == 1)
        tried = [form + time for time in times for form in forms if form != "ISO8601" or not time]
        for form in tried if order is None or day_first in (None, order) else ():
            if _parsed(cells[:1], form) is not None and (moments := _parsed(cells, form)) is not None:
                is_short = "%y" in form and not edition.is_first()
                fits[order] = _in_century(moments, last_year) if is_short else (moments, None)
                break
        if None in fits:
            break
    return fits


def _parsed(cells: Sequence[str], form: str) -> pd.DatetimeIndex | None:
    try:
        return pd.to_datetime(cells, format=form, utc=True)
    except pd.errors.OutOfBoundsDatetime:
        return _parsed_far(cells, form)
    except ValueError:
        return None


def _parsed_far(cells: Sequence[str], form: str) -> pd.DatetimeIndex | None:
    """pandas 2 parses only the years 1678 to 2261, and 9999-12-31 is common. The calendar repeats every 400 years."""
    years = [_YEAR.search(cell) for cell in cells]
    cycles = np.array([(int(year[0]) - 1800) // 400 if year else 0 for year in years])
    near = [_YEAR.sub(lambda year: str(1800 + (int(year[0]) - 1800) % 400), cell, count=1) for cell in cells]
    try:
        moments = pd.to_datetime(near, format=form, utc=True).tz_localize(None).to_numpy("datetime64[us]")
    except ValueError:
        return None
    return pd.DatetimeIndex(moments + cycles * np.timedelta64(146_097, "D")).tz_localize("UTC")


def _in_century(moments: pd.DatetimeIndex, last_year: int | None) -> tuple[pd.DatetimeIndex, str | None]:
    """Dates lie in the past, unless that tears apart years that follow each other, such as 24 to 31."""
    found, is_given = np.unique(moments.year % 100), last_year is not None
    if last_year is None:
        gaps = np.diff(found, append=found[0] + 100)
        span, end = 100 - gaps.max(), 2000 + found[gaps.argmax()]
        is_torn = span < 0.6 * np.ptp((_PRESENT - found) % 100)
        last_year = (end if end - span / 2 < _PRESENT + 20 else end - 100) if is_torn else _PRESENT
    years = last_year - (last_year - moments.year) % 100
    for shift in (-100, 100):
        moments = moments.where(years - moments.year != shift, moments + pd.DateOffset(years=shift))
    if is_given or _PRESENT - 57 <= years.min() <= years.max() <= _PRESENT:  # as every program reads them
        return moments, None
    return moments, f"has two-digit years, read as {years.min()} to {years.max()}. For another century, write all four"


def _clock(parts: pd.DataFrame) -> pd.TimedeltaIndex:
    hour, minute, second = (
        np.array([float(cell.replace(",", ".") or 0) for cell in parts[name]]) for name in ("hour", "minute", "second")
    )
    half = np.array([cell[:1].lower() for cell in parts.half])
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    return pd.to_timedelta(np.rint(1e6 * (3600 * hour + 60 * minute + second)).astype("m8[us]"))


def _in_utc(local: pd.DatetimeIndex, parts: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """With the zones that are not known."""
    moments, unknown = local.to_numpy("datetime64[us]", copy=True), []
    zones = parts.groupby(parts.offset + parts.zone).indices
    known = _ZONES | {zone: hours for zone, (partner, hours) in _PARTNERS.items() if partner in zones}
    for zone, rows in zones.items():
        if offset := re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", re.sub(r"^([+-])(\d{3})$", r"\g<1>0\2", zone)):
            moments[rows] -= np.timedelta64(int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0)), "m")
        elif zone.upper() in known:
            moments[rows] -= np.timedelta64(known[zone.upper()], "h")
        elif "/" in zone and zone in zoneinfo.available_timezones():
            there = local[rows].tz_localize(zone, ambiguous=np.ones(len(rows), bool), nonexistent="shift_forward")
            moments[rows] = there.tz_convert(None).to_numpy("datetime64[us]")
        elif zone:
            unknown.append(zone)
    return moments, unknown
