"""Partial centring of the daily offsets on the field (hierarchical centring, in part).

A ship's readings on one day agree far better with each other than with the field. Holding their
offset still would pin the field beneath them, so the Gaussian step holds `offset + loading . field`
still instead, where `loading` weights knots that all the platform-day's cells share. This change of
variables is exact and keeps every cell's sums local. For a platform-day within one cell it is the
same as integrating the offset out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.data.strip import Rows
from dpcmpi.models.dpc.lattice.geometry.kernels import INNER
from dpcmpi.models.dpc.lattice.mcmc.offsets import Offsets
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.numerics.jit import loop


class Segments(NamedTuple):
    """The runs of rows that share a platform-day and a cell."""

    start: NDArray[np.int64]
    stop: NDArray[np.int64]
    cell: NDArray[np.int32]
    month: NDArray[np.int32]
    slot: NDArray[np.uint32]
    whole: NDArray[np.bool_]
    """Whether the platform-day enters no other cell."""
    first: NDArray[np.intp]
    """The segments that are a platform-day's first on any rank, and so carry its prior."""
    first_here: NDArray[np.intp]
    shared_corners: NDArray[np.bool_]
    loading: NDArray[np.float32]


def find_segments(offsets: Offsets) -> Segments:
    """Collective."""
    strip, lattice = offsets.strip, offsets.strip.lattice
    begins = np.diff(strip.platform_day, prepend=-2) != 0
    begins[strip.points.start] = True
    edges = np.append(np.flatnonzero(begins), begins.size)
    named = platform_of(strip.platform_day[edges[:-1]]) > 0
    start, stop = edges[:-1][named], edges[1:][named]
    slot, platform_day = offsets.slot[start], strip.platform_day[start]
    cell = strip.points.cell[np.searchsorted(strip.points.start, start, "right") - 1]

    crossing = np.isin(slot, offsets.shared)
    parts = strip.team.allgather((platform_day[crossing], cell[crossing]))
    del parts[strip.team.rank]
    platform_days, cells = (
        np.concatenate(each) for each in zip((platform_day, cell), *parts, strict=True)
    )
    _, which, entered = np.unique(platform_days, return_inverse=True, return_counts=True)
    first_cell = np.full(entered.size, lattice.cells, np.int32)
    np.minimum.at(first_cell, which, cells)
    corners = lattice.corners[cells, :INNER]
    repeated = np.triu(corners[:, :, None] == corners[:, None, :], 1).any(axis=1)
    pairs = which[:, None] * lattice.knots + corners
    known, holders = np.unique(pairs[~repeated], return_counts=True)
    shared = (holders[np.searchsorted(known, pairs)] == entered[which, None]) & ~repeated

    which, first_here = which[: start.size], np.sort(np.unique(slot, return_index=True)[1])
    loading = np.zeros((start.size, lattice.corners.shape[1]), np.float32)
    whole, first = entered[which] == 1, np.flatnonzero(first_cell[which] == cell)
    month = strip.rows.month[start]
    return Segments(
        start, stop, cell, month, slot, whole, first, first_here, shared[: start.size], loading
    )


@loop
def centre_weights(segments: Segments, rows: Rows, precision: NDArray, variance: float) -> None:
    """weight -= loading, where loading = sum(precision * weight) / (total + 1 / variance).

    A platform-day of several cells shares its `total` precision equally among their common knots.
    """
    for segment in range(segments.cell.size):
        start, stop, total = (
            segments.start[segment],
            segments.stop[segment],
            precision[segments.slot[segment]],
        )
        anchors = 0
        for corner in range(INNER):
            anchors += segments.shared_corners[segment, corner]
        for corner in range(segments.loading.shape[1]):
            weighted = 0.0
            if segments.whole[segment]:
                for row in range(np.uint64(start), np.uint64(stop)):
                    weighted += rows.precision[row] * rows.by_corner[corner, row]
            elif corner < INNER and segments.shared_corners[segment, corner]:
                weighted = total / anchors
            loading = segments.loading[segment, corner] = np.float32(
                weighted / (total + 1 / variance)
            )
            for row in range(np.uint64(start), np.uint64(stop)):
                rows.by_corner[corner, row] -= loading


@loop
def add_priors(
    segments: Segments, daily: NDArray, variance: float, first: int, sums: NDArray
) -> None:
    """A centred offset's prior acts on the field like one more row: see `passes.reduce_cells`."""
    for segment in segments.first:
        cell, month, slot = segments.cell[segment], segments.month[segment] - first, 0
        if not 0 <= month < sums.shape[2]:
            continue
        for i in range(segments.loading.shape[1]):
            weighted = segments.loading[segment, i] / variance
            if weighted != 0:
                sums[cell, slot, month] += weighted * daily[segments.slot[segment]]
                for k in range(i + 1):
                    sums[cell, slot + 1 + k, month] += weighted * segments.loading[segment, k]
            slot += i + 2


@loop
def add_centre(
    segments: Segments, corners: NDArray, field: NDArray, sign: float, daily: NDArray
) -> None:
    """Add `loading . field` to the daily offsets before the field moves, and take it off after.

    Cells in different squares share two knots at most, so every rank's sum rounds alike.
    """
    for segment in segments.first_here:
        cell, month, total = segments.cell[segment], segments.month[segment], 0.0
        for corner in range(segments.loading.shape[1]):
            total += segments.loading[segment, corner] * field[corners[cell, corner], month]
        daily[segments.slot[segment]] += sign * total
