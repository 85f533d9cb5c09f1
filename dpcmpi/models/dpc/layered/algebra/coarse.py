"""The coefficients that many rows inform, which the preconditioner treats exactly.

With U their columns of B, each times its sd, K = U U' + K_rest. If M approximates the inverse of
K_rest, Woodbury's identity gives

    K^-1  ~  M - M U (I + U'M U)^-1 U'M.

Vecchia's approximation alone would be out by large factors in these smooth directions.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.covariance import (
    NO_STREAMS,
    NOTHING,
    Covariance,
    convolve,
    sum_origin,
)
from dpcmpi.models.dpc.layered.algebra.sheets import Source, Target
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.triangles import InverseFactor
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import OFFSETS, TRANSIENT
from dpcmpi.models.dpc.layered.geometry.design import SPLINES, Design

MOST = 3200
"""Coefficients: the root factorises a dense matrix of this order."""
UNDERSTATED = 0.3
"""Beside layers that vary in time, Vecchia's approximation overstates the reach of steady ones,
which hides smooth errors from the test that stops a solve. It gets this share of their variance."""
_PROBES = 4


def budget(rows: int) -> int:
    """How many coefficients cost less than the iterations that they save."""
    return min(MOST, int(20 * math.sqrt(rows)), rows // 2)


def choose_sheets(design: Design, variances: NDArray, most: int) -> NDArray[np.intp]:
    """Steady sheets, by their variance for a coefficient, for as long as they fit."""
    sheets, variances, chosen = design.sheets, np.append(variances, 0), []
    sizes = sheets["count"] * sheets["knots"]
    variance = np.maximum(variances[sheets["layer"]], variances[sheets["other"]])
    steady = (sheets["kind"] != SPLINES) & (sheets["local"] == 0)
    for s in np.argsort(sizes / variance, kind="stable"):
        if steady[s] and sizes[s] <= most:
            chosen.append(s)
            most -= sizes[s]
    return np.array(chosen, np.intp)


class TwoLevel:
    """The preconditioner. Building it, and every method, is collective over the strip's team."""

    def __init__(self, covariance: Covariance, rest: Vecchia) -> None:
        self.covariance, self.rest = covariance, rest
        self._work = new_vectors(covariance.error.size)
        self._ones = in_every_lane(covariance.basis.by_slot(np.ones(len(covariance.basis.layers))))

    def fit(self, theta: NDArray, most: int) -> None:
        """To one theta, with at most so many coefficients."""
        covariance, whole = self.covariance, self.covariance.design
        at = covariance.variances(in_every_lane(theta))
        chosen = choose_sheets(whole, covariance.basis.variances(theta), most)
        self._design, self.numbers, self.slots = whole.part(chosen)
        """Of the coarse coefficients: their numbers among the resident ones, and their sds'."""
        order = -(-self.numbers.size // LANES) * LANES
        self._sd = np.zeros((order, 1))
        self._sd[: self.numbers.size, 0], self._sums = at.sd[self.slots, 0], new_vectors(order)
        others, terms = theta.copy(), [layer.term for layer in covariance.basis.layers]
        if np.isin(terms, TRANSIENT).any():
            others[: len(terms)] += math.log(UNDERSTATED) / 2 * ~np.isin(terms, TRANSIENT + OFFSETS)
        taken = np.append(self._design.sheets["layer"], self._design.sheets["other"])
        others[taken[taken < len(terms)]] = -np.inf
        noise = at.unresolved[:, 0] + covariance.error
        self.rest.fit(others, covariance.own_amplitude(at)[:, 0], noise)
        self._factor = InverseFactor(covariance.strip.team, self._matrix(order))

    def _matrix(self, order: int) -> NDArray[np.float64]:
        """I + U'M U, at least below the diagonal, and on the root alone."""
        sheets, is_root = self._design.sheets, self.covariance.strip.team.is_root
        matrix, image = np.eye(order * is_root), new_vectors(len(self._work))
        ends = sheets["start"] + sheets["count"] * sheets["knots"]
        for first in range(0, order, LANES):
            before = sheets["start"] < first + LANES
            self._sums[:] = np.eye(order, LANES, -first) * self._sd
            self.rest.times(self._spread(sheets[before & (ends > first)]), image)
            columns = self._collect(sheets[before], image)
            if is_root:
                matrix[first : first + LANES] += columns.T
        return matrix

    def _spread(self, sheets: NDArray) -> NDArray:
        """B times the coefficients that are held, of some sheets."""
        rows = self.covariance.rows
        source = Source(rows, NOTHING, NOTHING, NO_STREAMS, NOTHING)
        target = Target(rows, NOTHING, self._ones, self._work, NOTHING, NOTHING[None])
        return convolve(self._design._replace(sheets=sheets), source, target, self._sums)

    def _collect(self, sheets: NDArray, values: NDArray) -> NDArray:
        """U' values, for some sheets."""
        strip, rows = self.covariance.strip, self.covariance.rows
        self._sums[:] = origin = sum_origin(strip.largest(values, NOTHING), strip.total_rows)
        source = Source(rows, values, NOTHING, NO_STREAMS, NOTHING)
        design = self._design._replace(sheets=sheets)
        passes.scatter_resident(design, source, 0, len(values), self._sums)
        return strip.team.total(self._sums - origin) * self._sd

    def times(self, values: NDArray, out: NDArray) -> NDArray:
        """out ~ K^-1 values"""
        sheets = self._design.sheets
        self._sums[:] = self._factor.solve(self._collect(sheets, self.rest.times(values, out)))
        self._sums *= self._sd
        return self.rest.times(np.subtract(values, self._spread(sheets), out=self._work), out)

    def leave_one_out_variance(self) -> NDArray[np.float64]:
        """About 1 / the diagonal of K^-1, with the coarse coefficients' part from a few draws."""
        precision, rng, image = self.rest.diagonal, np.random.default_rng(0), 0 * self._work
        squares = np.zeros(precision.size)
        for _ in range(_PROBES):
            self._sums[:] = self._sd * self._factor.colour(rng.standard_normal(self._sums.shape))
            squares += (self.rest.times(self._spread(self._design.sheets), image) ** 2).sum(axis=1)
        return 1 / precision + squares / (_PROBES * LANES * precision**2)

    @property
    def explained(self) -> NDArray[np.float64]:
        """The coarse coefficients that best explain the values last given to `times`."""
        return self._sums[: self.numbers.size].copy()
