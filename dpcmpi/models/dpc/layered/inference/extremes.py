"""Where and in which months the local layers are far larger than usual, as in a heatwave.

Under a normal prior, such a month would be drawn towards the usual size however well its rows
agreed. So the local layers' variance has a factor for each month and square, which is 1 unless the
rows reject that. Near a square, the quadratic form of the data is about its expected value times
that factor, times a chi-square over its degrees of freedom. This gives the factor and its test.

The usual variances are learned first, and so include the extremes. They must, since a month
without rows may be extreme too.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.geometry.sd_fields import Extremes, square_of
from dpcmpi.models.dpc.layered.inference.local_variance import heaviness
from dpcmpi.parallel.sums import order_free_bin_sums, order_free_column_sums

LEAST_EVIDENCE = 8.0
"""The log likelihood ratio that makes a square's month extreme."""
LARGEST = 10.0
"""Of the factors on sds."""
_WINDOWS = np.array([1, 2, 1]) / 4, np.array([1, 6, 15, 20, 15, 6, 1]) / 64
"""Over the squares, for small events and for wide ones."""
_HALVES = slice(1, LANES // 2), slice(LANES // 2, LANES)
"""Of the simulated data. Their difference shows how much a form varies by chance."""


class Tested(NamedTuple):
    """For each month and square."""

    factor: NDArray[np.float64]
    """On the variance."""
    evidence: NDArray[np.float64]


def _by_square(covariance: Covariance, forms: NDArray) -> NDArray[np.float64]:
    """(the data or either half, month, row, column): the sums of the forms. Collective."""
    where, strip, basis = covariance.share.footing.where, covariance.strip, covariance.basis
    squares = basis.fields.extremes.squares
    shape = basis.months, squares.rows, squares.columns
    bins = where.time.astype(np.intp) * shape[1] * shape[2] + square_of(squares, *where[:2])
    columns = np.column_stack([forms[:, 0], *(forms[:, half].mean(axis=1) for half in _HALVES)])
    sums = order_free_bin_sums(bins, columns, math.prod(shape), strip.team, strip.total_rows)
    return sums.T.reshape(-1, *shape)


def _test(sums: NDArray, window: NDArray, periodic: bool, dispersion: float) -> Tested:
    """Of the sums `_by_square`, within a window about each."""
    across = ndimage.correlate1d(sums, window, axis=-1, mode="wrap" if periodic else "constant")
    observed, *halves = ndimage.correlate1d(across, window, axis=-2, mode="constant")
    counts = np.array([half.stop - half.start for half in _HALVES])
    expected = np.average(halves, axis=0, weights=counts).clip(1e-100)
    variance = np.square(halves[0] - halves[1]).sum() / (1 / counts).sum()
    freedom = 2 * expected * expected.sum() / (dispersion * variance + 1e-100)
    # One more degree of freedom, at the usual size, steadies a square that has few.
    factor = ((freedom * observed / expected + 1) / (freedom + 1)).clip(1)
    return Tested(factor, freedom * (factor - 1 - np.log(factor)) / 2)


def find_extremes(covariance: Covariance, at: Variances, solved: NDArray) -> Extremes:
    """From K^-1 times the data, in lane 0, and times simulated data in the others. Collective.

    Where single rows are often wild, a few that agree are weaker evidence.
    """
    strip, by_field = covariance.strip, covariance.local_forms(at, solved)
    moments = order_free_column_sums(next(by_field).forms ** 2, strip.team, strip.total_rows)
    sums = _by_square(covariance, next(by_field).forms)
    squares, dispersion = covariance.basis.fields.extremes.squares, float(heaviness(moments))
    small, wide = (_test(sums, window, squares.periodic, dispersion) for window in _WINDOWS)
    factor, evidence = np.where(small.evidence > wide.evidence, small, wide).reshape(2, -1)
    numbers = np.flatnonzero(evidence > LEAST_EVIDENCE)
    return Extremes(squares, numbers, np.log(np.sqrt(factor[numbers]).clip(max=LARGEST)))
