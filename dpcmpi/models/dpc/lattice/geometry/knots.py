"""The knots, as tables. Land, the date line and the poles change these tables and nothing else."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import unit_vectors
from dpcmpi.geo.land import SeaMask
from dpcmpi.models.dpc.lattice.geometry.kernels import CORNER_OFFSETS, INNER, CellPoints
from dpcmpi.models.dpc.study.squares import CellRaster, Cells, Squares, find_cells, knot_copies
from dpcmpi.numerics.lanes import SINGLES
from dpcmpi.parallel.halo import lazy_zeros
from dpcmpi.results.arrays import Arrays

STRAIT_WEIGHT = 0.1
"""Of the one edge that ties an enclosed sea to its nearest neighbour, in case it has no data."""
_LEAST_COSINE = 0.02
_TABLES = ("cell_column", "cell_row", "corners", "knot_column", "knot_row")


@dataclass(frozen=True)
class Lattice:
    """Cells, and the knots whose kernels can reach each: `corners`, in `CORNER_OFFSETS` order."""

    squares: Squares
    raster: CellRaster
    cell_column: NDArray[np.int32]
    cell_row: NDArray[np.int32]
    corners: NDArray[np.int32]
    knot_column: NDArray[np.int32]
    knot_row: NDArray[np.int32]

    @classmethod
    def build(cls, squares: Squares, sea: SeaMask, reach: int = 1, barriers: bool = True) -> Self:
        """With barriers, a knot has one copy for each separate water within its reach."""
        cells, raster = find_cells(squares, sea, barriers)
        if not cells.row.size:
            raise InputError(
                "the region holds no sea; check --region and --mask, or use --mask none"
            )
        column, row = _corner_positions(squares, cells, reach)
        site = column.astype(np.int64) * (squares.rows + 4) + row
        copy = knot_copies(site, cells.touching) if barriers else np.zeros_like(site)
        first, corners = np.unique(site * site.size + copy, return_index=True, return_inverse=True)[
            1:
        ]
        table = corners.reshape(site.shape).astype(np.int32)
        return cls(squares, raster, *cells[:2], table, column.flat[first], row.flat[first])

    def to_arrays(self) -> Arrays:
        tables = {name: getattr(self, name) for name in _TABLES}
        return {"squares": np.array(self.squares), **self.raster._asdict(), **tables}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        squares, raster = Squares.from_array(arrays["squares"]), CellRaster.from_arrays(arrays)
        return cls(squares, raster, *(arrays[name] for name in _TABLES))

    @property
    def cells(self) -> int:
        return self.corners.shape[0]

    @property
    def knots(self) -> int:
        return self.knot_row.size

    @property
    def reach(self) -> int:
        return 1 if self.corners.shape[1] == INNER else 2

    @functools.cached_property
    def knot_degrees(self) -> tuple[NDArray, NDArray]:
        """Longitudes and latitudes."""
        return self.squares.degrees(self.knot_column, self.knot_row)

    def covers(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        """Which points are within one square of the lattice."""
        x, y = self.squares.position(lon, lat)
        return (
            (x >= -1) & (x <= self.squares.columns + 1) & (y >= -1) & (y <= self.squares.rows + 1)
        )

    def locate(self, lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each point's cell, and its float32 position there. Points on land go to the nearest."""
        x, y = self.squares.position(lon, lat)
        cell = self.raster.nearest_cell(self.squares, x, y)
        x, y = x - self.cell_column[cell], y - self.cell_row[cell]
        if self.squares.periodic:
            x -= self.squares.columns * np.round((x - 0.5) / self.squares.columns)
        return cell, x.clip(0, 1).astype(np.float32), y.clip(0, 1).astype(np.float32)

    def incidence(self, corners: int | None = None) -> sparse.csr_array:
        """Knots by cells: 1 where the knot is among the cell's first `corners` corners."""
        table = self.corners[:, :corners]
        cell = np.repeat(np.arange(self.cells), table.shape[1])
        shape = self.knots, self.cells
        return sparse.csr_array((np.ones(table.size), (table.ravel(), cell)), shape).sign()

    def area(self) -> NDArray[np.float64]:
        """The relative area that each knot stands for."""
        return np.maximum(np.cos(np.radians(self.knot_degrees[1])), _LEAST_COSINE)

    def laplacian(self, spherical: bool) -> sparse.csr_array:
        """Degree minus adjacency of the four-neighbour graph, weighted by true shape if asked."""
        offsets = CORNER_OFFSETS[: self.corners.shape[1]]
        apart = np.abs(offsets[:, None] - offsets[None]).sum(axis=2)
        slots = np.argwhere(np.triu(apart == 1))
        edges = np.unique(np.sort(self.corners[:, slots].reshape(-1, 2), axis=1), axis=0)
        first, second = edges[edges[:, 0] != edges[:, 1]].T
        weight = np.ones(first.size)
        if spherical:
            cosine = (self.area()[first] + self.area()[second]) / 2
            weight = np.where(self.knot_row[first] == self.knot_row[second], 1 / cosine, cosine)
        adjacency = sparse.csr_array((weight, (first, second)), (self.knots, self.knots))
        adjacency = adjacency + self._straits(adjacency)
        adjacency = adjacency + adjacency.T
        return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)

    def _straits(self, adjacency: sparse.csr_array) -> sparse.csr_array:
        """Edges that join each body of water to the nearest larger one."""
        body = connected_components(adjacency, directed=False)[1]
        place = unit_vectors(*self.knot_degrees)
        by_size = np.argsort(-np.bincount(body), kind="stable")
        joined, links = body == by_size[0], sparse.lil_array(adjacency.shape)
        for label in by_size[1:]:
            inside, outside = np.flatnonzero(body == label), np.flatnonzero(joined)
            distance, nearest = KDTree(place[outside]).query(place[inside])
            links[inside[distance.argmin()], outside[nearest[distance.argmin()]]] = STRAIT_WEIGHT
            joined[inside] = True
        return links.tocsr()


def _corner_positions(squares: Squares, cells: Cells, reach: int) -> tuple[NDArray, NDArray]:
    """Column and row of every corner of every cell. All the corners at a pole are one."""
    offsets = CORNER_OFFSETS[: INNER * reach**2].astype(np.int32)
    column, row = cells.column[:, None] + offsets[:, 0], cells.row[:, None] + offsets[:, 1]
    if squares.periodic:
        column %= squares.columns
    at_pole = np.abs(squares.degrees(column, row)[1]) >= 90 - 1e-9
    column[at_pole], row[at_pole] = 0, row[at_pole].clip(0, squares.rows)
    return column, row


def arrange(
    lattice: Lattice, cell: NDArray, x: NDArray, y: NDArray, order: NDArray | None = None
) -> tuple[CellPoints, NDArray[np.intp]]:
    """Group located points by cell, in a given order if any, and say where each one went."""
    order = np.argsort(cell, kind="stable") if order is None else order
    count = np.bincount(cell, minlength=lattice.cells)
    cells = np.flatnonzero(count).astype(np.int32)
    count = count[cells]
    padded = -(-count // SINGLES) * SINGLES
    start = np.cumsum(padded) - padded
    place = np.empty(cell.size, np.intp)
    place[order] = np.arange(cell.size) + np.repeat(start - (np.cumsum(count) - count), count)
    laid_x, laid_y = lazy_zeros((2, int(padded.sum())), np.float32)
    laid_x[place], laid_y[place] = x, y
    return CellPoints(cells, lattice.corners[cells], start, start + count, laid_x, laid_y), place
