"""Regular output grids."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region

MAX_GRID_POINTS = 30_000_000  # a global grid of 1/20 degree has 26 million
ROUND_STEPS = (0.01, 0.02, 0.05, 0.1, 0.125, 0.2, 0.25, 0.5, 1.0, 2.0, 2.5, 4.0, 5.0)


def round_step(at_least: float) -> float:
    """The first customary grid step, in degrees, that is no finer than asked."""
    return next((step for step in ROUND_STEPS if step >= at_least * (1 - 1e-9)), ROUND_STEPS[-1])


class Grid(NamedTuple):
    """Centres of square grid boxes, ascending. Maps on it have the shape (lat, lon)."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    resolution: float

    @classmethod
    def over(cls, region: Region, resolution: float | None = None) -> Self:
        """Tile a region from its south-west corner; by default with up to 120 boxes a side."""
        width, height = region.east - region.west, region.north - region.south
        step = resolution or round_step(max(width, height) / 120)
        columns, rows = (max(1, math.floor(span / step + 0.5)) for span in (width, height))
        if columns * rows > MAX_GRID_POINTS:
            raise InputError(
                f"--resolution {step:g} makes a grid of {columns * rows:,} points, over the limit "
                f"of {MAX_GRID_POINTS:,}; use a coarser resolution or a smaller --region"
            )
        lon = np.minimum(region.west + step * (np.arange(columns) + 0.5), region.east)
        lat = np.minimum(region.south + step * (np.arange(rows) + 0.5), region.north)
        return cls(lon, lat, step)

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, self.lon.size

    def points(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Longitude and latitude of every box, each of the grid's shape."""
        lon, lat = np.meshgrid(self.lon, self.lat)
        return lon, lat
