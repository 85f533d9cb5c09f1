"""Profiles as flat arrays."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.geo.distance import EARTH_RADIUS_KM, unit_vectors

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


class Levels(NamedTuple):
    """One entry a level. Level k holds the sites 2k and 2k + 1, one for each quantity."""

    lon: Floats
    lat: Floats
    pressure: Floats
    profile: Indices
    days: Floats
    """Since 1970, NaN if unknown."""
    values: Floats
    """Two columns, NaN if unknown."""

    @classmethod
    def of(cls, frame: pd.DataFrame, pair: tuple[str, str]) -> Self:
        """In the rows' order. Rows that share position, time and `profile` form one profile."""
        keys = [name for name in ("lon", "lat", "time", "source", "profile") if name in frame]
        profile = frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy(np.intp)
        days = np.full(len(frame), np.nan)
        if "time" in frame:
            days = ((frame["time"] - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(float)
        lon, lat, pressure = (frame[name].to_numpy(float) for name in ("lon", "lat", "pressure"))
        values = frame.reindex(columns=list(pair)).to_numpy(float)
        return cls(lon, lat, pressure, profile, days, np.ascontiguousarray(values))

    @classmethod
    def columns(cls, lon: Floats, lat: Floats, pressures: Floats) -> Self:
        """A profile with no values or time at each position, all at the same pressures."""
        profile = np.repeat(np.arange(len(lon)), len(pressures))
        unknown = np.full((profile.size, 2), np.nan)
        pressure = np.tile(pressures, len(lon))
        return cls(lon[profile], lat[profile], pressure, profile, unknown[:, 0], unknown)

    @property
    def size(self) -> int:
        return self.lon.size

    def take(self, rows: Indices | slice) -> Self:
        columns: list[NDArray] = [column[rows] for column in self]
        return type(self)(*columns)

    def km(self) -> Floats:
        """Positions in three dimensions, between which distances are chords."""
        return EARTH_RADIUS_KM * unit_vectors(self.lon, self.lat)

    def reaches(self, pressure: Floats) -> NDArray[np.bool_]:
        """Which pressures are among the levels', or beyond them by up to a tenth of their span."""
        top, bottom = self.pressure.min(), self.pressure.max()
        return np.abs(pressure - (top + bottom) / 2) <= 0.6 * (bottom - top)

    def profiles(self) -> list[Indices]:
        """The rows of each profile, from the top down."""
        order = np.lexsort((self.pressure, self.profile))
        return np.split(order, np.flatnonzero(np.diff(self.profile[order])) + 1)

    def tops(self) -> Self:
        """The first level of each profile, in the order of `profiles`."""
        return self.take(np.unique(self.profile, return_index=True)[1])


def both_sites(rows: Indices) -> Indices:
    """The sites of some levels."""
    return (2 * rows[:, None] + np.arange(2)).ravel()


def evenly(rows: NDArray, count: int) -> NDArray:
    """At most `count` of the rows, evenly spread, with the first and the last."""
    if rows.size <= count:
        return rows
    return rows[np.linspace(0, rows.size - 1, count).round().astype(int)]
