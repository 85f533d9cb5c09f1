"""The smooth part of a solve's residual, which the coarse coefficients can take up.

A solve stops when its residual is small beside the prior sd in every direction. Where many rows
pin a coefficient, that is not small beside its posterior sd. So the residual is regressed on the
coefficients of most worth, and they are corrected by what they explain.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import coarse
from dpcmpi.models.dpc.layered.algebra.coarse import Worths
from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.strips import in_every_lane
from dpcmpi.models.dpc.layered.definition import OFFSETS, TRANSIENT

LEAST_WORTH = 20.0
"""With less, the residual of a draw adds under 2% to a coefficient's posterior variance."""


class SmoothPart:
    """Near one theta. Building it, and every method, is collective."""

    def __init__(self, covariance: Covariance, theta: NDArray, effort: float) -> None:
        basis, share = covariance.basis, covariance.share
        at = covariance.variances(in_every_lane(theta)).lane(0)
        scatter = coarse.scatter_of_rows(basis, theta, at, covariance.error)
        steady = np.array([x.term not in TRANSIENT + OFFSETS and not x.local for x in basis.layers])
        most = int(effort * min(coarse.MOST, 3 * np.sqrt(share.strip.total_rows)))
        own = Worths.of(share, steady, at.sd, scatter).best(most, LEAST_WORTH)
        best = own.gathered(share.strip.team).best(most, LEAST_WORTH)
        self.columns, self._precision = Columns(share, best.numbers, at.sd), 1 / scatter[:, None]
        self._factor = coarse.inverse_factor(self.columns, self._weigh)

    def _weigh(self, values: NDArray, out: NDArray) -> NDArray:
        return np.multiply(values, self._precision, out=out)

    def explaining(self, residual: NDArray) -> NDArray[np.float64]:
        """The coefficients of the `columns`. The residual is overwritten."""
        return self._factor.solve(self.columns.collect(self._weigh(residual, residual)))
