"""Time zones, as headers, cells and --time-zone name them."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

UTC, LOCAL = "utc", "local"

_HOURS = dict.fromkeys(("utc", "gmt", "ut", "z", "zulu", "wet"), 0.0)
_HOURS |= {"pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "cdt": -5, "est": -5, "edt": -4, "adt": -3}
_HOURS |= {"akst": -9, "akdt": -8, "hst": -10, "nst": -3.5, "ndt": -2.5, "brt": -3}
_HOURS |= {"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2}
_HOURS |= {"sgt": 8, "hkt": 8, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5, "acdt": 10.5}
_HOURS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "west": 1, "wib": 7, "wita": 8}
AMBIGUOUS = {
    "cst": "Central North America's or China's",
    "ast": "Atlantic Canada's or Arabia's",
    "bst": "Britain's or Bangladesh's",
    "ist": "India's, Ireland's or Israel's",
}
_REGIONS = ("pacific", "mountain", "central", "eastern", "western", "atlantic", "alaska")
_LOCAL_WORDS = (LOCAL, "loc", "lt", "lst", "ldt", "ship", "solar", *_REGIONS)
_UNLISTED = re.compile(r"[(\[]\s*[A-Z][A-Za-z]{0,2}T\s*[)\]]")  # as in (PT) or (ChST)
_WORDS = "|".join([*_HOURS, *AMBIGUOUS, *_LOCAL_WORDS])
_OFFSET = r"([+-])\s*(\d\d?)(?::?(\d\d))?"

ABBREVIATIONS = "|".join(sorted(_HOURS, key=len, reverse=True))
IN_KEY = re.compile(rf"(^|_)((utc|gmt)(_\d+){{1,2}}|{_WORDS})(?=_|$)|(?<=time|date)(utc|gmt)$")
"""The words of a column's key that give its zone."""


def named_in(header: str) -> str:
    """The zone that a header or a unit names, in lower case, or the empty text."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower().replace("−", "-")
    if "since" in text:
        return ""
    bracketed = r"(?<=[(\[])[+-]\d\d:?\d\d(?=[)\]])"
    if offset := re.search(rf"(?<![a-z])(?:utc|gmt)\s*{_OFFSET}|{bracketed}", text):
        return offset[0] if offset_of(offset[0]) else UTC
    words = [word for word in re.findall("[a-z]+", text) if re.fullmatch(_WORDS, word)]
    zones = [word for word in words if word not in _LOCAL_WORDS]
    if zones:
        return UTC if _HOURS.get(zones[0]) == 0 else zones[0]
    if place := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", header):
        return place[0] if is_zone(place[0]) else LOCAL * bool(words)
    return LOCAL * bool(words or _UNLISTED.search(header))


def offset_of(zone: str) -> float | None:
    """The seconds by which PST, UTC+8 or -03:30 is ahead of UTC. None for any other text."""
    match = re.fullmatch(rf"([a-z]*)\s*(?:{_OFFSET})?", zone.strip().lower())
    if not match or not match[0] or (match[1] and match[1] not in _HOURS):
        return None
    name, sign, hours, minutes = match.groups("0")
    shift = (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)
    return 3600 * _HOURS.get(name, 0) + shift


def is_zone(zone: str) -> bool:
    """Whether a text is an offset, or a name of the time zone database such as Europe/Oslo."""
    try:
        return offset_of(zone) is not None or bool(zoneinfo.ZoneInfo(zone))
    except (KeyError, ValueError, OSError):
        return False


def to_utc(seconds: NDArray[np.float64], zone: str) -> NDArray[np.float64]:
    """Seconds since 1970 in UTC from those on a zone's clocks. An hour met twice is the first."""
    if (offset := offset_of(zone)) is not None:
        return seconds - offset
    place, epoch = zoneinfo.ZoneInfo(zone), datetime.datetime(1970, 1, 1)
    codes, quarters = pd.factorize(np.nan_to_num(seconds).clip(-1e10, 1e10) // 900)
    offsets = [place.utcoffset(epoch + datetime.timedelta(seconds=900 * q)) for q in quarters]
    return seconds - np.array([shift.total_seconds() if shift else 0 for shift in offsets])[codes]
