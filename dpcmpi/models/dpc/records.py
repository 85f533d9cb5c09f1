"""From a table of observations to the plain arrays that the model works on."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.models.dpc.strip import Records
from dpcmpi.models.dpc.voyages import voyage_keys
from dpcmpi.parallel.communicator import Communicator

INSTRUMENT_VARIANCES = {"OSD": 6.25e-2, "CTD": 6.25e-6, "XBT": 2.5e-3, "MBT": 2.025e-1}
"""In degrees Celsius squared: Table 2 of Lemos and Sansó."""

_ROW_BITS = 40


def months_since(first_year: int, time: NDArray[np.datetime64]) -> NDArray[np.float64]:
    """Whole calendar months, plus the share of the month that has passed. NaN for no date."""
    month = time.astype("datetime64[M]")
    start, end = month.astype(time.dtype), (month + 1).astype(time.dtype)
    return (month - np.datetime64(f"{first_year:04d}-01")).astype(np.int64) + (time - start) / (
        end - start
    )


def is_celsius(variable: str, units: dict[str, str]) -> bool:
    return units.get(variable) == "degree_Celsius"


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


def voyages_of(frame: pd.DataFrame, platforms: NDArray[np.str_]) -> NDArray[np.int64]:
    """Each row's platform and day. A platform that is not listed counts as none."""
    if "platform" not in frame or not platforms.size:
        return np.zeros(len(frame), np.int64)
    named = frame["platform"].astype("category").cat
    codes = np.append(pd.Index(platforms).get_indexer(named.categories.astype(str)), -1)
    return voyage_keys(codes[named.codes], frame["time"].to_numpy())


class Scale(NamedTuple):
    """value = centre + unit * scaled value"""

    centre: float
    unit: float


def _order_free_mean(values: NDArray, ranks: Communicator) -> float:
    """By fixed-point sums, so that it does not depend on how the rows are shared out."""
    sizes = ranks.allgather((values.size, float(np.abs(values).max(initial=0))))
    count, largest = sum(size for size, _ in sizes), max(largest for _, largest in sizes)
    quantum = 2.0 ** (math.frexp(largest)[1] + count.bit_length() - 62)
    total = ranks.total(np.rint(values / quantum).astype(np.int64).sum(keepdims=True))
    return float(total[0] * quantum / count)


def scale_of(values: NDArray, ranks: Communicator) -> Scale:
    """The mean, and the mean distance from it. Collective."""
    centre = _order_free_mean(values, ranks)
    spread = _order_free_mean(np.abs(values - centre), ranks)
    return Scale(centre, max(spread, 1e-6 * abs(centre)) or 1.0)


def to_records(
    frame: pd.DataFrame,
    variable: str,
    first_year: int,
    scale: Scale,
    error_variance: NDArray,
    platforms: NDArray[np.str_],
) -> Records:
    """A rank's share, scaled."""
    source, row = (frame[name].to_numpy(np.int64) for name in ("source", "row"))
    return Records(
        frame["lon"].to_numpy(np.float64),
        frame["lat"].to_numpy(np.float64),
        months_since(first_year, frame["time"].to_numpy()),
        ((frame[variable].to_numpy(np.float64) - scale.centre) / scale.unit).astype(np.float32),
        error_variance / np.float32(scale.unit**2),
        voyages_of(frame, platforms),
        source << _ROW_BITS | row,
    )
