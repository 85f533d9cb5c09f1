"""Letting the daily offsets give way while the field moves.

A ship's readings on one day agree far better with each other than with the field. Holding their
offset still would pin the field beneath them, so the Gaussian step holds `offset + pull . field`
still instead, where `pull` weights knots that all the voyage's cells share. This change of
variables is exact and keeps every cell's sums local. For a voyage within one cell it is the same
as integrating the offset out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.kernels import INNER
from dpcmpi.models.dpc.offsets import Offsets
from dpcmpi.models.dpc.passes import Rows
from dpcmpi.models.dpc.voyages import platform_of
from dpcmpi.numerics.jit import loop


class Visits(NamedTuple):
    """The runs of rows that share a voyage and a cell."""

    start: NDArray[np.int64]
    stop: NDArray[np.int64]
    cell: NDArray[np.int32]
    month: NDArray[np.int32]
    slot: NDArray[np.uint32]
    whole: NDArray[np.bool_]
    """Whether the voyage enters no other cell."""
    first: NDArray[np.intp]
    """The visits that are a voyage's first on any rank, and so carry its prior."""
    first_here: NDArray[np.intp]
    shared_corners: NDArray[np.bool_]
    pull: NDArray[np.float32]


def find_visits(offsets: Offsets) -> Visits:
    """Collective."""
    strip, lattice = offsets.strip, offsets.strip.lattice
    begins = np.diff(strip.voyage, prepend=-2) != 0
    begins[strip.points.start] = True
    edges = np.append(np.flatnonzero(begins), begins.size)
    named = platform_of(strip.voyage[edges[:-1]]) > 0
    start, stop = edges[:-1][named], edges[1:][named]
    slot, voyage = offsets.slot[start], strip.voyage[start]
    cell = strip.points.cell[np.searchsorted(strip.points.start, start, "right") - 1]

    crossing = np.isin(slot, offsets.shared)
    parts = strip.team.allgather((voyage[crossing], cell[crossing]))
    del parts[strip.team.rank]
    voyages, cells = (np.concatenate(each) for each in zip((voyage, cell), *parts, strict=True))
    _, which, entered = np.unique(voyages, return_inverse=True, return_counts=True)
    first_cell = np.full(entered.size, lattice.cells, np.int32)
    np.minimum.at(first_cell, which, cells)
    corners = lattice.corners[cells, :INNER]
    repeated = np.triu(corners[:, :, None] == corners[:, None, :], 1).any(axis=1)
    pairs = which[:, None] * lattice.knots + corners
    known, holders = np.unique(pairs[~repeated], return_counts=True)
    shared = (holders[np.searchsorted(known, pairs)] == entered[which, None]) & ~repeated

    which, first_here = which[: start.size], np.sort(np.unique(slot, return_index=True)[1])
    pull = np.zeros((start.size, lattice.corners.shape[1]), np.float32)
    whole, first = entered[which] == 1, np.flatnonzero(first_cell[which] == cell)
    month = strip.rows.month[start]
    return Visits(
        start, stop, cell, month, slot, whole, first, first_here, shared[: start.size], pull
    )


@loop
def shear_weights(visits: Visits, rows: Rows, precision: NDArray, variance: float) -> None:
    """Choose the pulls, given each voyage's total precision, and take them from the weights."""
    for visit in range(visits.cell.size):
        start, stop, total = visits.start[visit], visits.stop[visit], precision[visits.slot[visit]]
        anchors = 0
        for corner in range(INNER):
            anchors += visits.shared_corners[visit, corner]
        for corner in range(visits.pull.shape[1]):
            weighted = 0.0
            if visits.whole[visit]:
                for row in range(np.uint64(start), np.uint64(stop)):
                    weighted += rows.precision[row] * rows.by_corner[corner, row]
            elif corner < INNER and visits.shared_corners[visit, corner]:
                weighted = total / anchors
            pull = visits.pull[visit, corner] = np.float32(weighted / (total + 1 / variance))
            for row in range(np.uint64(start), np.uint64(stop)):
                rows.by_corner[corner, row] -= pull


@loop
def add_priors(visits: Visits, daily: NDArray, variance: float, sums: NDArray) -> None:
    """A sheared offset's prior acts on the field like one more row: see `passes.reduce_cells`."""
    for visit in visits.first:
        cell, month, slot = visits.cell[visit], visits.month[visit], 0
        for i in range(visits.pull.shape[1]):
            weighted = visits.pull[visit, i] / variance
            if weighted != 0:
                sums[cell, slot, month] += weighted * daily[visits.slot[visit]]
                for k in range(i + 1):
                    sums[cell, slot + 1 + k, month] += weighted * visits.pull[visit, k]
            slot += i + 2


@loop
def add_pull(visits: Visits, corners: NDArray, field: NDArray, sign: float, daily: NDArray) -> None:
    """Add `pull . field` to the daily offsets before the field moves, and take it off after.

    Cells in different squares share two knots at most, so every rank's sum rounds alike.
    """
    for visit in visits.first_here:
        cell, month, total = visits.cell[visit], visits.month[visit], 0.0
        for corner in range(visits.pull.shape[1]):
            total += visits.pull[visit, corner] * field[corners[cell, corner], month]
        daily[visits.slot[visit]] += sign * total
