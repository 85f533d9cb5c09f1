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
from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance, Variances
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.triangles import InverseFactor
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import TRANSIENT
from dpcmpi.models.dpc.layered.geometry.design import Design

MOST = 2560
"""Coefficients: the root factorises a dense matrix of this order."""
LEAST_WORTH, SHEET_WORTH = 1.0, 5.0
"""A coefficient's worth is about its prior variance over what the data alone would leave. A sheet
costs a pass over the rows, so it needs one coefficient that is worth more."""
FILLING = 0.08
"""A sheet that lacks no more than this share of the budget is taken whole, which saves a pass."""
NEGLIGIBLE = 0.03
"""Vecchia's approximation leaves out layers with less than this share of the noise's variance."""
_PASSING = (*TRANSIENT, "daily", "drift", "cast")
_PROBES = 4
_STREAMS = np.arange(_PROBES * LANES, dtype=np.uint64).reshape(-1, LANES) * 0x9E3779B97F4A7C15


def budget(rows: int) -> int:
    """How many coefficients cost less than the iterations that they save."""
    return min(MOST, int(17 * math.sqrt(rows)), rows // 2)


def _information(covariance: Covariance, theta: NDArray, at: Variances) -> NDArray[np.float64]:
    """For each resident coefficient, the sum over rows of B^2 over the variance of noise and local
    layers. It is estimated from random vectors."""
    basis = covariance.basis
    local = np.array([layer.local for layer in basis.layers]) @ basis.variances(theta)
    variance = at.unresolved + covariance.error[:, None] + local * covariance.own_amplitude(at) ** 2
    probe, total = new_vectors(len(variance)), np.zeros(covariance.design.resident)
    for streams in _STREAMS:
        passes.fill_normals(streams, covariance.strip.numbers, probe)
        probe /= np.sqrt(variance)
        total += np.square(covariance.resident_sums(at, probe)).sum(axis=1)
    return total / _STREAMS.size


def _best(merit: NDArray, most: int) -> NDArray[np.bool_]:
    return (np.argsort(np.argsort(-merit, kind="stable")) < most) & (merit > 0)


def choose(
    covariance: Covariance, theta: NDArray, at: Variances, most: int
) -> tuple[NDArray, NDArray, NDArray]:
    """The steady coefficients that are worth most, as ascending numbers among the resident ones;
    which sheets they fill; and the share of each layer's worth that is left. Collective."""
    basis, whole = covariance.basis, covariance.design
    steady = [each.like.term not in _PASSING and not each.like.local for each in basis.sheets]
    design, numbers, slots = whole.part(np.flatnonzero(steady & (whole.sheets["streamed"] == 0)))
    worth = _information(covariance, theta, at)[numbers] * at.sd[slots, 0] ** 2
    greatest = np.maximum.reduceat(worth, design.sheets["start"]) if worth.size else worth
    able = np.repeat(greatest > SHEET_WORTH, design.sheets["count"] * design.sheets["knots"])
    layer, count = np.searchsorted(basis.slots, slots, "right") - 1, len(basis.layers) + 1
    sheet, real = whole.sheet_of(numbers), layer < len(basis.layers)
    merit = worth * able * (worth > LEAST_WORTH)
    lacking = np.bincount(sheet, real & ~_best(merit, most), len(whole.sheets))
    filled = (np.bincount(sheet, merit, lacking.size) > 0) & (lacking <= FILLING * most)
    best = _best(np.where(filled[sheet] & real, np.inf, merit), most) | filled[sheet] & real
    taken, total = np.bincount(layer[best], worth[best], count), np.bincount(layer, worth, count)
    return numbers[best], filled, (1 - taken / np.maximum(total, 1e-300))[:-1]


class TwoLevel:
    """The preconditioner. Building it, and every method, is collective over the strip's team."""

    def __init__(self, covariance: Covariance, rest: Vecchia) -> None:
        self.covariance, self.rest = covariance, rest
        self._work = new_vectors(covariance.error.size)

    def fit(self, theta: NDArray, most: int) -> None:
        """To one theta, with at most so many coefficients."""
        covariance, basis = self.covariance, self.covariance.basis
        at = covariance.variances(in_every_lane(theta))
        numbers, self._whole, left = choose(covariance, theta, at, most)
        self._absorbed = np.flatnonzero(self._whole[covariance.design.sheet_of(numbers)])
        self.columns = Columns(covariance, numbers, at)
        left *= left * basis.variances(theta) > NEGLIGIBLE * math.exp(2 * theta[left.size])
        self.rest.fit(
            at.sd[:, 0] ** 2 * basis.by_slot(left),
            covariance.own_amplitude(at)[:, 0],
            at.unresolved[:, 0] + covariance.error,
        )
        self._factor = InverseFactor(covariance.strip.team, self._matrix())

    def _matrix(self) -> NDArray[np.float64]:
        """I + U'M U, at least below the diagonal, and on the root alone."""
        columns, is_root = self.columns, self.covariance.strip.team.is_root
        matrix, image = np.eye(columns.count * is_root), new_vectors(len(self._work))
        for first in range(0, columns.count, LANES):
            own, units = columns.sheet[first : first + LANES], np.eye(columns.count, LANES, -first)
            spread = columns.spread(units, self._work, slice(own[0], own[-1] + 1))
            found = columns.collect(self.rest.times(spread, image), slice(own[-1] + 1))
            if is_root:
                matrix[first : first + LANES] += found.T
        return matrix

    def split(self, at: Variances) -> tuple[Design, NDArray]:
        """The sheets that are not wholly in U; and v, such that the others' part of K is U v U'."""
        design, columns = self.covariance.design, self.columns
        variances = np.zeros((columns.count, LANES))
        variances[self._absorbed] = (at.sd[columns.slots] / columns.sd)[self._absorbed] ** 2
        return design._replace(sheets=design.sheets[~self._whole]), variances

    def balance(self, values: NDArray, coefficients: NDArray, out: NDArray) -> NDArray:
        """out ~ K^-1 (values + U coefficients).

        It trades between those two, in place, so that the coefficients become U' out. Both then
        vanish with their sum (Gould, Hribar and Nocedal, 2001).
        """
        traded = self._factor.solve(
            self.columns.collect(self.rest.times(values, out)) - coefficients
        )
        coefficients += traded
        values -= self.columns.spread(traded, out)
        return self.rest.times(values, out)

    def times(self, values: NDArray, out: NDArray) -> NDArray:
        """out ~ K^-1 values"""
        self._work[:] = values
        return self.balance(self._work, np.zeros((self.columns.count, LANES)), out)

    def leave_one_out_variance(self) -> NDArray[np.float64]:
        """About 1 / the diagonal of K^-1, with the coarse coefficients' part from a few draws."""
        precision, rng, image = self.rest.diagonal, np.random.default_rng(0), 0 * self._work
        squares = np.zeros(precision.size)
        for _ in range(_PROBES):
            drawn = self._factor.colour(rng.standard_normal((self.columns.count, LANES)))
            spread = self.columns.spread(drawn, self._work)
            squares += (self.rest.times(spread, image) ** 2).sum(axis=1)
        return 1 / precision + squares / (_PROBES * LANES * precision**2)
