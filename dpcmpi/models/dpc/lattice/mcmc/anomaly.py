"""The anomaly's persistence, range and innovation variance.

Given the anomaly at every knot and month, most of them unobserved, these can hardly move. So that
centred update is interwoven (Yu and Meng, 2011) with two that hold the standardised innovations
still, carry the anomaly along, and answer to the data alone.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dpcmpi.models.dpc.lattice.definition import Priors, Scalars
from dpcmpi.models.dpc.lattice.mcmc.adaptation import adapted, reflect
from dpcmpi.models.dpc.lattice.mcmc.gibbs import LevelSystem
from dpcmpi.models.dpc.lattice.mcmc.multigrid import LocalLevel
from dpcmpi.models.dpc.lattice.mcmc.offsets import BasinPrior
from dpcmpi.numerics.jit import inline, loop, summing_loop
from dpcmpi.numerics.kalman import COEFFICIENTS
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sums import FIXED_POINT, to_fixed

_TRIES = 60
_DEGREE = 32


def log_determinant_series(
    laplacian: sparse.csr_array, mass: NDArray, bounds: tuple[float, float], team: Communicator
) -> NDArray[np.float64]:
    """Chebyshev coefficients of log |L + decay M| over log(decay), good to about 1e-8 a knot.

    The ranks share the factorisations.
    """

    def exact(log_decays: NDArray) -> NDArray:
        found = np.zeros(log_decays.size)
        for node in range(team.rank, found.size, team.size):
            matrix = laplacian + sparse.diags_array(math.exp(log_decays[node]) * mass)
            factor = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")
            found[node] = np.log(np.abs(factor.U.diagonal())).sum()
        return team.total(found)

    return Chebyshev.interpolate(exact, _DEGREE, tuple(np.log(bounds))).coef.astype(np.float64)


@inline
def _chebyshev(series: NDArray, x: float) -> float:
    """The sum over k of series[k] T_k(x), by Clenshaw's recurrence."""
    this = last = 0.0
    for k in range(series.size - 1, 0, -1):
        this, last = series[k] + 2 * x * this - last, this
    return series[0] + x * this - last


@inline
def _squares(sums: NDArray, persistence: float, log_decay: float) -> float:
    """The innovations' quadratic form, Q_L + decay Q_M, where with persistence p

    Q = (sum over all months) + p^2 (sum over inner months) - 2 p (lagged sum).
    """
    total = 0.0
    for matrix, weight in enumerate((1.0, math.exp(log_decay))):
        whole, inner, lagged = sums[matrix, 0], sums[matrix, 1], sums[matrix, 2]
        total += weight * (whole + persistence * (persistence * inner - 2 * lagged))
    return total


@loop
def _walk(
    at: NDArray,
    bounds: NDArray,
    sums: NDArray,
    series: NDArray,
    size: tuple[int, int],
    prior: tuple[float, float],
    noise: NDArray,
) -> float:
    """Metropolis for (persistence p, log decay), with the variance integrated out. Returns Q.

    For K knots and T months, the log density is
    (T log |L + decay M| + K log(1 - p^2)) / 2 - (shape + K T / 2) log(rate + Q / 2).
    """
    (knots, months), (shape, rate), best = size, prior, -np.inf
    for attempt in range(-1, noise.shape[0]):
        k = attempt % 2
        before = at[k]
        if attempt >= 0:  # steps of every size, so that none needs tuning
            jump = (2 * noise[attempt, 0] - 1) * 1e-3 ** noise[attempt, 1]
            at[k] = reflect(
                before + jump * (bounds[k, 1] - bounds[k, 0]), bounds[k, 0], bounds[k, 1]
            )
        scaled = 2 * (at[1] - bounds[1, 0]) / (bounds[1, 1] - bounds[1, 0]) - 1
        density = (months * _chebyshev(series, scaled) + knots * math.log(1 - at[0] ** 2)) / 2
        density -= (shape + knots * months / 2) * math.log(rate + _squares(sums, at[0], at[1]) / 2)
        if attempt < 0 or math.log(noise[attempt, 2]) < density - best:
            best = density
        else:
            at[k] = before
    return _squares(sums, at[0], at[1])


@loop
def _recolour(anomaly: NDArray, knots: NDArray, old: float, new: float, change: NDArray) -> None:
    """change = b - a, where b is the anomaly a under a new persistence and the same stationary
    variance: b_t = new b_(t-1) + sqrt((1 - new^2) / (1 - old^2)) (a_t - old a_(t-1)).

    Knots go in pairs, to overlap the latency of two recursions.
    """
    scale = math.sqrt((1 - new**2) / (1 - old**2))
    for index in range(0, knots.size, 2):
        one, two = knots[index], knots[min(index + 1, knots.size - 1)]
        first, second = anomaly[one, 0], anomaly[two, 0]
        change[one, 0] = change[two, 0] = 0
        for month in range(1, anomaly.shape[1]):
            first = new * first + scale * (anomaly[one, month] - old * anomaly[one, month - 1])
            second = new * second + scale * (anomaly[two, month] - old * anomaly[two, month - 1])
            change[one, month] = first - anomaly[one, month]
            change[two, month] = second - anomaly[two, month]


@summing_loop
def _fill_fit(level: LevelSystem, knots: NDArray, change: NDArray, out: NDArray) -> None:
    """Each knot's share of the data's log-likelihood along the anomaly a and along its change c.

    In order: the slopes along a and along c, and the curvatures aa, ac and cc.
    """
    months = level.precision.shape[1]
    for knot in knots:
        own, linear = level.state[knot, COEFFICIENTS + months :], level.linear[knot, COEFFICIENTS:]
        own_change = change[knot]
        a = c = aa = ac = cc = 0.0
        for month in range(months):
            a += own[month] * linear[month]
            c += own_change[month] * linear[month]
        for entry in range(level.start[knot], level.start[knot + 1]):
            other = level.state[level.neighbour[entry]]
            precision = level.precision[level.pair[entry]]
            field, anomaly = other[COEFFICIENTS:], other[COEFFICIENTS + months :]
            other_change = change[level.neighbour[entry]]
            for month in range(months):
                by_a, by_c = own[month] * precision[month], own_change[month] * precision[month]
                a -= by_a * field[month]
                c -= by_c * field[month]
                aa += by_a * anomaly[month]
                ac += by_a * other_change[month]
                cc += by_c * other_change[month]
        out[knot, 0], out[knot, 1], out[knot, 2], out[knot, 3], out[knot, 4] = a, c, aa, ac, cc


@loop
def _carry(state: NDArray, knots: NDArray, change: NDArray, changed: bool, factor: float) -> None:
    """anomaly <- factor * (anomaly + change), and the field with it."""
    months = (state.shape[1] - COEFFICIENTS) // 2
    for knot in knots:
        field, anomaly = state[knot, COEFFICIENTS:], state[knot, COEFFICIENTS + months :]
        row = change[knot]
        for month in range(months):
            moved = factor * (anomaly[month] + changed * row[month])
            field[month] += moved - anomaly[month]
            anomaly[month] = moved


@loop
def _weighted_sum(anomaly: NDArray, knots: NDArray, weights: NDArray, out: NDArray) -> None:
    """out[month] += the sum over knots of weight * anomaly, in fixed point."""
    for knot in knots:
        for month in range(out.size):
            out[month] += to_fixed(weights[knot] * anomaly[knot, month])


def stretch_factor(
    slope: float, curvature: float, variance: float, priors: Priors, rng: np.random.Generator
) -> float:
    """A factor for the anomaly and its sd together.

    The likelihood is normal in the factor, and proposes it; the sd's prior accepts or refuses.
    """
    noise, chance = rng.standard_normal(), rng.random()
    factor = 1 + slope / curvature + noise / math.sqrt(curvature) if curvature > 0 else 0.0
    if factor <= 0:
        return 1.0
    gain = priors.innovation.log_density(variance * factor**2) - priors.innovation.log_density(
        variance
    )
    return factor if math.log(chance) < gain - math.log(factor) else 1.0


class AnomalyMoves:
    """The moves for one chain. Every method is collective."""

    def __init__(self, fine: LocalLevel, priors: Priors) -> None:
        self.fine, self.priors, team = fine, priors, fine.halo.team
        self.mass, self.months = fine.graph.mass.diagonal(), fine.level.precision.shape[1]
        self.anomaly = fine.level.state[:, COEFFICIENTS + self.months :]
        self._change = fine.gradient
        self._bounds = np.array([priors.persistence, np.log(priors.decay)])
        laplacian = fine.graph.laplacian
        self._log_determinant = log_determinant_series(laplacian, self.mass, priors.decay, team)

    def update_centred(self, now: Scalars, sums: NDArray, rng: np.random.Generator) -> None:
        """All three, from the sums of `gibbs.fill_roughness`."""
        at, size = np.array([now.persistence, math.log(now.decay)]), self.anomaly.shape
        prior = float(self.priors.innovation.shape), float(self.priors.innovation.rate)
        noise = rng.random((_TRIES, 3))
        squares = _walk(at, self._bounds, sums.copy(), self._log_determinant, size, prior, noise)
        now.persistence, now.decay = float(at[0]), math.exp(at[1])
        now.innovation_variance = self.priors.innovation.given(math.prod(size), squares, rng)

    def update_non_centred(self, now: Scalars, rate: float, rng: np.random.Generator) -> None:
        """The persistence, then the variance."""
        fine, old, variance = self.fine, now.persistence, now.innovation_variance
        new = reflect(old + now.persistence_step * rng.standard_normal(), *self._bounds[0])
        _recolour(self.anomaly, fine.held, old, new, self._change)
        a, c, aa, ac, cc = fine.total(_fill_fit, (5,), self._change)
        carried = variance * (1 - new**2) / (1 - old**2)
        prior = self.priors.innovation
        gain = prior.log_density(carried) - prior.log_density(variance)
        changed = bool(math.log(rng.random()) < gain + c - cc / 2)
        now.persistence_step = adapted(now.persistence_step, changed, rate, 0.5)
        if changed:
            now.persistence, variance, a, aa = new, carried, a + c - ac - cc, aa + 2 * ac + cc
        factor = stretch_factor(a, aa, variance, self.priors, rng)
        _carry(fine.level.state, fine.held, self._change, changed, factor)
        now.innovation_variance = variance * factor**2

    def basin_prior(self, now: Scalars) -> BasinPrior:
        sums = np.zeros(self.months, np.int64)
        _weighted_sum(self.anomaly, self.fine.owned, self.mass, sums)
        level = self.fine.halo.team.total(sums) / (FIXED_POINT * self.mass.sum())
        precision = now.decay * self.mass.sum() / now.innovation_variance
        return BasinPrior(level, now.persistence, precision)
