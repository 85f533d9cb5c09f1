"""Further axes of the layers: depth, the sea bed and covariates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from dpcmpi.geo.distance import unit_vectors
from dpcmpi.geo.fields import Gridded
from dpcmpi.observations.batch import BED, covariate_column
from dpcmpi.results.arrays import Arrays

SHIFTS = {"depth": 50.0, "bed": 5.0}
"""Metres: these axes are even in log(metres + shift)."""
DEPTH_REACH = 0.2
"""How far beyond its shallowest and deepest rows a water column is mapped, in log(metres + shift):
from 11 m up to the surface, or from 200 m down to 255 m."""
_COLUMNS = {"depth": "depth", "bed": BED}


class Scattered(NamedTuple):
    """Values at some places. Any other place takes that of the nearest."""

    places: KDTree
    values: NDArray[np.float64]

    @classmethod
    def of(cls, lon: NDArray, lat: NDArray, values: NDArray[np.float64]) -> Self:
        return cls(KDTree(unit_vectors(lon, lat)), values)

    @classmethod
    def uniform(cls, value: float) -> Self:
        return cls.of(np.zeros(1), np.zeros(1), np.full(1, value))

    def at(self, lon: NDArray, lat: NDArray) -> NDArray[np.float64]:
        return self.values[self.places.query(unit_vectors(lon, lat))[1]]


@dataclass(frozen=True)
class Axis:
    """A position on it runs from 0 at `low` to 1 at `high`, and stays there beyond them."""

    kind: str
    """depth, bed or covariate."""
    name: str
    grid: Gridded | None = None
    low: float = 0.0
    high: float = 1.0
    shift: float = math.nan
    """If a number, the axis is even in log(value + shift)."""
    typical: float = 0.0
    """The median over the rows: where the maps hold a covariate that has no grid."""
    given: Scattered | None = None
    """Values that a question supplies, in place of the grid's or the median. Never stored."""

    @property
    def column(self) -> str:
        return _COLUMNS.get(self.kind, covariate_column(self.name))

    def _stretched(self, values: NDArray | float) -> NDArray:
        values = np.clip(values, self.low, self.high)
        return values if math.isnan(self.shift) else np.log(values + self.shift)

    @property
    def length(self) -> float:
        """Between its ends, as stretched."""
        return float(self._stretched(self.high) - self._stretched(self.low))

    def position(self, values: NDArray) -> NDArray[np.float32]:
        stretched = self._stretched(np.asarray(values, np.float64)) - self._stretched(self.low)
        return (stretched / (self.length or 1)).astype(np.float32)

    def value(self, position: NDArray) -> NDArray[np.float64]:
        """The inverse of `position`."""
        stretched = self._stretched(self.low) + self.length * position
        return stretched if math.isnan(self.shift) else np.exp(stretched) - self.shift

    def at_rows(self, frame: pd.DataFrame, month: NDArray) -> NDArray[np.float64]:
        """A row's own value, else the grid's, else NaN. Months count from the period's start."""
        values = np.full(len(frame), np.nan)
        if self.column in frame:
            values[:] = frame[self.column]
        if self.grid is not None and (lacking := np.isnan(values)).any():
            lon, lat = (frame[name].to_numpy(np.float64)[lacking] for name in ("lon", "lat"))
            values[lacking] = self.grid.at(lon, lat, month[lacking])
        return values

    def on_maps(self, lon: NDArray, lat: NDArray, months: int) -> NDArray[np.float64]:
        """(month, place), for one month, twelve or all. A month that a dated grid lacks takes the
        mean of that calendar month in the other years."""
        if self.given is not None:
            return self.given.at(lon, lat)[None]
        if self.grid is None:
            return np.full((1, lon.size), self.typical)
        count = {"fixed": 1, "monthly": 12, "dated": months}[self.grid.kind]
        values = np.array([self.grid.at(lon, lat, np.full(lon.size, k)) for k in range(count)])
        if count > 12:
            years = np.ma.masked_invalid(values.reshape(count // 12, 12, lon.size))
            values = np.where(years.mask, years.mean(axis=0).filled(np.nan), years.data)
        return values.reshape(count, lon.size)

    def to_arrays(self, prefix: str) -> Arrays:
        numbers = np.array([self.low, self.high, self.shift, self.typical])
        arrays = {f"{prefix}names": np.array([self.kind, self.name]), f"{prefix}numbers": numbers}
        return arrays | (self.grid.to_arrays(f"{prefix}grid_") if self.grid else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Self:
        kind, name = arrays[f"{prefix}names"].tolist()
        grid = _stored_grid(arrays, f"{prefix}grid_")
        return cls(kind, name, grid, *arrays[f"{prefix}numbers"].tolist())


class Setting(NamedTuple):
    """What the rows lie in, besides place and time."""

    axes: tuple[Axis, ...] = ()
    bed: Gridded | None = None
    depths: tuple[float, ...] = ()
    """Those to map, of a water column."""
    level: float = 0.0
    """The depth that is meant where none is given."""

    @property
    def held(self) -> list[Axis]:
        """The covariates that stand at their medians, because nothing gives their values."""
        return [x for x in self.axes if x.kind == "covariate" and not (x.grid or x.given)]

    @property
    def sampled_range(self) -> tuple[float, float]:
        """The depths between which a water column has data. A single level has no such limits."""
        ends = ((axis.low, axis.high) for axis in self.axes if axis.kind == "depth")
        return next(ends, (-math.inf, math.inf))

    def is_sampled(self, depth: ArrayLike) -> NDArray[np.bool_]:
        top, bottom = self.sampled_range
        return np.greater_equal(depth, top) & np.less_equal(depth, bottom)

    @property
    def sampled_depths(self) -> tuple[float, ...]:
        """Those of `depths` whose maps are not empty."""
        return tuple(depth for depth in self.depths if self.is_sampled(depth))

    def to_arrays(self) -> Arrays:
        if not self.axes:
            return {}
        arrays = {"setting": np.array([len(self.axes), self.level, *self.depths])}
        for k, axis in enumerate(self.axes):
            arrays |= axis.to_arrays(f"axis{k}_")
        return arrays | (self.bed.to_arrays("bed_") if self.bed and self.depths else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        count, level, *depths = arrays.get("setting", np.zeros(2)).tolist()
        axes = tuple(Axis.from_arrays(arrays, f"axis{k}_") for k in range(int(count)))
        beds = (axis.grid for axis in axes if axis.kind == "bed")
        return cls(axes, next(beds, _stored_grid(arrays, "bed_")), tuple(depths), level)


def within_reach(depths: Sequence[float], shallowest: float, deepest: float) -> list[float]:
    """Those of some depths about which rows from `shallowest` to `deepest` can tell."""
    shift, factor = SHIFTS["depth"], math.exp(DEPTH_REACH)
    top, bottom = (shallowest + shift) / factor - shift, (deepest + shift) * factor - shift
    return [depth for depth in depths if top <= depth <= bottom]


def _stored_grid(arrays: Arrays, prefix: str) -> Gridded | None:
    is_there = any(name.startswith(prefix) for name in arrays)
    return Gridded.from_arrays(arrays, prefix) if is_there else None


def positions(axes: Sequence[Axis], frame: pd.DataFrame, time: NDArray) -> NDArray[np.float32]:
    """(row, axis), of rows whose times lie in the period. NaN where a row lacks a value."""
    found = np.empty((len(frame), len(axes)), np.float32)
    for k, axis in enumerate(axes):
        found[:, k] = axis.position(axis.at_rows(frame, time.astype(np.int64)))
    return found


def on_maps(
    axes: Sequence[Axis], lon: NDArray, lat: NDArray, depth: NDArray, months: int
) -> list[NDArray[np.float32]]:
    """Each axis's positions at some places, as (month, place): see `Axis.on_maps`."""
    return [
        axis.position(depth[None] if axis.kind == "depth" else axis.on_maps(lon, lat, months))
        for axis in axes
    ]
