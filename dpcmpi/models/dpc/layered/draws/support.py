"""The places and months in which data, and not the prior, carry the climatology."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.models.dpc.layered.draws.field import Training
from dpcmpi.models.dpc.layered.geometry.splines import Stencils

LEVEL = 2
"""Rows count for as far as they share knots of this level, which land keeps apart."""
ENOUGH = 0.25
"""A row at the place itself counts for about 0.3, and one a knot away for 0.12."""


def _matrix(stencils: Stencils, knots: NDArray) -> sparse.csr_array:
    """(place, knot), of the knots that are listed."""
    index = np.searchsorted(knots, stencils.knots).clip(max=knots.size - 1)
    weights = stencils.weights * (knots[index] == stencils.knots)[stencils.cell]
    starts = 9 * np.arange(len(weights) + 1)
    return sparse.csr_array(
        (weights.ravel(), index[stencils.cell].ravel(), starts), (len(weights), knots.size)
    )


def supported(training: Training, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
    """(calendar month, place): whether enough rows lie near, in that month or in both beside it."""
    level = min(LEVEL, len(training.basis.lattices) - 1)
    knots, month = training.knots[level], training.where.time.astype(int) % 12
    by_month = sparse.csr_array(
        (np.ones(month.size), (month, np.arange(month.size))), (12, month.size)
    )
    by_knot = (by_month @ _matrix(training.stencils[level], knots)).toarray()
    count = (_matrix(training.basis.lattices[level].locate(lon, lat), knots) @ by_knot.T).T
    return count + np.minimum(np.roll(count, 1, axis=0), np.roll(count, -1, axis=0)) >= ENOUGH
