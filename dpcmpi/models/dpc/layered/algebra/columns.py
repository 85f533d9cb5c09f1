"""Some columns U of the design matrix, each times its sd, and products with them."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.coefficients import Coefficients
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance, Variances
from dpcmpi.models.dpc.layered.algebra.needs import EVERYTHING
from dpcmpi.models.dpc.layered.algebra.passes import NOTHING, Source, Target
from dpcmpi.models.dpc.layered.algebra.sheets import Values
from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.geometry.design import Design


class Columns:
    """Of resident layers that are not local. Zeros pad them to a whole number of lanes."""

    def __init__(self, covariance: Covariance, numbers: NDArray, at: Variances) -> None:
        """`numbers` ascend among the resident coefficients, and the sds are those of lane 0."""
        self._covariance, self.numbers, training = covariance, numbers, covariance.training
        layer, slots = covariance.design.owners()
        wanted = np.isin(np.arange(len(training.basis.layers)), layer[numbers])
        self._design = Design.over(training.basis, training.knots, wanted)
        self._coefficients = Coefficients(training.basis, self._design, training.transfers)
        self._places = np.searchsorted(np.flatnonzero(wanted[layer]), numbers)
        self.slots, self.count = slots[numbers], -(-numbers.size // LANES) * LANES
        self.sd, self._ones = at.sd[self.slots, :1], np.ones(at.sd.shape, np.float32)

    def spread(self, coefficients: NDArray, out: NDArray) -> NDArray:
        """out = U coefficients"""
        rows, resident = self._covariance.rows, self._coefficients.resident
        resident[:] = 0
        resident[self._places] = coefficients[: self._places.size] * self.sd
        target = Target(rows, EVERYTHING, NOTHING, self._ones, out)
        return self._coefficients.convolve(self._design, Source(rows), target)

    def collect(self, values: NDArray) -> NDArray:
        """U' values. Collective."""
        strip, rows = self._covariance.strip, self._covariance.rows
        self._coefficients.project(self._design, strip, rows, Values(values, NOTHING))
        sums = np.zeros((self.count, LANES))
        sums[: self.sd.size] = self._coefficients.totals(strip.team, self._places) * self.sd
        return sums
