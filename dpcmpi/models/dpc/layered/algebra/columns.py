"""Some columns U of the design matrix, each times its sd, and products with them."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.coefficients import SharedCoefficients
from dpcmpi.models.dpc.layered.algebra.needs import EVERYTHING
from dpcmpi.models.dpc.layered.algebra.passes import NOTHING, Source, Target
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.sheets import Values
from dpcmpi.models.dpc.layered.algebra.strips import LANES


class Columns:
    """Of resident layers. Zeros pad them to a whole number of lanes.

    Every rank has all their coefficients. Building them, and `collect`, is collective.
    """

    def __init__(
        self, share: DesignShare, numbers: NDArray, sd: NDArray, amplitude: NDArray = NOTHING
    ) -> None:
        """`numbers` ascend in the design of all the strips, and `sd` is by slot. Only local layers
        need the `amplitude`."""
        self.strip, self.numbers, self._amplitude = share.strip, numbers, amplitude
        layer, self.slots = share.whole.owners(numbers)
        wanted = np.isin(np.arange(len(share.footing.basis.layers)), layer)
        self._coefficients = coefficients = SharedCoefficients(share, wanted)
        self._held = np.flatnonzero(np.isin(coefficients.numbers, numbers))
        self._owned = np.intersect1d(self._held, coefficients.owned)
        self._held_at, self._owned_at = (
            np.searchsorted(numbers, coefficients.numbers[each])
            for each in (self._held, self._owned)
        )
        del coefficients.numbers, coefficients.owned
        self.count = -(-numbers.size // LANES) * LANES
        self.sd, self._ones = sd[self.slots, None], np.ones((sd.size, LANES), np.float32)

    def narrow(self) -> None:
        """Let go of the share of the design that they were made from."""
        self._coefficients.narrow()

    def spread(self, values: NDArray, out: NDArray) -> NDArray:
        """out = U values"""
        rows, coefficients = self._coefficients.rows, self._coefficients
        coefficients.resident[:] = 0
        coefficients.resident[self._held] = values[self._held_at] * self.sd[self._held_at]
        target = Target(rows, EVERYTHING, self._amplitude, self._ones, out)
        return coefficients.convolve(coefficients.design, Source(rows), target)

    def collect(self, values: NDArray) -> NDArray:
        """U' values"""
        coefficients, sums = self._coefficients, np.zeros((self.count, LANES))
        coefficients.project_to_owners(coefficients.design, Values(values, self._amplitude))
        sums[self._owned_at] = coefficients.resident[self._owned] * self.sd[self._owned_at]
        return self.strip.team.total(sums)
