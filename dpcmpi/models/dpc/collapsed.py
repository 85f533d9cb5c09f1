"""One coefficient's whole field, drawn at once with its roughness.

Where the data say little about a field, as they often do of the trend, its roughness and its knots
hold each other in place and Gibbs steps crawl. Here the field is integrated out of the roughness's
update and then drawn exactly. In months that the data pin down, the anomaly gives way to it.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dpcmpi.models.dpc.multigrid import Grid
from dpcmpi.models.dpc.priors import InverseGamma
from dpcmpi.models.dpc.relax import Level, Smoothness, node_gradient
from dpcmpi.numerics.banded import factorise, new_band, solve_transposed
from dpcmpi.numerics.jit import inline, jit, loop, vectorised
from dpcmpi.numerics.kalman import ANOMALY, COEFFICIENTS
from dpcmpi.parallel.halo import lazy_zeros

TRIES = 2
FLOPS_PER_WORK = 20
"""A move runs as often as keeps a factorisation within this many flops a unit of sweep work."""
MAX_BAND_ENTRIES = 20_000_000


def interval(size: int, width: int, work: float) -> int:
    """Sweeps between moves that factorise a band matrix, or 0 if it is too large to hold."""
    if size * width > MAX_BAND_ENTRIES:
        return 0
    return max(1, math.ceil(size * width**2 / (FLOPS_PER_WORK * work)))


@loop
def _fill_yield(level: Level, prior: Smoothness, k: int, knots: NDArray, out: NDArray) -> None:
    """How far the anomaly falls, by month, when the knot's coefficient k rises by one."""
    for knot in knots:
        entry = level.diagonal[knot]
        stiffness = level.laplacian[entry] + prior.decay * level.mass[entry]
        precision, row = level.precision[entry], out[knot]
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


@vectorised
def _fill_equations(
    level: Level, prior: Smoothness, k: int, knots: NDArray, gives: NDArray, out: NDArray
) -> None:
    """The normal equations of the shift: a value an entry, then a gradient and a value a knot."""
    months, entries, count = gives.shape[1], level.neighbour.size, gives.shape[0]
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
        out[entries + knot], out[entries + count + knot] = slope, level.state[knot, k]
        for entry in range(level.start[knot], level.start[knot + 1]):
            other, precision = gives[level.neighbour[entry]], level.precision[entry]
            coupling, total = (
                weight * (level.laplacian[entry] + prior.decay * level.mass[entry]),
                0.0,
            )
            for month in range(months):
                total += moves[month] * precision[month] * (regressor[month] - other[month])
                total += coupling * strain[month] * other[month]
            out[entry] = total


@jit
def _draw(
    level: Level,
    equations: NDArray,
    order: NDArray,
    width: int,
    ridge: float,
    variances: NDArray,
    prior: tuple[float, float],
    chances: NDArray,
    noise: NDArray,
) -> tuple[float, NDArray]:
    """Metropolis along `variances`, the first and then factors; then the shift of every knot."""
    entries, count = level.neighbour.size, order.size
    slope, present = equations[entries : entries + count], equations[entries + count :]
    best, kept, factor, whitened = -np.inf, variances[0], np.empty((0, 0)), np.empty(0)
    for attempt in range(variances.size):
        variance = kept * variances[attempt] if attempt else kept
        band, linear = new_band(count, width), np.empty(count)
        for knot in range(count):
            linear[order[knot]] = slope[knot]
            for entry in range(level.start[knot], level.start[knot + 1]):
                other = level.neighbour[entry]
                linear[order[knot]] += equations[entry] * present[other]
                below = order[other] - order[knot]
                if below >= 0:
                    smooth = (level.laplacian[entry] + ridge * level.mass[entry]) / variance
                    band[order[knot], below] = equations[entry] + smooth
        density = factorise(band, linear)
        density -= (count / 2 + prior[0]) * math.log(variance) + prior[1] / variance
        if not attempt and math.isnan(density):  # singular to rounding: leave all as it is
            return kept, np.zeros(count)
        if math.log(chances[attempt]) < density - best:
            best, kept, factor, whitened = density, variance, band, linear
    for knot in range(count):
        whitened[knot] += noise[knot]
    solve_transposed(factor, whitened)
    for knot in range(count):
        noise[knot] = whitened[order[knot]] - present[knot]
    return kept, noise


@jit
def _shift(
    state: NDArray, design: NDArray, k: int, knots: NDArray, gives: NDArray, shift: NDArray
) -> None:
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

    def __init__(self, fine: Grid, work: float) -> None:
        self.fine, self.team = fine, fine.halo.team
        rows, columns = fine.graph.entries()
        natural = np.arange(fine.graph.row.size)
        banded = np.argsort(reverse_cuthill_mckee(fine.graph.pattern, symmetric_mode=True))
        self.order = min(natural, banded, key=lambda order: (order[rows] - order[columns]).max())
        self.width = int((self.order[rows] - self.order[columns]).max())
        self.every = interval(natural.size, self.width, work)
        self._gives = lazy_zeros((natural.size, fine.level.precision.shape[1]))

    def make(
        self, smoothness: Smoothness, k: int, prior: InverseGamma, rng: np.random.Generator
    ) -> float:
        """Update coefficient k. Returns its new edge variance."""
        fine, level, count = self.fine, self.fine.level, self.order.size
        if smoothness.variance[ANOMALY] > 0:
            _fill_yield(level, smoothness, k, fine.owned, self._gives)
            fine.halo.update(self._gives)
        equations = np.zeros(level.neighbour.size + 2 * count)
        _fill_equations(level, smoothness, k, fine.owned, self._gives, equations)
        variances = np.exp(rng.standard_normal(TRIES + 1) * rng.uniform(0.1, 1.0, TRIES + 1))
        variances[0] = smoothness.variance[k]
        variance, shift = _draw(
            level,
            self.team.total(equations),
            self.order,
            self.width,
            smoothness.ridge,
            variances,
            (float(prior.shape), float(prior.rate)),
            rng.random(TRIES + 1),
            rng.standard_normal(count),
        )
        _shift(level.state, smoothness.design, k, fine.held, self._gives, shift)
        return variance
