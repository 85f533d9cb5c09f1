"""The knots that take the place of a lattice's own, below its sills. `sills` finds them."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.study.squares import Squares
from dpcmpi.results.arrays import Arrays


class Bands(NamedTuple):
    """Each band of depth renumbers some of the knots that the bands above it leave.

    A basin here is one square's share of a water that is cut off. A run-length raster, band after
    band and `fineness` pixels to a square's side, gives each pixel's basin, or -1.
    """

    fineness: int
    tops: NDArray[np.float64]
    """Ascending. A band holds for every position on the depth axis that is beyond its top."""
    run_start: NDArray[np.int64]
    run_basin: NDArray[np.int32]
    above: NDArray[np.int64]
    below: NDArray[np.int64]
    """(basin, 9): its knots in the water above the band, and those that take their place."""

    def renumber(
        self, squares: Squares, places: tuple[NDArray, ...], cell: NDArray, knots: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The cells and their knots at some x, y and depth, from those at the surface.

        Only a knot that a place shares with the water above its basin is replaced. So a place
        never joins a basin that is near, but beyond land or a shallower sill.
        """
        (x, y, depth), cell = places, cell.copy()
        across, up = squares.columns * self.fineness, squares.rows * self.fineness
        pixel = (y * self.fineness).astype(np.int64) * across + (x * self.fineness).astype(np.int64)
        for band, top in enumerate(self.tops):
            deep = np.flatnonzero(depth > top)
            run = np.searchsorted(self.run_start, band * across * up + pixel[deep], "right") - 1
            basin = self.run_basin[run]
            deep, basin = deep[basin >= 0], basin[basin >= 0]
            pairs, pair = np.unique(cell[deep] * len(self.above) + basin, return_inverse=True)
            former, basin = np.divmod(pairs, len(self.above))
            same = knots[former, :, None] == self.above[basin, None, :]
            theirs = np.take_along_axis(self.below[basin], same.argmax(axis=2), axis=1)
            cell[deep] = len(knots) + pair
            knots = np.vstack([knots, np.where(same.any(axis=2), theirs, knots[former])])
        used, cell = np.unique(cell, return_inverse=True)
        return cell, knots[used]

    def at_surface(self, knots: NDArray) -> NDArray[np.int64]:
        """The knots whose places these take, through every band above them."""
        is_new = self.below != self.above
        below, first = np.unique(self.below[is_new], return_index=True)
        above, knots = self.above[is_new][first], knots.copy()
        for _ in self.tops:
            is_deep = np.isin(knots, below)
            knots[is_deep] = above[np.searchsorted(below, knots[is_deep])]
        return knots

    def to_arrays(self) -> Arrays:
        return {f"band_{name}": np.asarray(each) for name, each in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self | None:
        if "band_tops" not in arrays:
            return None
        fineness, *rest = (arrays[f"band_{name}"] for name in cls._fields)
        return cls(int(fineness), *rest)
