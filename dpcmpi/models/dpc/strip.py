"""Dealing observations out to the ranks whose strips they lie in."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.kernels import Points
from dpcmpi.models.dpc.lattice import Lattice
from dpcmpi.models.dpc.partition import Partition
from dpcmpi.models.dpc.passes import Rows
from dpcmpi.numerics.lanes import SINGLES
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.halo import lazy_zeros
from dpcmpi.parallel.teams import Teams


class Records(NamedTuple):
    """Any share of the observations, in any order."""

    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    time: NDArray[np.float64]
    """In months from the start of the period."""
    value: NDArray[np.float32]
    error_variance: NDArray[np.float32]
    """NaN where unknown."""
    voyage: NDArray[np.int64]
    """Platform and day: see `voyages`."""
    key: NDArray[np.int64]
    """Unique, and the same on any number of ranks."""

    def subset(self, chosen: NDArray) -> "Records":
        return Records(*(column[chosen] for column in self))


def arrange(
    lattice: Lattice, cell: NDArray, x: NDArray, y: NDArray, order: NDArray | None = None
) -> tuple[Points, NDArray[np.intp]]:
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
    return Points(cells, lattice.corners[cells], start, start + count, laid_x, laid_y), place


class Route(NamedTuple):
    """The way back from the strips to the ranks that read the rows."""

    teams: Teams
    arrival: NDArray[np.uint32]
    """Where each row that this rank received was put, sender after sender."""
    senders: NDArray[np.int64]
    """How many rows came from each rank."""
    destination: NDArray[np.int32]
    """The strip that each of this rank's own records went to."""

    def send_back(self, values: NDArray[np.float32] | None) -> NDArray[np.float32]:
        """The first team's values, one a row, in the order of each rank's records. Collective."""
        parts: list = [None] * self.senders.size
        if values is not None:
            parts = np.split(values[self.arrival], np.cumsum(self.senders)[:-1])
        received, out = (
            self.teams.world.alltoall(parts),
            np.empty(self.destination.size, np.float32),
        )
        for strip in range(self.teams.size):
            out[self.destination == strip] = received[strip]
        return out


@dataclass
class Strip:
    """One rank's observations, and the tables that say who owns the rest.

    Strips overlap in knots but share no observation: a rank borrows the field at its cells'
    corners, and sends the cells' sums to those knots' owners.
    """

    lattice: Lattice
    team: Communicator
    months: int
    counts: NDArray[np.int64]
    cell_owner: NDArray[np.int32]
    knot_owner: NDArray[np.int32]
    points: Points
    rows: Rows
    phase: NDArray[np.float32]
    """How far each row is through its month, from 0 to 1."""
    voyage: NDArray[np.int64]
    """-1 in the padding."""
    route: Route

    @property
    def real(self) -> NDArray[np.bool_]:
        return self.voyage >= 0

    def total(self, values: NDArray) -> float:
        """The sum of one value a row over the whole team, the same on any number of ranks."""
        by_cell = np.zeros(self.lattice.cells)
        for cell, start, stop in zip(
            self.points.cell, self.points.start, self.points.stop, strict=True
        ):
            by_cell[cell] = values[start:stop].astype(np.float64).sum()
        return float(self.team.total(by_cell).sum())


def deal(records: Records, lattice: Lattice, months: int, teams: Teams) -> Strip:
    """Give every team all the observations, each rank those of its strip. Collective.

    Values must be of order 1, since they are held in single precision.
    """
    world = teams.world
    cell, x, y = lattice.locate(records.lon, records.lat)
    counts = world.total(np.bincount(cell, minlength=lattice.cells))
    cell_owner, knot_owner = Partition.of(lattice, counts, months, teams.size)
    destination = cell_owner[cell]

    def parts(column: NDArray) -> list[NDArray]:
        if world.size == 1:
            return [column]
        by_strip = [column[destination == strip] for strip in range(teams.size)]
        idle = [column[:0]] * (world.size - teams.size * teams.count)
        return world.alltoall(by_strip * teams.count + idle)

    def dealt(column: NDArray) -> NDArray:
        received = parts(column)
        return received[0] if len(received) == 1 else np.concatenate(received)

    senders = np.array([len(part) for part in parts(np.zeros(cell.size, bool))])
    cell, month = dealt(cell), dealt(records.time.astype(np.int32))
    voyage = dealt(records.voyage)
    order = np.lexsort((dealt(records.key), voyage, month, cell))
    points, place = arrange(lattice, cell, dealt(x), dealt(y), order)
    del cell, x, y, order

    def laid(column: NDArray, dtype: type, padding: int = 0) -> NDArray:
        out = lazy_zeros(points.x.shape, dtype)
        out[:] = padding
        out[place] = column
        return out

    rows = Rows(
        laid(month, np.int32),
        laid(dealt(records.value), np.float32),
        laid(dealt(records.error_variance), np.float32),
        target=lazy_zeros(points.x.shape, np.float32),
        residual=lazy_zeros(points.x.shape, np.float32),
        precision=lazy_zeros(points.x.shape, np.float32),
        by_corner=lazy_zeros((lattice.corners.shape[1], points.x.size), np.float32),
    )
    return Strip(
        lattice,
        teams.team,
        months,
        counts,
        cell_owner,
        knot_owner,
        points,
        rows,
        laid(dealt((records.time % 1).astype(np.float32)), np.float32),
        laid(voyage, np.int64, -1),
        Route(teams, place.astype(np.uint32), senders, destination),
    )
