"""Lattices of quadratic B-splines on the sphere, split by land and by sills."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.land import SeaMask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.geometry.bands import Bands
from dpcmpi.models.dpc.study.squares import CellRaster, Squares, find_cells, knot_copies
from dpcmpi.results.arrays import Arrays

COPIES = 8
"""The most separate waters that a knot tells apart. Smaller ones share the last copy."""
GOLDEN = (math.sqrt(5) - 1) / 2
_LEAST_OWN = 0.01
"""A knot with less of a coarser lattice's weight in its own water is ashore, and takes any."""
_ACROSS, _UP = np.arange(9) % 3, np.arange(9) // 3


def quadratic(u: NDArray) -> NDArray:
    """The three splines that reach a position from 0 to 1 within a cell, on a last axis."""
    return np.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u**2 / 2], -1)


def along(position: NDArray, span: int) -> NDArray[np.float64]:
    """(position, spline): all `span` splines of an axis that runs from 0 to 1."""
    scaled, values = position.astype(np.float64) * (span - 2), np.zeros((position.size, span))
    first = np.minimum(scaled.astype(np.int64), span - 3)
    np.put_along_axis(values, first[:, None] + np.arange(3), quadratic(scaled - first), axis=1)
    return values


class Stencils(NamedTuple):
    """The nine knots that reach each of some places. Places in one cell share their knots."""

    cell: NDArray[np.intp]
    knots: NDArray[np.int64]
    """(cell, 9): numbers that depend on the lattice alone."""
    within: NDArray[np.float32]
    """(place, 2): how far across and up its cell."""

    @property
    def weights(self) -> NDArray[np.float32]:
        """(place, 9), which sum to one."""
        across, up = (quadratic(each) for each in self.within.T)
        return (up[:, :, None] * across[:, None, :]).reshape(-1, 9)


@dataclass(frozen=True)
class SplineLattice:
    """A knot at the centre of each square and of a border of squares round them.

    Towards the poles, neighbouring knots of a row merge, so that the cells about keep their shape.
    With barriers, a knot has a copy for each separate water within its reach.
    """

    squares: Squares
    raster: CellRaster | None = None
    copies: NDArray[np.int64] | None = None
    """(water cell, 9): the knots of each of the raster's cells."""
    bands: Bands | None = None
    """The further copies below sills."""
    stretch: float = 1.0
    """The cells' width over their height."""

    @classmethod
    def over(
        cls,
        region: Region,
        spacing: float,
        shift: int,
        sea: SeaMask | None = None,
        stretch: float = 1.0,
    ) -> Self:
        """`shift` numbers the lattice's offset, so that the knots of no two levels line up.

        A cell is `stretch` times as wide as it is high, and has the area of a square of `spacing`.
        """
        width = spacing / max(math.cos(math.radians((region.south + region.north) / 2)), 0.2)
        width *= math.sqrt(stretch)
        spacing /= math.sqrt(stretch)
        west = region.west - width * ((shift + 1) * GOLDEN % 1)
        south = region.south - spacing * ((shift + 1) * math.sqrt(2) % 1)
        columns = math.floor((region.east - west) / width) + 1
        if region.periodic or columns * width >= 360:
            columns = max(3, round(360 / width))
            width = 360 / columns
        rows = math.floor((region.north - south) / spacing) + 1
        lattice = cls(Squares(west, south, width, spacing, columns, rows), stretch=stretch)
        # The shoreline cannot say what lies between knots that are closer than its pixels.
        return lattice if sea is None or spacing < 1 / sea.per_degree else lattice._split_by(sea)

    def _split_by(self, sea: SeaMask) -> Self:
        cells, raster = find_cells(self.squares, sea, barriers=True)
        if not cells.row.size or not raster.shore.size:
            return self
        site = self.sites(cells.column, cells.row)
        label = knot_copies(site, cells.touching)
        size, site_of = np.bincount(label.ravel()), np.empty(label.max() + 1, np.int64)
        site_of[label] = site
        order, copy = np.lexsort((-size, site_of)), np.empty_like(site_of)
        copy[order] = np.arange(order.size) - np.searchsorted(site_of[order], site_of[order])
        if not copy.any():
            return self
        copies = site * COPIES + copy[label].clip(max=COPIES - 1)
        return replace(self, raster=raster, copies=copies)

    @property
    def numbers(self) -> int:
        """Every knot's number is less than this."""
        surface = (self.squares.columns + 2) * (self.squares.rows + 2) * COPIES
        return max(surface, int(self.bands.below.max()) + 1) if self.bands else surface

    def _merged(self) -> NDArray[np.int64]:
        """By row of knots: 2 to this power of them are one."""
        squares = self.squares
        lat = np.abs(squares.south + (np.arange(squares.rows + 2) - 0.5) * squares.height)
        aspect = squares.height / squares.width / np.cos(np.radians(np.minimum(lat, 89.99)))
        merged = np.floor(np.log2(aspect * self.stretch) + 0.3).clip(0, 30).astype(np.int64)
        if squares.periodic:
            merged[lat + squares.height / 2 > 90] = 30
        return merged

    def width_at(self, lat: NDArray) -> NDArray[np.float64]:
        """The distance between the knots of the nearest row, in degrees of latitude."""
        squares = self.squares
        row = ((lat - squares.south) // squares.height).astype(np.int64).clip(-1, squares.rows) + 1
        columns = np.minimum(2 ** self._merged()[row], squares.columns)
        return columns * squares.width * np.cos(np.radians(lat))

    def sites(self, column: NDArray, row: NDArray) -> NDArray[np.int64]:
        """(square, 9): where the knots that reach some squares stand."""
        column, row = column[:, None] + _ACROSS, row[:, None].astype(np.int64) + _UP
        if self.squares.periodic:
            column %= self.squares.columns
        return row * (self.squares.columns + 2) + (column >> self._merged()[row])

    def _stencils(self, x: NDArray, y: NDArray, water: NDArray) -> tuple[Stencils, NDArray]:
        """At the surface, in some of the raster's cells; and which of the knots that water has."""
        squares = self.squares
        column = x.astype(np.int64).clip(0, squares.columns - 1)
        row = y.astype(np.int64).clip(0, squares.rows - 1)
        cells = (water * squares.rows + row) * squares.columns + column
        first, cell = np.unique(cells, return_index=True, return_inverse=True)[1:]
        knots = self.sites(column[first], row[first]) * COPIES
        is_own = np.ones(knots.shape, bool)
        if self.copies is not None:
            theirs = self.copies[water[first], None, :]
            same_site = theirs - theirs % COPIES == knots[:, :, None]
            knots += (same_site * (theirs % COPIES)).max(axis=2)
            is_own = same_site.any(axis=2)
        within = np.column_stack([x - column, y - row]).astype(np.float32)
        return Stencils(cell, knots, within), is_own

    def _inside(self, lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The nearest position within the squares, and the raster's cell there."""
        squares = self.squares
        x, y = squares.nearest_position(lon, lat)
        water = np.zeros(x.size, np.int64)
        if self.raster is not None:
            water += self.raster.nearest_cell(squares, x, y)
        return x, y, water

    def cells(self, lon: NDArray, lat: NDArray) -> NDArray[np.int64]:
        """A number for the cell of each place, at the surface."""
        (x, y, water), squares = self._inside(lon, lat), self.squares
        return (water * squares.rows + y.astype(np.int64)) * squares.columns + x.astype(np.int64)

    def locate(self, lon: NDArray, lat: NDArray, depth: NDArray | None = None) -> Stencils:
        """A place outside takes the values at the edge; one ashore, those of its nearest sea.

        `depth` is a position on a water column's axis. By default it is the top.
        """
        x, y, water = self._inside(lon, lat)
        cell, knots, within = self._stencils(x, y, water)[0]
        if self.bands:
            places = x, y, np.zeros(x.size) if depth is None else depth
            cell, knots = self.bands.renumber(self.squares, places, cell, knots)
        return Stencils(cell, knots, within)

    def places(self, knots: NDArray) -> tuple[NDArray, NDArray]:
        """The longitudes and latitudes at which some knots stand."""
        knots = self.bands.at_surface(knots) if self.bands else knots
        row, group = np.divmod(knots // COPIES, self.squares.columns + 2)
        merged = self._merged()[row]
        end = np.minimum(
            (group + 1) << merged, self.squares.columns + 2 * (not self.squares.periodic)
        )
        return self.squares.degrees(((group << merged) + end) / 2 - 1, row - 0.5)

    def _waters(self, knots: NDArray) -> tuple[NDArray, NDArray]:
        """For each knot, a place near it in the water that it serves: its own, if that is one."""
        lon, lat = self.places(knots)
        if self.raster is None or self.copies is None:
            return lon, lat
        elsewhere = ~(self.copies[self._inside(lon, lat)[2]] == knots[:, None]).any(axis=1)
        by_nearness = np.argsort(np.hypot(_ACROSS - 1, _UP - 1), kind="stable")
        listed, first = np.unique(self.copies.T[by_nearness], return_index=True)
        at = np.searchsorted(listed, knots).clip(max=listed.size - 1)
        elsewhere &= listed[at] == knots
        cell = first[at[elsewhere]] % len(self.copies)
        x, y = self.raster.middles(self.squares)
        lon[elsewhere], lat[elsewhere] = self.squares.degrees(x[cell], y[cell])
        return lon, lat

    def at_knots(self, finer: "SplineLattice", knots: NDArray) -> tuple[NDArray, NDArray]:
        """(knot, 9): this lattice's knots that reach some of a finer one's, and their weights.

        Only those of a knot's own water count. Beyond the edge the splines carry on.
        """
        water = self._inside(*finer._waters(knots))[2]
        found, is_own = self._stencils(*self.squares.position(*finer.places(knots)), water)
        weights = found.weights * is_own[found.cell]
        total = weights.sum(axis=1, keepdims=True)
        own = np.divide(weights, total, out=found.weights, where=total > _LEAST_OWN)
        near = found.knots[found.cell]
        return np.where(
            own == 0, np.take_along_axis(near, own.argmax(axis=1)[:, None], 1), near
        ), own

    def to_arrays(self) -> Arrays:
        arrays = {"squares": np.array(self.squares), "stretch": np.array(self.stretch)}
        if self.raster is not None and self.copies is not None:
            arrays |= self.raster._asdict() | {"copies": self.copies}
        return arrays | (self.bands.to_arrays() if self.bands else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        squares, bands = Squares.from_array(arrays["squares"]), Bands.from_arrays(arrays)
        stretch = float(arrays.get("stretch", 1))
        if "copies" not in arrays:
            return cls(squares, bands=bands, stretch=stretch)
        return cls(squares, CellRaster.from_arrays(arrays), arrays["copies"], bands, stretch)
