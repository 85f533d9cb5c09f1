"""From the rows' weights, residuals and precisions to the knots' normal equations.

The cells' sums are several times the size of the equations that they feed, so a large lattice makes
and sends them for a window of months at a time. The result does not depend on the window.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.models.dpc.lattice.data.strip import Strip
from dpcmpi.models.dpc.lattice.mcmc import passes
from dpcmpi.models.dpc.lattice.mcmc.gibbs import set_linear
from dpcmpi.models.dpc.lattice.mcmc.multigrid import LocalLevel
from dpcmpi.parallel.halo import RowProduct, lazy_zeros

WINDOW_BYTES = 25_000_000
"""Of a rank's sums, if the cells are shared evenly."""

Amendment = Callable[[int, NDArray[np.float32]], None]
"""Adds to the sums of `passes.reduce_cells`, given the first month of their window."""


class Assembly:
    """The sums of cells' slots that make the knots' gradients and precisions."""

    def __init__(self, strip: Strip, fine: LocalLevel) -> None:
        self.strip, self.fine = strip, fine
        graph, cells = fine.graph, np.flatnonzero(strip.counts)
        corners = strip.lattice.corners[cells]
        residual_slot, pair_slot = passes.slot_tables(corners.shape[1])
        slots = int(pair_slot.max()) + 1
        owner = np.repeat(strip.cell_owner, slots)

        def product(rows: NDArray, columns: NDArray, row_owner: NDArray) -> RowProduct:
            place, shape = (rows.ravel(), columns.ravel()), (row_owner.shape[-1], owner.size)
            matrix = sparse.csr_array((np.ones(rows.size), place), shape)
            return RowProduct(strip.team, matrix, row_owner, owner)

        left, right = corners[:, :, None], corners[:, None, :]
        pairs, once = fine.level.pair[graph.entry(left, right)], left <= right
        sources = cells[:, None, None] * slots + pair_slot
        self._gradients = product(corners, cells[:, None] * slots + residual_slot, graph.owner)
        self._precisions = product(pairs[once], sources[once], fine.pair_owners)

        fitting = WINDOW_BYTES * strip.team.size // max(4 * slots * cells.size, 1)
        self.window = min(max(fitting, 1), strip.months)
        self._sums = lazy_zeros((strip.lattice.cells, slots, self.window), np.float32)
        self._gradient = lazy_zeros((graph.row.size, self.window), np.float32)

    def run(self, amend: Amendment | None = None) -> None:
        """The rows' residuals must be those of the present state. Collective."""
        strip, level = self.strip, self.fine.level
        next_row, by_slot = strip.points.start.copy(), self._sums.reshape(-1, self.window)
        for first in range(0, strip.months, self.window):
            passes.reduce_cells(strip.points, strip.rows, next_row, first, self._sums)
            if amend:
                amend(first, self._sums)
            self._gradients.apply(by_slot, self._gradient)
            self._precisions.apply(by_slot, level.precision, first=first)
            set_linear(level, self.fine.owned, first, self._gradient)
