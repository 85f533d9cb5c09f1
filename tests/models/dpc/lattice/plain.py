"""The model in plain double-precision NumPy, written from its definition, and a tiny instance."""

import math

import numpy as np

from dpcmpi.geo.land import SeaMask
from dpcmpi.models.dpc.lattice.data.strip import scatter
from dpcmpi.models.dpc.lattice.definition import Priors, Scalars
from dpcmpi.models.dpc.lattice.geometry.kernels import CORNER_OFFSETS
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.lattice.mcmc.chain import Chain
from dpcmpi.models.dpc.lattice.mcmc.state import State
from dpcmpi.models.dpc.study.platform_days import platform_day_keys, platform_of
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.study.squares import Squares
from dpcmpi.numerics.variance_priors import HalfT, InverseGamma
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams

ALL_SEA = SeaMask(np.broadcast_to(True, (2160, 4320)))

FIRM_PRIORS = Priors(
    coefficients=(InverseGamma(6, 1), HalfT(2, 20), *[InverseGamma(6, 0.3), HalfT(0.3, 20)] * 2),
    log_variance=InverseGamma(6, 1),
    ridge=6.0,
    drift_cap=0.5,
    innovation=InverseGamma(6, 2),
    persistence=(0.0, 0.9),
    decay=(0.2, 4.0),
    platform=InverseGamma(6, 1),
    daily=InverseGamma(6, 1),
    outlier_log_odds=(-2.0, 0.7),
    outlier_log_variance=(1.5, 0.5),
)
"""With finite moments, and weak enough data, for a joint test to mix."""


def tiny_chain(terms, reach=1, count=40, months=12, shape=(3, 2), priors=FIRM_PRIORS):
    rng = np.random.default_rng(5)
    lattice = Lattice.build(Squares(0, 30, 5, 5, *shape), ALL_SEA, reach)
    time = rng.uniform(0, months - 3, count)
    time[time > 3] += 3
    day = np.datetime64("2000-01") + time.astype(int)
    records = Records(
        rng.uniform(0, 5 * shape[0], count),
        rng.uniform(30, 30 + 5 * shape[1], count),
        time,
        rng.normal(size=count).astype(np.float32),
        rng.uniform(0.05, 0.3, count).astype(np.float32),
        platform_day_keys(
            np.where(rng.random(count) < 0.1, -1, (time + rng.integers(3, size=count)) // 5 % 3),
            day,
        ),
        np.arange(count),
        np.zeros((count, 0), np.float32),
        np.zeros(count, np.int8),
        np.zeros((count, 0)),
    )
    strip = scatter(records, lattice, months, Teams.of(Communicator(), 1))
    return Chain(State(strip, terms, 3), priors)


def weight_matrix(strip, kernels):
    """(row, knot), from each knot's (power, semi-axis, semi-axis, angle)."""
    points, real = strip.points, strip.real
    group = np.searchsorted(points.start, np.flatnonzero(real), "right") - 1
    corners = points.corners[group]
    place = np.stack([points.x[real], points.y[real]], axis=1).astype(float)
    offset = place[:, None] - CORNER_OFFSETS[: corners.shape[1]]
    blend = np.maximum(1 - (offset[:, :4] ** 2).sum(axis=2), 0) ** 2
    blend /= blend.sum(axis=1, keepdims=True)
    power, first, second, angle = kernels.T
    along = np.stack([np.cos(angle), np.sin(angle)], axis=1) / first[:, None]
    across = np.stack([-np.sin(angle), np.cos(angle)], axis=1) / second[:, None]
    inverse = along[:, :, None] * along[:, None] + across[:, :, None] * across[:, None]
    inverse = np.einsum("nk,nkij->nij", blend, inverse[corners[:, :4]])
    distance = np.einsum("nki,nij,nkj->nk", offset, inverse, offset)
    weights = np.maximum(1 - distance, 0) ** (blend * power[corners[:, :4]]).sum(1, keepdims=True)
    matrix = np.zeros((len(corners), len(kernels)))
    np.add.at(matrix, (np.arange(len(corners))[:, None], corners), weights)
    return matrix / matrix.sum(axis=1, keepdims=True)


def round_kernels(state):
    reach = state.strip.lattice.reach
    return np.tile([2.0, reach, reach, 0], (len(state.nodes), 1))


def drift_variances(state, discount):
    """(knot, month): the variance of the random walks' step into each month."""
    strip, cap = state.strip, FIRM_PRIORS.drift_cap
    in_month = strip.rows.month[strip.real, None] == np.arange(strip.months)
    weights = weight_matrix(strip, round_kernels(state))
    reference = np.where(weights > 1e-8, weights, 0).T ** 2 @ in_month
    variance, steps = np.full(len(discount), cap), np.zeros(reference.shape)
    for month, gained in enumerate(reference.T):
        steps[:, month] = (1 / discount - 1) * variance * (month > 0)
        updated = np.minimum(1 / (discount / variance + gained / 2), cap)
        variance = np.where(gained > 0, updated, variance)
    return steps


def structure(state, weight):
    return state.laplacian.toarray() + weight * np.diag(state.mass)


def set_from_prior(state, rng):
    priors, terms, (knots, months) = FIRM_PRIORS, state.terms, state.field.shape

    def variance(prior):
        if isinstance(prior, HalfT):
            return (prior.scale * rng.standard_t(prior.freedom)) ** 2
        return prior.rate / rng.gamma(prior.shape)

    def field(weight, columns):
        root = np.linalg.cholesky(structure(state, weight))
        return np.linalg.solve(root.T, rng.normal(size=(knots, columns)))

    now = state.scalars = Scalars(
        log_variance_edge=variance(priors.log_variance),
        innovation_variance=variance(priors.innovation) * terms.anomalies,
        persistence=rng.uniform(*priors.persistence),
        decay=math.exp(rng.uniform(*np.log(priors.decay))),
        platform_variance=variance(priors.platform) * terms.platform_offsets,
        daily_variance=variance(priors.daily) * terms.daily_offsets,
        outlier_log_odds=rng.normal(*priors.outlier_log_odds) if terms.outliers else -math.inf,
        outlier_log_variance=rng.normal(*priors.outlier_log_variance),
        persistence_step=0.4,
        outlier_log_odds_step=1.0,
        outlier_log_variance_step=1.0,
    )
    state.edge_variance[:] = terms.coefficients * [variance(each) for each in priors.coefficients]
    coefficients = field(priors.ridge / state.mass.sum(), 6) * np.sqrt(state.edge_variance)
    anomaly = field(now.decay, months) * math.sqrt(now.innovation_variance)
    anomaly[:, 0] /= math.sqrt(1 - now.persistence**2)
    for month in range(1, months):
        anomaly[:, month] += now.persistence * anomaly[:, month - 1]
    state.discount[:, 0] = rng.uniform(0.9, 1, knots) if terms.seasonal_drift else 1
    state.discount[:, 1] = 0.08
    steps = np.sqrt(drift_variances(state, state.discount[:, 0]))[:, :, None]
    walks = np.cumsum(steps * rng.normal(size=(knots, months, 4)), axis=1)
    values = coefficients @ state.design.T + (walks * state.design[:, 2:]).sum(axis=2) + anomaly
    state.nodes[:] = np.hstack([coefficients, values, anomaly])
    state.log_variance.value[:] = field(priors.ridge / state.mass.sum(), 1) * math.sqrt(
        now.log_variance_edge
    )
    state.log_variance.size[:] = 0.6
    for walk in (state.mean_kernel, state.noise_kernel):
        reach = state.strip.lattice.reach
        low, high = np.array([1.5, 0.5**0.5, 0.5**0.5, 0]), np.array([5, reach, reach, np.pi])
        walk.value[:] = (
            rng.uniform(low, high, (knots, 4)) if terms.flexible else (1.5, reach, reach, 0)
        )
        walk.size[:] = high - low
    if offsets := state.offsets:
        offsets.platform[:] = rng.normal(0, math.sqrt(now.platform_variance), offsets.platform.size)
        daily = rng.normal(0, math.sqrt(now.daily_variance), offsets.daily.size)
        offsets.daily[:] = daily * (platform_of(offsets.platform_days) > 0)
    state.refresh()


def moments(state):
    """The mean and variance of every ordinary row."""
    strip, offsets = state.strip, state.offsets
    weights = weight_matrix(strip, state.mean_kernel.value)
    mean = (weights * state.field.T[strip.rows.month[strip.real]]).sum(axis=1)
    if offsets:
        platform_day = strip.platform_day[strip.real]
        mean += offsets.platform[platform_of(platform_day)]
        mean += offsets.daily[np.searchsorted(offsets.platform_days, platform_day)]
    unresolved = weight_matrix(strip, state.noise_kernel.value) @ np.exp(state.log_variance.value)
    return mean, unresolved[:, 0] + strip.rows.error_variance[strip.real]


def simulate_values(state, rng, known=None):
    """Replace the data with a draw given the state. Returns the `moments`, which may be `known`."""
    mean, variance = known or moments(state)
    outlying = rng.random(mean.size) < state.scalars.outlier_probability
    extra = outlying * math.exp(state.scalars.outlier_log_variance)
    state.strip.rows.value[state.strip.real] = rng.normal(mean, np.sqrt(variance + extra))
    state.refresh()
    return mean, variance
