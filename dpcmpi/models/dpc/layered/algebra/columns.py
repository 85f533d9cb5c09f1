"""Some columns U of the design matrix, each times its sd, and products with them."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.covariance import (
    NO_STREAMS,
    NOTHING,
    Covariance,
    Variances,
    convolve,
    sum_origin,
)
from dpcmpi.models.dpc.layered.algebra.sheets import Source, Target
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors

EVERY = slice(None)


class Columns:
    """Of resident layers that are not local. Zeros pad them to a whole number of lanes."""

    def __init__(self, covariance: Covariance, numbers: NDArray, at: Variances) -> None:
        """`numbers` ascend among the resident coefficients, and the sds are those of lane 0."""
        self._covariance, self.numbers, whole = covariance, numbers, covariance.design
        self._design, packed, slots = whole.part(np.unique(whole.sheet_of(numbers)))
        self._places = np.searchsorted(packed, numbers)
        self.slots, self.sheet = slots[self._places], self._design.sheet_of(self._places)
        """Each column's sd's, and its sheet among those that have any."""
        self.sd, self._sums = at.sd[self.slots, :1], new_vectors(packed.size)
        self.count = -(-numbers.size // LANES) * LANES
        self._ones = in_every_lane(covariance.basis.by_slot(np.ones(len(covariance.basis.layers))))

    def spread(self, coefficients: NDArray, out: NDArray, sheets: slice = EVERY) -> NDArray:
        """out = U coefficients, for some sheets."""
        rows, self._sums[:] = self._covariance.rows, 0
        self._sums[self._places] = coefficients[: self._places.size] * self.sd
        source = Source(rows, NOTHING, NOTHING, NO_STREAMS, NOTHING)
        target = Target(rows, NOTHING, self._ones, out, NOTHING, NOTHING[None])
        design = self._design._replace(sheets=self._design.sheets[sheets])
        return convolve(design, source, target, self._sums)

    def collect(self, values: NDArray, sheets: slice = EVERY) -> NDArray:
        """U' values, for some sheets. Collective."""
        strip, rows = self._covariance.strip, self._covariance.rows
        self._sums[:] = origin = sum_origin(strip.largest(values, NOTHING), strip.total_rows)
        source = Source(rows, values, NOTHING, NO_STREAMS, NOTHING)
        design = self._design._replace(sheets=self._design.sheets[sheets])
        passes.scatter_resident(design, source, 0, len(values), self._sums)
        sums = np.zeros((self.count, LANES))
        sums[: self.sd.size] = strip.team.total(self._sums[self._places] - origin) * self.sd
        return sums
