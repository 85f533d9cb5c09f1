"""One coefficient's whole field, drawn at once with its roughness.

Where the data say little about a field, as they often do of the trend, its roughness and its knots
hold each other in place and Gibbs steps crawl. Here the field is integrated out of the roughness's
update and then drawn exactly. In months that the data pin down, the anomaly gives way to it.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dpcmpi.models.dpc.lattice.mcmc.gibbs import LevelSystem, Smoothness, node_gradient
from dpcmpi.models.dpc.lattice.mcmc.multigrid import LocalLevel
from dpcmpi.numerics.banded import factorise, new_band, solve_transposed
from dpcmpi.numerics.jit import inline, jit, loop, vectorised
from dpcmpi.numerics.kalman import ANOMALY, COEFFICIENTS
from dpcmpi.numerics.variance_priors import HalfT, InverseGamma
from dpcmpi.parallel.halo import lazy_zeros

JUMPS = np.array([3.0, 1.0, 0.4])
"""The sds of the tries at a log roughness. The widest leaves the long flat tail towards zero."""
log = logging.getLogger(__name__)

FLOPS_PER_WORK = 20
"""A move runs as often as keeps a factorisation within this many flops a unit of sweep work."""
MAX_BAND_ENTRIES = 20_000_000


def sweeps_between(size: int, width: int, work: float) -> int:
    """Sweeps between moves that factorise a band matrix, or 0 if it is too large to hold."""
    if size * width > MAX_BAND_ENTRIES:
        return 0
    return max(1, math.ceil(size * width**2 / (FLOPS_PER_WORK * work)))


@loop
def _fill_yield(
    level: LevelSystem, prior: Smoothness, k: int, knots: NDArray, out: NDArray
) -> None:
    """How far the anomaly falls, by month, when the knot's coefficient k rises by one:

    regressor * h v / (h v + L + decay M), for data precision h and innovation variance v.
    """
    for knot in knots:
        entry = level.diagonal[knot]
        stiffness = level.laplacian[entry] + prior.decay * level.mass[entry]
        precision, row = level.precision[level.pair[entry]], out[knot]
        for month in range(row.size):
            pinned = precision[month] * prior.variance[ANOMALY]
            row[month] = prior.design[month, k] * pinned / (pinned + stiffness)


@inline
def _whiten_twice(series: NDArray, persistence: float, out: NDArray) -> None:
    """Multiply by the precision matrix of an AR(1) with unit innovations."""
    last = series.size - 1
    for month in range(1, last):
        beside = series[month - 1] + series[month + 1]
        out[month] = (1 + persistence**2) * series[month] - persistence * beside
    out[0] = series[0] - persistence * series[1]
    out[last] = series[last] - persistence * series[last - 1]


class Band(NamedTuple):
    """Each knot's place in the band matrix, and the matrix's width."""

    order: NDArray[np.intp]
    width: int


@vectorised
def _fill_equations(
    level: LevelSystem, prior: Smoothness, k: int, knots: NDArray, gives: NDArray, out: NDArray
) -> None:
    """The shift's normal equations: the knots' values, their gradients, then the matrix by pair."""
    count, months = gives.shape
    regressor, gradient = prior.design[:, k].copy(), np.empty(level.state.shape[1])
    by_field, by_anomaly = gradient[COEFFICIENTS:], gradient[COEFFICIENTS + months :]
    moves, strain = np.empty(months), np.empty(months)
    weight = 1 / prior.variance[ANOMALY] if prior.variance[ANOMALY] > 0 else 0.0
    for knot in knots:
        node_gradient(level, prior, knot, gradient)
        _whiten_twice(gives[knot], prior.persistence, strain)
        slope = 0.0
        for month in range(months):
            moves[month] = regressor[month] - gives[knot, month]
        for month in range(months):
            slope += moves[month] * by_field[month] - weight * strain[month] * by_anomaly[month]
        out[knot], out[count + knot] = level.state[knot, k], slope
        for entry in range(level.diagonal[knot], level.start[knot + 1]):
            other = gives[level.neighbour[entry]]
            precision = level.precision[level.pair[entry]]
            coupling = weight * (level.laplacian[entry] + prior.decay * level.mass[entry])
            total = 0.0
            for month in range(months):
                total += moves[month] * precision[month] * (regressor[month] - other[month])
                total += coupling * strain[month] * other[month]
            out[2 * count + level.pair[entry]] = total


@jit
def _assemble(
    level: LevelSystem, equations: NDArray, band: Band, ridge: float, variance: float
) -> tuple[NDArray, NDArray]:
    """The precision P + (L + ridge M) / variance and the linear term g + P c of the coefficient's
    field c, where g and P are the gradients and the matrix of `_fill_equations`."""
    order, width = band
    present, slope, by_pair = equations, equations[order.size :], equations[2 * order.size :]
    matrix, linear = new_band(order.size, width), np.empty(order.size)
    for knot in range(order.size):
        linear[order[knot]] = slope[knot]
        for entry in range(level.start[knot], level.start[knot + 1]):
            other, value = level.neighbour[entry], by_pair[level.pair[entry]]
            linear[order[knot]] += value * present[other]
            below = order[other] - order[knot]
            if below >= 0:
                smooth = (level.laplacian[entry] + ridge * level.mass[entry]) / variance
                matrix[order[knot], below] = value + smooth
    return matrix, linear


@jit
def _shift(
    state: NDArray, design: NDArray, k: int, knots: NDArray, gives: NDArray, shift: NDArray
) -> None:
    """c_k += shift,  anomaly -= shift * gives,  field += shift * (regressor - gives)"""
    months, regressor = gives.shape[1], design[:, k].copy()
    for knot in knots:
        state[knot, k] += shift[knot]
        field, anomaly = state[knot, COEFFICIENTS:], state[knot, COEFFICIENTS + months :]
        row, size = gives[knot], shift[knot]
        for month in range(months):
            field[month] += size * (regressor[month] - row[month])
            anomaly[month] -= size * row[month]


class CollapsedMove:
    """Every rank solves the same small system, assembled from all the strips."""

    def __init__(self, fine: LocalLevel, work: float) -> None:
        self.fine = fine
        rows, columns = fine.graph.entries()
        natural = np.arange(fine.graph.row.size)
        reordered = np.argsort(reverse_cuthill_mckee(fine.graph.pattern, symmetric_mode=True))
        bands = (
            Band(each, int((each[rows] - each[columns]).max())) for each in (natural, reordered)
        )
        self.band = min(bands, key=lambda band: band.width)
        self.every = sweeps_between(natural.size, self.band.width, work)
        if not self.every:
            log.warning(
                "%s knots are too many for the move that draws a whole field with its roughness, "
                "so the roughnesses will mix slowly; a wider --spacing would allow it",
                f"{natural.size:,}",
            )
        self._gives = lazy_zeros((natural.size, fine.level.precision.shape[1]))

    def _equations(self, smoothness: Smoothness, k: int) -> NDArray[np.float64]:
        fine = self.fine
        if smoothness.variance[ANOMALY] > 0:
            _fill_yield(fine.level, smoothness, k, fine.owned, self._gives)
            fine.halo.update(self._gives)
        equations = np.zeros(2 * self.band.order.size + len(fine.level.precision))
        _fill_equations(fine.level, smoothness, k, fine.owned, self._gives, equations)
        return fine.halo.team.total(equations)

    def make(
        self, smoothness: Smoothness, k: int, prior: InverseGamma | HalfT, rng: np.random.Generator
    ) -> float:
        """Update coefficient k, and return its new edge variance."""
        level, order, ridge = self.fine.level, self.band.order, smoothness.ridge
        equations, count = self._equations(smoothness, k), order.size

        def factorised(variance: float) -> tuple[float, float, NDArray, NDArray]:
            factor, mean = _assemble(level, equations, self.band, ridge, variance)
            density = factorise(factor, mean) - count / 2 * math.log(variance)
            return density + prior.log_density(variance), variance, factor, mean

        density, variance, factor, mean = factorised(smoothness.variance[k])
        if math.isnan(density):  # singular to rounding: leave everything as it is
            return variance
        for jump in JUMPS * rng.standard_normal(JUMPS.size):
            proposed = factorised(variance * math.exp(jump))
            if math.log(rng.random()) < proposed[0] - density:
                density, variance, factor, mean = proposed
        mean += rng.standard_normal(count)
        solve_transposed(factor, mean)
        shift = mean[order] - equations[:count]
        _shift(level.state, smoothness.design, k, self.fine.held, self._gives, shift)
        return variance
