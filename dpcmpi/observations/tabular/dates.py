"""Dates and times in their many spellings, as seconds since 1970 in UTC."""

import calendar
import contextlib
import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpcmpi.geo import time_zones
from dpcmpi.observations.batch import Mask
from dpcmpi.observations.tabular import zones

DAY = 86_400
MID_MONTH = 15
MID_YEAR = 7
"""The month on whose first day a row with only a year stands."""
JULIAN_DAY_OF_1970 = 2_440_588  # counted from midnight, as SeaDataNet does

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTHS = "january february march april may june july august september october november december"
_UNITS = {"d": DAY, "h": 3600, "min": 60, "s": 1, "millis": 1e-3, "ms": 1e-3, "micros": 1e-6}
_UNITS |= {"nanos": 1e-9}
_SHORTHANDS = {"excel": "days since 1899-12-30", "unix": "seconds since 1970-01-01"}
_ZONE = rf"\s*((?:{zones.ABBREVIATIONS})?\s*(?:[+-]\d\d?(?::?\d\d)?)?)"
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h.]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d*)?))?)?\s*(?:([ap])\.?m\.?)?" + _ZONE
)
_NO_DATE = re.compile(r"^(1899-12-3[01]|19(00|04|70)-01-01)[T ]")  # where programs put a bare time
_LOOSE_CLOCK = re.compile(r"(?<![\d:])(\d):|(?<=:)(\d)(?![\d])")
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"([-/.,\s年]+|(?<=\d)(?=[a-z]))(\d\d?(?!\d\d)|[a-z]{3,9}|\d{4})(?:st|nd|rd|th)?"
    r"(?:(?:[-/.,\s月]+|(?<=[a-z]))(\d{4}|\d\d?)(?!\d)日?)?(?:[t_,\s]+(.*)|z)?"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0*|[t_\s]?(\d.*))?")


class TwoDigitYear(ValueError):
    """A year whose century is not known."""


class Style(NamedTuple):
    """What the text of a date does not say by itself."""

    order: str | None = None
    century_start: int | None = None


def month_number(text: str) -> float:
    """A month from its number or its English name."""
    text = text.strip(" .").lower()
    for number, name in enumerate(_MONTHS.split(), 1):
        if len(text) >= 3 and name.startswith(text):
            return number
    return float(text)


def full_year(year: ArrayLike, century_start: int) -> NDArray:
    """The first year from `century_start` on that ends in these two digits."""
    return century_start + (np.asarray(year) - century_start) % 100


def parse_clock(text: str) -> float:
    """Seconds after midnight UTC, from 13:05, 1:05 pm, 130500 or 13:05+02:00."""
    text = _NO_DATE.sub("", text)
    padded = _LOOSE_CLOCK.sub(lambda m: f"0{m[1]}:" if m[1] else f"0{m[2]}", text.strip().lower())
    if not (match := _CLOCK.fullmatch(padded)):
        raise ValueError(text)
    hour, minute, second, half, zone = match.groups("0")
    hours, seconds = int(hour), float(second.replace(",", "."))
    if hours > (24 if half == "0" else 12) or int(minute) > 59 or seconds >= 61:
        raise ValueError(text)
    if half != "0":
        hours = hours % 12 + 12 * (half == "p")
    return 3600 * hours + 60 * int(minute) + seconds - (time_zones.offset_of(zone) or 0)


def split_date(text: str) -> tuple[str, str, str, str, str]:
    """The three parts of a date as written (the last may be empty), its separator and its clock."""
    text = (text if text.isascii() else unicodedata.normalize("NFKC", text)).lower().lstrip("'")
    if match := _COMPACT.fullmatch(text):
        return match[1], match[2], match[3], "", match[4] or ""
    if match := _DATE.fullmatch(text):
        return match[1], match[3], match[4] or "", match[2], match[5] or ""
    raise ValueError(text)


def _year_month_day(first: str, second: str, third: str, order: str | None) -> tuple[str, str, str]:
    if len(first) == 4 and first.isdigit():
        return first, second, third or "0"
    if not third:
        if len(second) != 4:
            raise ValueError(second)
        return second, first, "0"
    if first.isalpha():
        return third, first, second
    if order == "ymd":
        return first, second, third
    return (third, first, second) if order == "mdy" and second.isdigit() else (third, second, first)


def parse_date(text: str, style: Style) -> tuple[float, bool]:
    """Seconds since 1970, and whether the day was missing and has been placed mid-month."""
    first, second, third, _, clock = split_date(text)
    year_text, month, day = _year_month_day(first, second, third, style.order)
    year = int(year_text)
    if len(year_text) <= 2:
        if style.century_start is None:
            raise TwoDigitYear(text)
        year = int(full_year(year, style.century_start))
    if not 1 <= (number := month_number(month)) <= 12:
        raise ValueError(text)
    date = datetime.date(year, int(number), int(day) or MID_MONTH)
    return (date.toordinal() - _EPOCH) * DAY + (parse_clock(clock) if clock else 0), not int(day)


def from_parts(year: NDArray, month: NDArray, day: NDArray) -> tuple[NDArray[np.float64], Mask]:
    """Seconds since 1970, NaN where there is no such date, and where a day was placed mid-month."""
    dayless = np.isnan(day) | (day == 0)
    day = np.where(dayless, MID_MONTH, day)
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    valid &= (year % 1 == 0) & (month % 1 == 0)
    year, month, day = (part.clip(0, 1e4) for part in (year, month, day))
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("M8[M]")
    start, end = ((months + ahead).astype("M8[D]").view(np.int64) for ahead in (0, 1))
    valid &= day < end - start + 1
    return np.where(valid, (start + day - 1) * DAY, np.nan), dayless & valid


def from_decimal_years(years: NDArray[np.float64]) -> NDArray[np.float64]:
    ones = np.ones(len(years))
    start, end = (from_parts(np.floor(years) + ahead, ones, ones)[0] for ahead in (0, 1))
    return start + (years % 1) * (end - start)


def parse_units(units: str) -> tuple[float, float] | None:
    """The seconds per unit and the origin of "days since 1950-01-01" and its like."""
    text = units.strip().lower()
    pattern = r"([a-z]+)[\s_]+since[\s_]+(-?\d{1,4})[-/](\d\d?)[-/](\d\d?)[t_\s]*(.*)"
    if not (match := re.fullmatch(pattern, _SHORTHANDS.get(text, text))):
        return None
    scale = next((size for name, size in _UNITS.items() if match[1].startswith(name)), None)
    year, month, day = map(int, match.group(2, 3, 4))
    with contextlib.suppress(ValueError):
        clock = parse_clock(match[5]) if match[5][:1].isdigit() else 0
        if year in (-4713, -4712):
            days = -JULIAN_DAY_OF_1970
        else:  # the calendar repeats every 400 years, which lets year 0 through
            days = calendar.timegm((year + 400, month, day, 0, 0, 0)) // DAY - 146_097
        return None if scale is None else (scale, days * DAY + clock)
    return None


def to_times(seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """Times to the nearest second. Those beyond the calendar go to its ends."""
    known = ~np.isnan(seconds)
    whole = np.floor(np.where(known, seconds, 0).clip(-6e10, 2e11) + 0.5).astype(np.int64)
    return np.where(known, whole.view("M8[s]"), np.datetime64("NaT", "s"))
