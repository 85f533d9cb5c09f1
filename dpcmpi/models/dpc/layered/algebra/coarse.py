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
    Variances,
    convolve,
    sum_origin,
)
from dpcmpi.models.dpc.layered.algebra.sheets import Source, Target
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.triangles import InverseFactor
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import TRANSIENT

MOST = 3200
"""Coefficients: the root factorises a dense matrix of this order."""
LEAST_WORTH, SHEET_WORTH = 1.0, 5.0
"""A coefficient's worth is about its prior variance over what the data alone would leave. A sheet
costs a pass over the rows, so it needs one coefficient that is worth more."""
NEGLIGIBLE = 0.03
"""Vecchia's approximation leaves out layers with less than this share of the noise's variance."""
_PASSING = (*TRANSIENT, "daily", "drift", "cast")
_PROBES = 4
_STREAMS = np.arange(_PROBES * LANES, dtype=np.uint64).reshape(-1, LANES) * 0x9E3779B97F4A7C15


def budget(rows: int) -> int:
    """How many coefficients cost less than the iterations that they save."""
    return min(MOST, int(20 * math.sqrt(rows)), rows // 2)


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


def choose(
    covariance: Covariance, theta: NDArray, at: Variances, most: int
) -> tuple[NDArray, NDArray]:
    """The steady coefficients that are worth most, as ascending numbers among the resident ones;
    and the share of each layer's worth that is left. Collective."""
    basis, whole = covariance.basis, covariance.design
    steady = [each.like.term not in _PASSING and not each.like.local for each in basis.sheets]
    design, numbers, slots = whole.part(np.flatnonzero(steady & (whole.sheets["streamed"] == 0)))
    worth = _information(covariance, theta, at)[numbers] * at.sd[slots, 0] ** 2
    greatest = np.maximum.reduceat(worth, design.sheets["start"]) if worth.size else worth
    able = np.repeat(greatest > SHEET_WORTH, design.sheets["count"] * design.sheets["knots"])
    best = np.argsort(-worth * able, kind="stable")[:most]
    best = np.sort(best[(worth * able)[best] > LEAST_WORTH])
    layer, count = np.searchsorted(basis.slots, slots, "right") - 1, len(basis.layers) + 1
    taken, total = np.bincount(layer[best], worth[best], count), np.bincount(layer, worth, count)
    return numbers[best], (1 - taken / np.maximum(total, 1e-300))[:-1]


class TwoLevel:
    """The preconditioner. Building it, and every method, is collective over the strip's team."""

    def __init__(self, covariance: Covariance, rest: Vecchia) -> None:
        self.covariance, self.rest = covariance, rest
        self._work = new_vectors(covariance.error.size)
        self._ones = in_every_lane(covariance.basis.by_slot(np.ones(len(covariance.basis.layers))))

    def fit(self, theta: NDArray, most: int) -> None:
        """To one theta, with at most so many coefficients."""
        covariance, whole, basis = self.covariance, self.covariance.design, self.covariance.basis
        at = covariance.variances(in_every_lane(theta))
        self.numbers, left = choose(covariance, theta, at, most)
        self._design, numbers, slots = whole.part(np.unique(whole.sheet_of(self.numbers)))
        self._places = np.searchsorted(numbers, self.numbers)
        self.slots = slots[self._places]
        """Of the coarse coefficients' sds. `numbers` are theirs among the resident ones."""
        self._sd, self._sums = at.sd[self.slots, :1], new_vectors(numbers.size)
        left *= left * basis.variances(theta) > NEGLIGIBLE * math.exp(2 * theta[left.size])
        self.rest.fit(
            at.sd[:, 0] ** 2 * basis.by_slot(left),
            covariance.own_amplitude(at)[:, 0],
            at.unresolved[:, 0] + covariance.error,
        )
        self._factor = InverseFactor(covariance.strip.team, self._matrix())

    @property
    def _order(self) -> int:
        """The factor's: the coarse coefficients, and zeros up to a whole number of lanes."""
        return -(-self.numbers.size // LANES) * LANES

    def _matrix(self) -> NDArray[np.float64]:
        """I + U'M U, at least below the diagonal, and on the root alone."""
        sheets, is_root = self._design.sheets, self.covariance.strip.team.is_root
        order = self._order
        matrix, image = np.eye(order * is_root), new_vectors(len(self._work))
        sheet = self._design.sheet_of(self._places)
        for first in range(0, order, LANES):
            own = sheet[first : first + LANES]
            spread = self._spread(sheets[own[0] : own[-1] + 1], np.eye(order, LANES, -first))
            columns = self._collect(sheets[: own[-1] + 1], self.rest.times(spread, image))
            if is_root:
                matrix[first : first + LANES] += columns.T
        return matrix

    def _spread(self, sheets: NDArray, coefficients: NDArray) -> NDArray:
        """U coefficients, for some sheets."""
        rows, self._sums[:] = self.covariance.rows, 0
        self._sums[self._places] = coefficients[: self._places.size] * self._sd
        source = Source(rows, NOTHING, NOTHING, NO_STREAMS, NOTHING)
        target = Target(rows, NOTHING, self._ones, self._work, NOTHING, NOTHING[None])
        return convolve(self._design._replace(sheets=sheets), source, target, self._sums)

    def _collect(self, sheets: NDArray, values: NDArray) -> NDArray:
        """U' values, for some sheets, padded to the factor's order."""
        strip, rows = self.covariance.strip, self.covariance.rows
        self._sums[:] = origin = sum_origin(strip.largest(values, NOTHING), strip.total_rows)
        source = Source(rows, values, NOTHING, NO_STREAMS, NOTHING)
        design = self._design._replace(sheets=sheets)
        passes.scatter_resident(design, source, 0, len(values), self._sums)
        sums = strip.team.total(self._sums[self._places] - origin) * self._sd
        return np.pad(sums, ((0, self._order - len(sums)), (0, 0)))

    def times(self, values: NDArray, out: NDArray) -> NDArray:
        """out ~ K^-1 values"""
        sheets = self._design.sheets
        self._solved = self._factor.solve(self._collect(sheets, self.rest.times(values, out)))
        left = np.subtract(values, self._spread(sheets, self._solved), out=self._work)
        return self.rest.times(left, out)

    def leave_one_out_variance(self) -> NDArray[np.float64]:
        """About 1 / the diagonal of K^-1, with the coarse coefficients' part from a few draws."""
        precision, rng, image = self.rest.diagonal, np.random.default_rng(0), 0 * self._work
        squares = np.zeros(precision.size)
        for _ in range(_PROBES):
            drawn = self._factor.colour(rng.standard_normal((self._order, LANES)))
            spread = self._spread(self._design.sheets, drawn)
            squares += (self.rest.times(spread, image) ** 2).sum(axis=1)
        return 1 / precision + squares / (_PROBES * LANES * precision**2)

    @property
    def explained(self) -> NDArray[np.float64]:
        """The coarse coefficients that best explain the values last given to `times`."""
        return self._solved[: self.numbers.size] * self._sd
