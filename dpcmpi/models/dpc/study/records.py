"""From a table of observations to the plain arrays that the model works on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.models.dpc.study.axes import Axis, positions
from dpcmpi.models.dpc.study.platform_days import platform_day_keys
from dpcmpi.numerics.random import hash_integers
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.route import Route
from dpcmpi.parallel.sums import order_free_mean

INSTRUMENT_VARIANCES = {"OSD": 6.25e-2, "CTD": 6.25e-6, "XBT": 2.5e-3, "MBT": 2.025e-1}
"""In degrees Celsius squared: Table 2 of Lemos and Sansó."""

SAMPLED_ROWS = 250_000
"""Enough for any summary that is not a count: quantiles, a mean profile, the platforms' epochs."""

UNKNOWN_ERROR = 0.05
"""The error of a row of unstated accuracy, in standard units, lest repeated values seem exact."""

_ROW_BITS, _CAST_BITS = 40, 48


class Coordinates(NamedTuple):
    """Where, when and by whom rows were observed."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    time: NDArray[np.float64]
    """In months from the start of the period."""
    platform_day: NDArray[np.int64]
    axes: NDArray[np.float32]
    """(row, axis): positions on the study's further axes."""

    @classmethod
    def of_places(cls, lon: NDArray, lat: NDArray, axes: NDArray | None = None) -> "Coordinates":
        """At the start of the period, and by no platform."""
        axes = np.zeros((lon.size, 0), np.float32) if axes is None else axes
        return cls(lon, lat, np.zeros(lon.size), np.zeros(lon.size, np.int64), axes)

    def subset(self, chosen: NDArray | slice) -> "Coordinates":
        return Coordinates._make(column[chosen] for column in self)


class Records(NamedTuple):
    """Any share of the observations, in any order, on the study's `Scale`."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    time: NDArray[np.float64]
    value: NDArray[np.float32]
    error_variance: NDArray[np.float32]
    """NaN where unknown."""
    platform_day: NDArray[np.int64]
    key: NDArray[np.int64]
    """Unique, and the same on any number of ranks."""
    axes: NDArray[np.float32]
    bound: NDArray[np.int8]
    """-1 if the true value is at most `value`, 1 if at least that, and else 0."""
    catches: NDArray[np.float64]
    """(row, 2): the value as observed, and its effort. With no columns, unless the study has an
    effort or a log link."""

    @property
    def effort(self) -> NDArray[np.float64]:
        return self.catches[:, 1] if self.catches.shape[1] else np.broadcast_to(1.0, self.key.size)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.lon, self.lat, self.time, self.platform_day, self.axes)

    def subset(self, chosen: NDArray) -> "Records":
        return Records(*(column[chosen] for column in self))

    def sent(self, route: Route) -> "Records":
        """Those that the route brings to this rank. Collective."""
        return Records._make(route.send(np.asarray(column)) for column in self)


def gathered(records: Records, ranks: Communicator) -> Records:
    """Every rank's, on every rank, in the order of their keys. Collective."""
    every = Records._make(map(np.concatenate, zip(*ranks.allgather(records), strict=True)))
    return every.subset(np.argsort(every.key))


def sample_of(records: Records, ranks: Communicator) -> Records:
    """All the ranks' records, or about `SAMPLED_ROWS` of them, in the order of their keys.

    Every rank gets the same ones, however the rows are shared out. Collective.
    """
    stride = -(-sum(ranks.allgather(records.key.size)) // SAMPLED_ROWS)
    is_taken = hash_integers(0, records.key, records.key) % np.uint64(stride) == 0
    return gathered(records.subset(is_taken), ranks)


def months_since(first_year: int, time: NDArray[np.datetime64]) -> NDArray[np.float64]:
    """Whole calendar months, plus the share of the month that has passed. NaN for no date."""
    month = time.astype("datetime64[M]")
    start, end = month.astype(time.dtype), (month + 1).astype(time.dtype)
    return (month - np.datetime64(f"{first_year:04d}-01")).astype(np.int64) + (time - start) / (
        end - start
    )


def is_celsius(variable: str, units: dict[str, str]) -> bool:
    return units.get(variable) == "degree_Celsius"


def is_hydrographic(variable: str, units: dict[str, str]) -> bool:
    """Whether it is a temperature or a salinity, which has no skew and no total."""
    return variable in ("temperature", "salinity") or is_celsius(variable, units)


def error_variances(frame: pd.DataFrame, celsius: bool, default: float | None) -> NDArray:
    """From the error column, else the instrument, else the default. NaN if there is none."""
    variance = np.full(len(frame), np.nan if default is None else default**2, np.float32)
    if celsius and "instrument" in frame:
        instrument = frame["instrument"].astype("category").cat
        known = [INSTRUMENT_VARIANCES.get(str(n).upper(), np.nan) for n in instrument.categories]
        by_row = np.array([*known, np.nan], np.float32)[instrument.codes]
        np.copyto(variance, by_row, where=np.isfinite(by_row))
    if "error" in frame:
        stated = frame["error"].to_numpy(np.float32)
        np.copyto(variance, stated**2, where=np.isfinite(stated))
    return variance


def assumed_errors(variance: NDArray) -> NDArray:
    """The error variances that a fit takes for those stated, in standard units: never zero."""
    return np.where(np.isnan(variance), UNKNOWN_ERROR**2, np.maximum(variance, 1e-6))


def platform_days_of(frame: pd.DataFrame, platforms: NDArray[np.str_]) -> NDArray[np.int64]:
    """Each row's platform and day. A platform that is not listed counts as none."""
    if "platform" not in frame or not platforms.size:
        return np.zeros(len(frame), np.int64)
    named = frame["platform"].astype("category").cat
    codes = np.append(pd.Index(platforms).get_indexer(named.categories.astype(str)), -1)
    return platform_day_keys(codes[named.codes], frame["time"].to_numpy())


def coordinates_of(
    frame: pd.DataFrame, first_year: int, platforms: NDArray, axes: Sequence[Axis] = ()
) -> Coordinates:
    lon, lat = (frame[name].to_numpy(np.float64) for name in ("lon", "lat"))
    time = months_since(first_year, frame["time"].to_numpy())
    days = platform_days_of(frame, platforms)
    return Coordinates(lon, lat, time, days, positions(axes, frame, time))


def cast_keys(where: Coordinates) -> NDArray[np.int64]:
    """Numbers that the rows of one place and time share."""
    lon, lat, time = (np.array(each, np.float64).view(np.int64) for each in where[:3])
    bits = hash_integers(0, hash_integers(0, lon, lat).view(np.int64), time)
    return (bits >> np.uint64(64 - _CAST_BITS)).astype(np.int64)


def is_new_cast(where: Coordinates) -> NDArray[np.bool_]:
    """Whether each row differs from the one before in place or time."""
    return np.any([np.diff(each, prepend=np.nan) != 0 for each in where[:3]], axis=0)


def bounds_of(frame: pd.DataFrame) -> NDArray[np.int8]:
    return frame["bound"].to_numpy(np.int8) if "bound" in frame else np.zeros(len(frame), np.int8)


def row_keys(frame: pd.DataFrame) -> NDArray[np.int64]:
    """From each row's file and its place there."""
    return frame["source"].to_numpy(np.int64) << _ROW_BITS | frame["row"].to_numpy(np.int64)


class Scale(NamedTuple):
    """value = centre + unit * scaled value"""

    centre: float
    unit: float

    def values(self, scaled: NDArray) -> NDArray[np.float64]:
        return self.centre + self.unit * scaled.astype(np.float64)


def scale_of(values: NDArray, ranks: Communicator) -> Scale:
    """The mean, and the mean distance from it. Collective."""
    centre = order_free_mean(values, ranks)
    spread = order_free_mean(np.abs(values - centre), ranks)
    return Scale(centre, max(spread, 1e-6 * abs(centre)) or 1.0)


def to_records(
    frame: pd.DataFrame,
    where: Coordinates,
    values: NDArray[np.float64],
    scale: Scale,
    error_variance: NDArray,
    bound: NDArray[np.int8],
    catches: NDArray[np.float64],
) -> Records:
    """A rank's share, scaled."""
    value = ((values - scale.centre) / scale.unit).astype(np.float32)
    errors = (error_variance / np.float32(scale.unit**2)).astype(np.float32, copy=False)
    return Records(
        *where[:3], value, errors, where.platform_day, row_keys(frame), where.axes, bound, catches
    )
