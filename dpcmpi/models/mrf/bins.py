"""Even bins of latitude, longitude and time, and the observations that fall in them."""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dpcmpi.geo.land import surface_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.mrf.graph import reached
from dpcmpi.results.arrays import Arrays

SEA_SHARE = 0.25
"""A bin with less sea than this is land, unless it holds an observation."""
_PROBES = 5
_ROWS_PER_SITE = 2
_MOST_DEFAULT_SITES = 10_000


def decimal_year(time: ArrayLike) -> NDArray:
    """1957.0 is the first instant of 1957. NaN where there is no date."""
    time = np.asarray(time).astype("datetime64[s]")
    year = time.astype("datetime64[Y]")
    start, end = year.astype("datetime64[s]"), (year + 1).astype("datetime64[s]")
    return 1970.0 + year.astype(np.int64) + (time - start) / (end - start)


def date_of(year: NDArray) -> NDArray:
    """The inverse of `decimal_year`."""
    whole = (np.floor(year).astype(np.int64) - 1970).astype("datetime64[Y]")
    start, end = whole.astype("datetime64[s]"), (whole + 1).astype("datetime64[s]")
    return start + np.round((end - start).astype(np.int64) * (year % 1)).astype("timedelta64[s]")


class Readings(NamedTuple):
    """Observations as plain arrays."""

    lon: NDArray
    lat: NDArray
    year: NDArray
    value: NDArray

    @classmethod
    def of(cls, frame: pd.DataFrame, variable: str) -> Self:
        lon, lat, value = (frame[name].to_numpy(np.float64) for name in ("lon", "lat", variable))
        return cls(lon, lat, decimal_year(frame["time"]), value)


class Bins(NamedTuple):
    """A region and a run of whole years, cut into bins, of which the `wet` ones are modelled."""

    region: Region
    years: tuple[int, int]
    periods: int
    wet: NDArray
    """(lat, lon)"""

    @classmethod
    def over(
        cls, region: Region, years: tuple[int, int], shape: tuple[int, int, int], points: Readings
    ) -> "Bins":
        """Without land, and without seas that have no observations."""
        rows, columns, periods = shape
        every = cls(region, years, periods, np.ones((rows, columns), bool))
        observed = np.zeros_like(every.wet)
        observed[every.cell(points.lon, points.lat)] = True
        probes = every._replace(wet=np.empty((rows * _PROBES, columns * _PROBES), bool))
        sea = surface_mask().at(probes.centres("lon"), probes.centres("lat")[:, None])
        share = sea.reshape(rows, _PROBES, columns, _PROBES).mean(axis=(1, 3))
        wet = reached(observed | (share >= SEA_SHARE), observed, region.periodic)
        return every._replace(wet=wet)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.wet.shape[0], self.wet.shape[1], self.periods

    @property
    def sites(self) -> int:
        return int(self.wet.sum()) * self.periods

    def edges(self, axis: str) -> NDArray:
        """The bins' bounds along "lat", "lon" or "year"."""
        west, east, south, north = self.region
        first, last, count = {
            "lat": (south, north, self.wet.shape[0]),
            "lon": (west, east, self.wet.shape[1]),
            "year": (self.years[0], self.years[1] + 1, self.periods),
        }[axis]
        return np.linspace(first, last, count + 1)

    def centres(self, axis: str) -> NDArray:
        edges = self.edges(axis)
        return (edges[:-1] + edges[1:]) / 2

    def places(self) -> tuple[NDArray, NDArray]:
        """The longitude and latitude of each wet bin's centre."""
        rows, columns = np.nonzero(self.wet)
        return self.centres("lon")[columns], self.centres("lat")[rows]

    def locate(self, axis: str, values: ArrayLike) -> NDArray:
        """The nearest bin along an axis. A value on a bound goes to the bin above."""
        return np.searchsorted(self.edges(axis)[1:-1] - 1e-10, values)

    def cell(self, lon: ArrayLike, lat: ArrayLike) -> tuple[NDArray, NDArray]:
        return self.locate("lat", lat), self.locate("lon", self.region.unwrap(lon))

    def number(self, lon: ArrayLike, lat: ArrayLike) -> NDArray:
        """Each point's place among the wet bins, or -1 on land and outside the region."""
        numbers, cell = np.cumsum(self.wet).reshape(self.wet.shape) - 1, self.cell(lon, lat)
        return np.where(self.wet[cell] & self.region.contains(lon, lat), numbers[cell], -1)

    def site(self, lon: NDArray, lat: NDArray, year: NDArray) -> NDArray:
        """Each point's site, or -1 if it has none."""
        number = self.number(lon, lat)
        inside = (number >= 0) & (year >= self.years[0]) & (year < self.years[1] + 1)
        return np.where(inside, number * self.periods + self.locate("year", year), -1)

    def arrays(self) -> Arrays:
        return {name: np.array(value) for name, value in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        region, years = Region(*arrays["region"].tolist()), tuple(arrays["years"].tolist())
        return cls(region, years, int(arrays["periods"]), arrays["wet"])


def default_shape(region: Region, years: tuple[int, int], rows: int) -> tuple[int, int, int]:
    """About 20 periods, of whole years if they divide so, and two observations a site."""
    count = years[1] - years[0] + 1
    divisors = [n for n in range(min(count, 10), 31) if count % n == 0] or [20]
    periods = min(divisors, key=lambda n: abs(math.log(n / 20))) if count > 1 else 12
    cells = max(min(rows / _ROWS_PER_SITE, _MOST_DEFAULT_SITES) / periods, 4)
    width = (region.east - region.west) * math.cos(math.radians((region.south + region.north) / 2))
    down = min(max(round(math.sqrt(cells * (region.north - region.south) / width)), 1), int(cells))
    return down, max(round(cells / down), 1), periods
