"""Scattering observations to the ranks whose strips they lie in."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.data.partition import Partition
from dpcmpi.models.dpc.lattice.geometry.kernels import CellPoints
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice, arrange
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.halo import lazy_zeros
from dpcmpi.parallel.route import Route
from dpcmpi.parallel.teams import Teams


class Rows(NamedTuple):
    """Observations laid out like `CellPoints`, by month within a cell, in standard units."""

    month: NDArray[np.int32]
    value: NDArray[np.float32]
    error_variance: NDArray[np.float32]
    target: NDArray[np.float32]
    """The value less its offsets. This and the arrays below are working memory."""
    residual: NDArray[np.float32]
    precision: NDArray[np.float32]
    """Zero in the padding."""
    by_corner: NDArray[np.float32]
    """(corner, row): the knots' values in the row's month; later in a sweep, their weights."""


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
    points: CellPoints
    rows: Rows
    phase: NDArray[np.float32]
    """How far each row is through its month, from 0 to 1."""
    platform_day: NDArray[np.int64]
    """-1 in the padding."""

    @property
    def real(self) -> NDArray[np.bool_]:
        return self.platform_day >= 0

    def total(self, values: NDArray) -> float:
        """The sum of one value a row over the whole team, the same on any number of ranks."""
        by_cell = np.zeros(self.lattice.cells)
        for cell, start, stop in zip(
            self.points.cell, self.points.start, self.points.stop, strict=True
        ):
            by_cell[cell] = values[start:stop].astype(np.float64).sum()
        return float(self.team.total(by_cell).sum())


def scatter(records: Records, lattice: Lattice, months: int, teams: Teams) -> Strip:
    """Give every team all the observations, each rank those of its strip. Collective.

    Values must be of order 1, since they are held in single precision.
    """
    world = teams.world
    cell, x, y = lattice.locate(records.lon, records.lat)
    counts = world.total(np.bincount(cell, minlength=lattice.cells))
    cell_owner, knot_owner = Partition.of(lattice, counts, months, teams.size)
    send = Route(teams, cell_owner[cell]).send
    cell, month = send(cell), send(records.time.astype(np.int32))
    platform_day = send(records.platform_day)
    order = np.lexsort((send(records.key), platform_day, month, cell))
    points, place = arrange(lattice, cell, send(x), send(y), order)
    del cell, x, y, order

    def laid(column: NDArray, dtype: type, padding: int = 0) -> NDArray:
        out = lazy_zeros(points.x.shape, dtype)
        out[:] = padding
        out[place] = column
        return out

    rows = Rows(
        laid(month, np.int32),
        laid(send(records.value), np.float32),
        laid(send(records.error_variance), np.float32),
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
        laid(send((records.time % 1).astype(np.float32)), np.float32),
        laid(platform_day, np.int64, -1),
    )
