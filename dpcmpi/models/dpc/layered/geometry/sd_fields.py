"""How the sds of the noise, the local layers and the fine steady layers change from place to place.

Each is multiplied by the exponential of a field of its own, which `inference.local_variance`
learns. The local layers grow further where a month is extreme: see `inference.extremes`. All these
are quadratic B-splines, with a knot at the centre of each square of a grid.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.study.squares import Squares
from dpcmpi.results.arrays import Arrays

NOISE, LOCAL, STEADY = FIELDS = range(3)
_GOLDEN_SHIFT = 11
"""Numbers a grid's offset, so that its squares line up with no layer's."""
_ONE_SQUARE = Squares(-180, -90, 360, 180, 1, 1)


def grid_over(region: Region, spacing: float, stretch: float, most_squares: int) -> Squares:
    """With this spacing, or a wider one if that makes too many."""
    while True:
        squares = SplineLattice.over(region, spacing, _GOLDEN_SHIFT, None, stretch).squares
        if squares.rows * squares.columns <= max(most_squares, 9):
            return squares
        spacing *= math.sqrt(1.2)


def square_of(squares: Squares, lon: NDArray, lat: NDArray) -> NDArray[np.intp]:
    """Each place's, counted along the rows."""
    x, y = squares.nearest_position(lon, lat)
    return y.astype(np.intp) * squares.columns + x.astype(np.intp)


def _factor(
    squares: Squares, grids: NDArray, grid: NDArray | int, lon: NDArray, lat: NDArray
) -> NDArray[np.float32]:
    """The exponential of the splines of one of some `grids` of coefficients, at each place."""
    x, y = squares.nearest_position(lon, lat)
    columns = np.arange(-1, squares.columns + 1)
    padded = grids.take(columns, axis=2, mode="wrap" if squares.periodic else "clip")
    padded = padded.take(np.arange(-1, squares.rows + 1), axis=1, mode="clip")
    position = [grid * padded.shape[1] + y + 0.5, x + 0.5]
    logarithm = ndimage.map_coordinates(np.concatenate(padded), position, order=2, prefilter=False)
    return np.exp(logarithm).astype(np.float32)


class Extremes(NamedTuple):
    """A field for each month, which is zero but for a few coefficients."""

    squares: Squares = _ONE_SQUARE
    numbers: NDArray[np.int64] = np.zeros(0, np.int64)
    """Of those, in an array of (month, row, column)."""
    values: NDArray[np.float64] = np.zeros(0)

    def factor(self, lon: NDArray, lat: NDArray, time: NDArray) -> NDArray[np.float32]:
        """On the local layers' sds, at some places and times."""
        shape, found = (self.squares.rows, self.squares.columns), np.ones(lon.size, np.float32)
        month, square = np.divmod(self.numbers, math.prod(shape))
        months, grid = np.unique(month, return_inverse=True)
        grids = np.zeros((months.size, *shape))
        grids[grid, *np.unravel_index(square, shape)] = self.values
        theirs = time.astype(np.int64)
        if (at := np.flatnonzero(np.isin(theirs, months))).size:
            grid = np.searchsorted(months, theirs[at])
            found[at] = _factor(self.squares, grids, grid, lon[at], lat[at])
        return found


class SdFields(NamedTuple):
    """The three that never change, and the extremes."""

    squares: Squares
    values: NDArray[np.float64]
    """(field, row, column): the coefficients, which are logarithms of factors on sds."""
    extremes: Extremes

    @classmethod
    def flat(cls, squares: Squares = _ONE_SQUARE, of_extremes: Squares = _ONE_SQUARE) -> Self:
        values = np.zeros((len(FIELDS), squares.rows, squares.columns))
        return cls(squares, values, Extremes(of_extremes))

    def factor(self, field: int, lon: NDArray, lat: NDArray) -> NDArray[np.float32]:
        """On the sds at some places."""
        return _factor(self.squares, self.values, field, lon, lat)

    def to_arrays(self) -> Arrays:
        arrays = {f"extreme_{name}": np.array(x) for name, x in self.extremes._asdict().items()}
        return arrays | {"sd_field_squares": np.array(self.squares), "sd_field_values": self.values}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Flat ones for formats 2 to 4, which have none."""
        if "sd_field_values" not in arrays:
            return cls.flat()
        squares, of_extremes = (
            Squares.from_array(arrays[f"{name}_squares"]) for name in ("sd_field", "extreme")
        )
        extremes = Extremes(of_extremes, arrays["extreme_numbers"], arrays["extreme_values"])
        return cls(squares, arrays["sd_field_values"], extremes)
