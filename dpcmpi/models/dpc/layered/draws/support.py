"""The places and months in which data, and not the prior, carry the maps."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.models.dpc.layered.draws.training import SUPPORT_LEVEL, Training
from dpcmpi.models.dpc.layered.geometry.splines import Stencils
from dpcmpi.models.dpc.study.records import Coordinates

ENOUGH = 0.4
"""A row at the place itself counts for about 0.3, and one a knot away for 0.12."""
FULL = 2.0
"""A knot counts for no more rows than this, lest a crowd support the very edge of its reach."""
NEAR_IN_DEPTH = 0.08
"""As a share of the axis of depth, or of the sea bed."""


def _matrix(stencils: Stencils, knots: NDArray) -> sparse.csr_array:
    """(place, knot), of the knots that are listed."""
    index = np.searchsorted(knots, stencils.knots).clip(max=knots.size - 1)
    weights = stencils.weights * (knots[index] == stencils.knots)[stencils.cell]
    starts = 9 * np.arange(len(weights) + 1)
    return sparse.csr_array(
        (weights.ravel(), index[stencils.cell].ravel(), starts), (len(weights), knots.size)
    )


def _rows_near(training: Training, places: Coordinates, months: int, counted: range) -> NDArray:
    """(month, place): the weighted count of the rows, in months that repeat after so many.

    Only rows of the `counted` months of the run do. In a water column they must be near in depth
    too, and with the sea bed, in the depth of that.
    """
    basis = training.basis
    level = basis.doubled(SUPPORT_LEVEL)
    stencils = basis.stencils(level, places)
    knots = np.unique(stencils.knots)
    where = training.rows_of(training.tiles_reaching({level: knots}))[1]
    where = where.subset((where.time >= counted.start) & (where.time < counted.stop))
    month = where.time.astype(int) % months
    to_knots, to_places = _matrix(basis.stencils(level, where), knots), _matrix(stencils, knots)
    is_depth = np.isin(basis.axes, ("depth", "bed"))
    theirs, asked = (each.axes[:, is_depth].sum(axis=1) for each in (where, places))
    asked = (asked / NEAR_IN_DEPTH * 4).round() * NEAR_IN_DEPTH / 4
    count = np.zeros((months, places.lon.size), np.float32)
    for position in np.unique(asked):
        near = np.flatnonzero(np.abs(theirs - position) <= NEAR_IN_DEPTH)
        by_month = sparse.csr_array((np.ones(near.size), (month[near], near)), (months, month.size))
        at = np.flatnonzero(asked == position)
        count[:, at] = (to_places[at] @ (by_month @ to_knots).toarray().clip(max=FULL).T).T
    if basis.yearly:  # a row counts in every month of its year
        return count.reshape(months // 12, 12, -1).sum(axis=1).repeat(12, axis=0)
    return count


def supported(training: Training, places: Coordinates, counted: range) -> NDArray[np.bool_]:
    """(calendar month, place): whether enough rows lie near, in that month or in both beside it.

    `counted` holds the months of some whole years. One with no rows anywhere has no support.
    """
    count = _rows_near(training, places, 12, counted)
    beside = np.minimum(np.roll(count, 1, axis=0), np.roll(count, -1, axis=0))
    has_rows = training.month_counts[counted].reshape(-1, 12).sum(axis=0) > 0
    return (count + beside >= ENOUGH) & (has_rows[:, None] | training.basis.yearly)


def anomaly_supported(training: Training, places: Coordinates) -> NDArray[np.bool_]:
    """(month, place): whether enough rows lie near in that very month."""
    months = training.basis.months
    return _rows_near(training, places, months, range(months)) >= ENOUGH
