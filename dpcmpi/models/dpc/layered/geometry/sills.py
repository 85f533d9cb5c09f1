"""Split a lattice's knots, below each sill, between the waters that it parts.

Going down band by band, the water that shared a knot may fall into several pieces within the
knot's reach. The largest keeps the knot, and each of the others gets a new one.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dpcmpi.geo.fields import Gridded
from dpcmpi.geo.land import PIXELS_PER_DEGREE
from dpcmpi.models.dpc.layered.geometry.bands import Bands
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.study.axes import Axis, Setting
from dpcmpi.models.dpc.study.squares import (
    POND_PIXELS,
    Squares,
    components,
    knot_copies,
    label_pieces,
)

SURFACE = 10.0
"""Metres. Down to here only the shoreline parts waters, since a bathymetry is poor at the coast."""
THICKNESS, MOST_BANDS = 0.15, 24
"""A band's thickness is on the depth axis's own scale, a logarithm."""
MOST_PIXELS = 500_000
HOLLOW_CELLS = 4
"""A hollow of fewer of the bathymetry's cells is no basin."""


def _bands(axis: Axis) -> list[tuple[float, float]]:
    """Each one's top, on the depth axis, and its bottom in metres.

    A band's water is that which reaches its bottom, so that no row is under a sill that it ignores.
    """
    if axis.high <= SURFACE:
        return []
    first = float(axis.position(np.array(SURFACE)))
    count = min(max(math.ceil((1 - first) * axis.length / THICKNESS), 1), MOST_BANDS)
    edges = np.linspace(first, 1, count + 1)
    tops = [-math.inf if axis.low > SURFACE else first, *edges[1:]]
    return list(zip(tops, axis.value(edges[1:]), strict=False))


def _floor(squares: Squares, bed: Gridded) -> tuple[NDArray, float]:
    """The bed on a raster of the squares, and the fewest of its pixels that make a basin."""
    side, step = max(squares.width, squares.height), float(np.diff(bed.lat).mean())
    most = math.isqrt(MOST_PIXELS // (squares.columns * squares.rows))
    fineness = max(min(math.ceil(2 * side / step), most), 1)
    x, y = ((np.arange(n * fineness) + 0.5) / fineness for n in (squares.columns, squares.rows))
    lon, lat = squares.degrees(x, y)
    pixel = squares.width * squares.height / fineness**2
    pond = min(POND_PIXELS / PIXELS_PER_DEGREE**2 / pixel, fineness**2 / 20)
    return bed.at(lon[None, :], lat[:, None]), max(pond, HOLLOW_CELLS * step**2 / pixel)


def _cells(squares: Squares, wet: NDArray, least: float) -> tuple[NDArray, NDArray, NDArray]:
    """Each pixel's piece of its square, or -1; the pieces that touch; and their sizes."""
    raster, touching = label_pieces(wet, len(wet) // squares.rows, squares.periodic)
    size = np.bincount(raster.ravel())
    size[0], body = 0, components(touching, size.size)
    kept = np.bincount(body, size)[body] >= least
    number = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
    return number[raster], number[touching[kept[touching[:, 0]]]], size[kept]


def _runs(raster: NDArray) -> tuple[NDArray, NDArray]:
    start = np.flatnonzero(np.diff(raster.ravel(), prepend=-2))
    return start, raster.ravel()[start]


def _renumbered(above: NDArray, piece: NDArray, size: NDArray, free: int) -> NDArray[np.int64]:
    """(cell, 9), from each corner's knot and piece of water, and each cell's size."""
    count = int(piece.max()) + 1
    pairs, pair = np.unique((above * count + piece).ravel(), return_inverse=True)
    knot = pairs // count
    order = np.lexsort((-np.bincount(pair, np.repeat(size, 9)), knot))
    smaller = order[1:][np.diff(knot[order]) == 0]
    knot[smaller] = free + np.arange(smaller.size)
    return knot[pair].reshape(above.shape)


def _with_band(lattice: SplineLattice, top: float, wet: NDArray, least: float) -> SplineLattice:
    """The same lattice, if no knot's water falls apart where it is only that which is `wet`."""
    squares, fineness = lattice.squares, len(wet) // lattice.squares.rows
    raster, touching, size = _cells(squares, wet, least)
    if not size.size:
        return lattice
    start, cell = _runs(raster)
    first = start[cell >= 0][np.unique(cell[cell >= 0], return_index=True)[1]]
    row, column = np.divmod(first, wet.shape[1])
    site = lattice.sites(column // fineness, row // fineness)
    piece = knot_copies(site, touching)
    site_of = np.empty(piece.max() + 1, np.int64)
    site_of[piece] = site
    parted = np.flatnonzero((np.bincount(site_of)[site] > 1).any(axis=1))
    if not parted.size:
        return lattice
    lon, lat = squares.degrees((column[parted] + 0.5) / fineness, (row[parted] + 0.5) / fineness)
    found = lattice.locate(lon, lat, np.ones(lon.size))
    above = found.knots[found.cell]
    below = _renumbered(above, piece[parted], size[parted], lattice.numbers)
    if not (changed := (below != above).any(axis=1)).any():
        return lattice
    basin, earlier = np.full(size.size, -1, np.int32), lattice.bands
    basin[parted[changed]] = np.arange(changed.sum()) + (len(earlier.above) if earlier else 0)
    nearest = ndimage.distance_transform_edt(
        raster < 0, return_distances=False, return_indices=True
    )
    start, run_basin = _runs(basin[raster[tuple(nearest)]])
    start += wet.size * (earlier.tops.size if earlier else 0)
    parts = [np.array([top]), start, run_basin, above[changed], below[changed]]
    if earlier:
        so_far: tuple[NDArray, ...] = earlier[1:]
        parts = [np.concatenate(both) for both in zip(so_far, parts, strict=True)]
    return replace(lattice, bands=Bands(fineness, *parts))


def split_by_sills(lattice: SplineLattice, setting: Setting) -> SplineLattice:
    """A place where the bed is too shallow, or unknown, belongs to the nearest water that deep."""
    if setting.bed is None or not setting.depths:
        return lattice
    (floor, least), before = _floor(lattice.squares, setting.bed), 0
    for top, bottom in _bands(setting.axes[0]):
        wet = floor >= bottom
        if (pixels := int(wet.sum())) != before:
            lattice, before = _with_band(lattice, top, wet, least), pixels
    return lattice
