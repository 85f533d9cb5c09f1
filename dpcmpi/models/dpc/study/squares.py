"""The squares of a lattice, and the cells of connected sea within them."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import unit_vectors
from dpcmpi.geo.land import PIXELS_PER_DEGREE, SeaMask
from dpcmpi.geo.region import Region

MAX_SQUARES = 1_500_000
"""Or one a row, if that is more. The globe at 0.25 degrees has a million."""
POND_PIXELS = 30
"""An enclosed water smaller than this many of 5 arc minutes, and than a twentieth of a square,
counts as land."""
MOST_PIXELS = 2_000_000
"""A lattice follows a finer coast than that of 5 arc minutes as far as this allows."""


class Squares(NamedTuple):
    """A rectangle of `columns` by `rows` squares, each `width` by `height` degrees."""

    west: float
    south: float
    width: float
    height: float
    columns: int
    rows: int

    @classmethod
    def over(cls, region: Region, spacing: float) -> Self:
        """Cover a region. The spacing gives a little to close a ring, or to meet both poles."""
        columns = max(1, math.ceil((region.east - region.west) / spacing - 1e-9))
        rows = max(1, math.ceil((region.north - region.south) / spacing - 1e-9))
        width = 360 / columns if columns * spacing >= 360 - 1e-9 else spacing
        height = min(spacing, 180 / rows)
        south = 90 - rows * height if region.south + rows * height > 90 else region.south
        return cls(region.west, south, width, height, columns, rows)

    @classmethod
    def from_array(cls, stored: NDArray) -> Self:
        west, south, width, height, columns, rows = stored.tolist()
        return cls(west, south, width, height, int(columns), int(rows))

    @property
    def periodic(self) -> bool:
        return self.columns * self.width >= 360 - 1e-9

    @property
    def region(self) -> Region:
        east = self.west + (360 if self.periodic else self.columns * self.width)
        return Region(self.west, east, self.south, self.south + self.rows * self.height)

    def position(self, lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray]:
        """Coordinates in squares, from the south-west corner."""
        return (self.region.unwrap(lon) - self.west) / self.width, (lat - self.south) / self.height

    def nearest_position(self, lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray]:
        """As `position`, but that of a place outside is brought to the edge."""
        x, y = self.position(lon, lat)
        return x.clip(0, self.columns - 1e-9), y.clip(0, self.rows - 1e-9)

    def degrees(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """The inverse of `position`."""
        return self.west + x * self.width, self.south + y * self.height


def is_too_fine(region: Region, spacing: float, rows: int) -> bool:
    """Whether a spacing makes more squares than any lattice may have."""
    squares = Squares.over(region, spacing)
    return squares.columns * squares.rows > max(MAX_SQUARES, rows)


def check_spacing(region: Region, spacing: float, rows: int) -> None:
    if is_too_fine(region, spacing, rows):
        squares = Squares.over(region, spacing)
        raise InputError(
            f"--spacing {spacing:g} divides the region into {squares.columns:,} by "
            f"{squares.rows:,} squares, over the limit of {max(MAX_SQUARES, rows):,} for {rows:,} "
            "rows; use a wider spacing (it is in degrees), or a smaller --region"
        )


@functools.lru_cache(maxsize=16)
def _shore_tree(squares: Squares, fineness: int, shore: bytes) -> KDTree:
    """Of a raster's pixels. It is kept, since every patch and block of places asks for it."""
    pixels = np.divmod(np.frombuffer(shore, np.int64), squares.columns * fineness)
    y, x = (np.array(pixels) + 0.5) / fineness
    return KDTree(unit_vectors(*squares.degrees(x, y)))


class CellRaster(NamedTuple):
    """A run-length raster, `fineness` pixels to a square's side, of each pixel's cell or -1."""

    fineness: int
    run_start: NDArray[np.int64]
    run_cell: NDArray[np.int32]
    shore: NDArray[np.int64]
    """The wet pixels that touch a dry one."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray]) -> Self:
        return cls(int(arrays["fineness"]), *(arrays[name] for name in cls._fields[1:]))

    def _cell_of(self, pixel: NDArray) -> NDArray[np.int32]:
        return self.run_cell[np.searchsorted(self.run_start, pixel, "right") - 1]

    def middles(self, squares: Squares) -> tuple[NDArray, NDArray]:
        """A position well inside each cell: the middle of the median of its runs."""
        across = squares.columns * self.fineness
        length = np.diff(self.run_start, append=across * squares.rows * self.fineness)
        order = np.argsort(self.run_cell, kind="stable")
        first = np.searchsorted(self.run_cell[order], np.arange(self.run_cell.max() + 2))
        run = order[(first[:-1] + first[1:]) // 2]
        y, x = np.divmod(self.run_start[run] + length[run] // 2, across)
        return (x + 0.5) / self.fineness, (y + 0.5) / self.fineness

    def nearest_cell(self, squares: Squares, x: NDArray, y: NDArray) -> NDArray[np.int32]:
        """The cell that holds each position or, on land, the nearest one."""
        across, up = squares.columns * self.fineness, squares.rows * self.fineness
        column = (x * self.fineness).astype(np.int64).clip(0, across - 1)
        row = (y * self.fineness).astype(np.int64).clip(0, up - 1)
        cell = self._cell_of(row * across + column)
        if (dry := cell < 0).any():
            tree = _shore_tree(squares, self.fineness, self.shore.astype(np.int64).tobytes())
            nearest = tree.query(unit_vectors(*squares.degrees(x[dry], y[dry])))[1]
            cell[dry] = self._cell_of(self.shore[nearest])
        return cell


class Cells(NamedTuple):
    """Cells in order of column, then row; and the pairs that touch across a square's side."""

    column: NDArray[np.int32]
    row: NDArray[np.int32]
    touching: NDArray[np.int32]


def components(pairs: NDArray, count: int) -> NDArray[np.int32]:
    """The connected component of each node of a graph given as (edges, 2)."""
    graph = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def label_pieces(wet: NDArray, fineness: int, periodic: bool) -> tuple[NDArray, NDArray]:
    """Number the connected pieces of each square from 1, and list those that touch."""
    rows, columns = (side // fineness for side in wet.shape)
    by_square = wet.reshape(rows, fineness, columns, fineness).transpose(2, 0, 1, 3)
    within_square = np.zeros((3, 3, 3), bool)
    within_square[1] = True
    labels, count = ndimage.label(by_square.reshape(-1, fineness, fineness), within_square)
    labels = labels.reshape(columns, rows, fineness, fineness)
    west_sides = np.roll(labels[:, :, :, 0], -1, axis=0)
    last = None if periodic else -1
    sides = [(labels[:last, :, :, -1], west_sides[:last]), (labels[:, :-1, -1], labels[:, 1:, 0])]
    pairs = np.concatenate([np.stack(side, axis=-1).reshape(-1, 2) for side in sides])
    raster = labels.transpose(1, 2, 0, 3).reshape(wet.shape)
    keys = np.unique(pairs[(pairs > 0).all(axis=1)] @ [count + 1, 1])
    return raster, np.column_stack(np.divmod(keys, count + 1))


def find_cells(squares: Squares, sea: SeaMask, barriers: bool) -> tuple[Cells, CellRaster]:
    """With barriers a square has a cell for each of its waters; without, one if it has any sea."""
    side, most = max(squares.width, squares.height), MOST_PIXELS // (squares.columns * squares.rows)
    usual, finest = (math.ceil(side * each - 1e-9) for each in (PIXELS_PER_DEGREE, sea.per_degree))
    fineness = max(usual, min(finest, math.isqrt(most)))
    x, y = ((np.arange(n * fineness) + 0.5) / fineness for n in (squares.columns, squares.rows))
    lon, lat = squares.degrees(x, y)
    wet: Any = sea.at(lon[None, :], lat[:, None])
    if barriers:
        raster, touching = label_pieces(wet, fineness, squares.periodic)
        body = components(touching, raster.max() + 1)
        area = np.bincount(body, sum(np.bincount(line, minlength=body.size) for line in raster))
        pond = min(POND_PIXELS * (fineness / usual) ** 2, fineness**2 / 20)
        wet &= (area >= min(pond, area[body[1:]].max(initial=0)))[body][raster]
    else:
        wet = wet.reshape(squares.rows, fineness, squares.columns, fineness).any(axis=(1, 3))
        fineness = 1
    raster, touching = label_pieces(wet, fineness, squares.periodic)
    flat = raster.reshape(-1)
    run_start = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    run_cell = flat[run_start].astype(np.int32) - 1
    numbers, first_run = np.unique(run_cell, return_index=True)
    row, column = np.divmod(run_start[first_run[numbers >= 0]], wet.shape[1])
    shore = np.flatnonzero(wet & ~ndimage.binary_erosion(wet, border_value=1))
    cells = Cells(
        *(each.astype(np.int32) for each in (column // fineness, row // fineness, touching - 1))
    )
    return cells, CellRaster(fineness, run_start, run_cell, shore)


def knot_copies(site: NDArray, touching: NDArray) -> NDArray:
    """Label the corners alike where touching cells have them at the same site."""
    corners = site.shape[1]
    one, other = touching.T
    pair, slot, other_slot = np.nonzero(site[one][:, :, None] == site[other][:, None, :])
    links = np.stack([one[pair] * corners + slot, other[pair] * corners + other_slot], axis=1)
    cell, slot, other_slot = np.nonzero(site[:, :, None] == site[:, None, :])
    at_poles = np.stack([cell * corners + slot, cell * corners + other_slot], axis=1)
    return components(np.concatenate([links, at_poles]), site.size).reshape(site.shape)
