"""What a sweep costs, and which rank does each part of it.

A sweep works on the rows and then on the knots, and each stage waits for its slowest rank. Real
data crowd into a few cells, so no one cut can balance both: cells and knots are cut separately.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.parallel.strips import cut_strips

KNOT_MONTH_COST = 1.0
"""The time that one month of one knot takes in a sweep, over that of one observation."""
CELL_MONTH_COST = 0.5
"""The same for making and sending one month's sums of a cell that has data."""


def sweep_work(lattice: Lattice, months: int, rows: int, knots: int | None = None) -> float:
    """The cost, in observations, of sweeping some rows and knots: by default all the knots."""
    knots = lattice.knots if knots is None else knots
    return lattice.reach**2 * rows + KNOT_MONTH_COST * months * knots


class Partition(NamedTuple):
    """The strip that holds each cell's rows, and the one that updates each knot."""

    cell_owner: NDArray[np.int32]
    knot_owner: NDArray[np.int32]

    @classmethod
    def of(cls, lattice: Lattice, counts: NDArray, months: int, strips: int) -> Self:
        """From the number of rows in each cell."""
        work = counts + CELL_MONTH_COST * months * (counts > 0)
        knot_owner = np.arange(lattice.knots) * strips // lattice.knots
        return cls(cut_strips(work, strips, lattice.squares.rows), knot_owner.astype(np.int32))
