"""A strip with its overlap: the neighbours' rows that reach the same streamed coefficients.

Those coefficients are never stored, so they cannot be swapped. Instead each strip borrows the
values of these rows, and makes the coefficients itself. The rows are in the order that they would
have on one rank, so the coefficients are rounded as they would be there.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.passes import NOTHING, Source
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.sheets import Values
from dpcmpi.models.dpc.layered.algebra.strips import in_order_of_time, new_vectors
from dpcmpi.models.dpc.layered.geometry.design import streamed_levels
from dpcmpi.models.dpc.layered.geometry.rows import Located
from dpcmpi.models.dpc.study.records import is_new_cast


def _needed_by_each(share: DesignShare) -> dict[int, NDArray[np.intp]]:
    """By rank, the strip's rows that it needs. Casts go whole."""
    footing, needed = share.footing, dict[int, NDArray]()
    cast = np.cumsum(is_new_cast(footing.where)) - 1
    for level in streamed_levels(footing.basis):
        cell, corners = footing.cells_and_corners(level)
        needed[share.strip.team.rank] = np.ones(cast.size, bool)
        for rank, common in share.held[level].items():
            is_reached = np.isin(corners, common).max(axis=1, initial=False)[cell]
            needed.setdefault(rank, np.zeros(cast.size, bool))[cast[is_reached]] = True
    return {rank: np.flatnonzero(casts[cast]) for rank, casts in needed.items()}


class Overlap:
    """Building it, and `source`, is collective."""

    def __init__(self, share: DesignShare) -> None:
        footing, strip, lent = share.footing, share.strip, _needed_by_each(share)
        sent = (lent.get(rank, np.zeros(0, np.intp)) for rank in range(strip.team.size))
        parts = [(strip.numbers[rows], footing.where.subset(rows)) for rows in sent]
        numbers, where = in_order_of_time(strip.team.alltoall(parts))
        self._loan = strip.borrow(numbers, np.arange(numbers.size))
        self.rows = Located.for_streams(footing.basis, where).among(footing.knots)
        self._borrowed = Values(*(new_vectors(numbers.size, np.float32) for _ in Values._fields))
        self._amplitude = NOTHING

    def source(self, own: Values) -> Source:
        """From the values of the strip's own rows."""
        self._loan.lend(own.plain, self._borrowed.plain)
        if own.amplitude is not self._amplitude:
            self._loan.lend(own.amplitude, self._borrowed.amplitude)
            self._amplitude = own.amplitude
        return Source(self.rows, self._borrowed)
