"""The Gaussian moves against dense algebra on a tiny lattice."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.linalg import block_diag

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.mcmc import anomaly, collapsed, gibbs, passes
from dpcmpi.models.dpc.lattice.mcmc.chain import Turn
from dpcmpi.models.dpc.lattice.mcmc.multigrid import NO_DRIFT
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.numerics import banded
from dpcmpi.numerics.kalman import new_series
from dpcmpi.numerics.variance_priors import InverseGamma
from tests.models.dpc.lattice import plain

MONTHS = 12


def ready(terms, shape=(3, 2)):
    chain, rng = plain.tiny_chain(terms, count=150, shape=shape), np.random.default_rng(4)
    state = chain.state
    plain.set_from_prior(state, rng)
    plain.simulate_values(state, rng)
    passes.spread_field(chain.points, chain.rows, state.field)
    passes.fill_residuals(chain.points, chain.rows, state.mean_kernel.derived)
    passes.draw_precisions(chain.points, chain.rows, state.noise(), np.uint64(3))
    state.reduce(chain.points, state.mean_kernel.derived)
    return chain


def time_precision(persistence):
    lags = abs(np.arange(MONTHS) - np.arange(MONTHS)[:, None])
    return np.linalg.inv(persistence**lags / (1 - persistence**2))


class Dense:
    """The posterior of (coefficients, anomaly, drift) by knot, given all else, as one Gaussian."""

    def __init__(self, chain):
        state, now, real = chain.state, chain.state.scalars, chain.state.strip.real
        knots, rows = len(state.nodes), chain.rows
        steps = plain.drift_variances(state, state.discount[:, 0]) + 1e-9
        earlier = np.minimum.outer(np.arange(MONTHS), np.arange(MONTHS))
        turning = state.design[:, 2:] @ state.design[:, 2:].T
        drift = [np.linalg.inv(np.cumsum(each)[earlier] * turning) for each in steps]
        self.prior = block_diag(
            np.kron(plain.structure(state, chain.ridge), np.diag(1 / state.edge_variance)),
            np.kron(plain.structure(state, now.decay), time_precision(now.persistence))
            / now.innovation_variance,
            *drift,
        )
        same = np.eye(knots * MONTHS)
        self.to_field = np.hstack([np.kron(np.eye(knots), state.design), same, same])
        in_month = rows.month[real, None] == np.arange(MONTHS)
        weights = plain.weight_matrix(state.strip, state.mean_kernel.value)
        self.design = (weights[:, :, None] * in_month[:, None]).reshape(
            real.sum(), -1
        ) @ self.to_field
        self.weight, self.target = rows.precision[real].astype(float), rows.target[real].copy()
        self.precision = self.prior + self.design.T @ (self.weight[:, None] * self.design)
        self.linear = self.design.T @ (self.weight * self.target)
        self.knot = np.concatenate([np.repeat(np.arange(knots), n) for n in (6, MONTHS, MONTHS)])

    @staticmethod
    def vector(state):
        coefficients, anomalies = state.nodes[:, :6], state.nodes[:, 6 + MONTHS :]
        drift = state.field - anomalies - coefficients @ state.design.T
        return np.concatenate([each.ravel() for each in (coefficients, anomalies, drift)])

    def energy(self, state):
        x = self.vector(state)
        return x @ self.precision @ x / 2 - self.linear @ x


def test_a_knot_is_reflected_through_its_conditional_mean():
    chain = ready(Terms())
    state, dense, knot = chain.state, Dense(chain), 4
    before, own = dense.vector(state), dense.knot == knot
    pull = dense.linear[own] - dense.precision[own][:, ~own] @ before[~own]
    mean = np.linalg.solve(dense.precision[own][:, own], pull)
    drift, series = chain.drift(Turn.of(Step(0, 0, 1, 0))), new_series(MONTHS)
    gibbs.relax(
        state.fine.level, chain.smoothness(), drift, np.array([knot]), series, 1.0, np.uint64(1)
    )
    np.testing.assert_allclose(dense.vector(state)[own], 2 * mean - before[own], atol=2e-4)


def test_reflecting_on_every_level_keeps_the_density():
    chain = ready(Terms(seasonal_drift=False), shape=(7, 5))
    state, dense = chain.state, Dense(chain)
    assert len(state.multigrid.grids) > 2
    before, energy = dense.vector(state), dense.energy(state)
    state.multigrid.cycle(chain.smoothness(), NO_DRIFT, 1.0, np.uint64(1))
    assert all(np.abs(grid.level.state).max() > 1e-3 for grid in state.multigrid.grids)
    assert np.std(dense.vector(state) - before) > 0.3
    assert dense.energy(state) == pytest.approx(energy, abs=2e-3)


def test_reflecting_with_centred_offsets_keeps_the_joint_density(monkeypatch):
    chain = ready(Terms(seasonal_drift=False))
    state, dense, offsets = chain.state, Dense(chain), chain.state.offsets
    offsets.precision = np.bincount(offsets.slot, chain.rows.precision)

    def energy():
        x = dense.vector(state)
        misfit = chain.rows.target[state.strip.real] - dense.design @ x
        daily = offsets.daily @ offsets.daily / state.scalars.daily_variance
        return (x @ dense.prior @ x + dense.weight @ misfit**2 + daily) / 2

    def reflect(_):
        state.multigrid.cycle(chain.smoothness(), NO_DRIFT, 1.0, np.uint64(1))

    monkeypatch.setattr(chain, "_update_field", reflect)
    before, daily = energy(), offsets.daily.copy()
    chain._update_centred(None)
    offsets.apply()
    assert np.std(offsets.daily - daily) > 0.05
    assert energy() == pytest.approx(before, abs=2e-3)


class NoNoise:
    """A generator whose normals are zero, so that a Gaussian draw is its mean."""

    def standard_normal(self, size):
        return np.zeros(size)

    def uniform(self, low, high, size):
        return np.full(size, low)

    def random(self):
        return 0.5


def test_a_band_too_large_for_the_collapsed_move_is_reported(monkeypatch, caplog):
    plain.tiny_chain(Terms())
    assert "too many for the move" not in caplog.text
    monkeypatch.setattr(collapsed, "MAX_BAND_ENTRIES", 1)
    plain.tiny_chain(Terms())
    assert "too many for the move" in caplog.text


def test_a_collapsed_draw_centres_on_the_best_shift():
    chain = ready(Terms())
    state, dense = chain.state, Dense(chain)
    before = dense.vector(state)
    chain._collapsed.make(chain.smoothness(), 1, InverseGamma(1, 1), NoNoise())
    after = dense.vector(state)
    slopes = np.bincount(dense.knot, (after - before) * (dense.linear - dense.precision @ after))
    assert np.std(after - before) > 0.05
    np.testing.assert_allclose(slopes, 0, atol=1e-4)


def test_platforms_and_the_basin_centre_on_their_joint_mean():
    chain = ready(Terms())
    state, dense, real = chain.state, Dense(chain), chain.state.strip.real
    offsets, now, x = state.offsets, state.scalars, dense.vector(chain.state)
    platform_day, named = state.strip.platform_day[real], platform_of(offsets.platform_days) > 0
    columns = [
        chain.rows.month[real, None] == np.arange(MONTHS),
        platform_of(platform_day)[:, None] == np.arange(4),
        platform_day[:, None] == offsets.platform_days[named],
    ]
    design, knots = np.hstack(columns).astype(float), len(state.nodes)
    rising = np.zeros((x.size, MONTHS))
    rising[6 * knots : (6 + MONTHS) * knots] = np.tile(np.eye(MONTHS), (knots, 1))
    variances = [now.platform_variance] * 4 + [now.daily_variance] * named.sum()
    precision = block_diag(rising.T @ dense.prior @ rising, np.diag(1 / np.array(variances)))
    linear = design.T @ (dense.weight * (chain.rows.value[real] - dense.design @ x))
    linear[:MONTHS] -= rising.T @ dense.prior @ x
    mean = np.linalg.solve(precision + design.T @ (dense.weight[:, None] * design), linear)
    daily = offsets.daily[named]
    rise = offsets.update(now, chain._anomaly.basin_prior(now), 0.0, NoNoise(), np.uint64(1))
    np.testing.assert_allclose(np.r_[rise, offsets.platform], mean[: MONTHS + 4], atol=1e-4)
    assert np.all(offsets.daily[named] != daily)


def test_the_priors_quadratic_forms_and_determinant():
    chain = ready(Terms())
    state, now = chain.state, chain.state.scalars
    sums = state.fine.total(gibbs.fill_roughness, gibbs.roughness_shape(True), chain.ridge)
    coefficients, anomalies = state.nodes[:, :6], state.nodes[:, 6 + MONTHS :]
    expected = np.diag(coefficients.T @ plain.structure(state, chain.ridge) @ coefficients)
    np.testing.assert_allclose(sums[:6], expected)
    structure = plain.structure(state, now.decay)
    squares = np.sum(anomalies * (structure @ anomalies @ time_precision(now.persistence)))
    found = anomaly._squares(sums[6:].reshape(2, 3), now.persistence, np.log(now.decay))
    assert found == pytest.approx(squares)
    series = anomaly.log_determinant_series(state.laplacian, state.mass, (1e-4, 4), state.team)
    found = Chebyshev(series, np.log([1e-4, 4]))(np.log(now.decay))
    assert found == pytest.approx(np.linalg.slogdet(structure)[1], abs=1e-6)


@pytest.mark.parametrize("width", [1, 7, 8, 19])
def test_band_factorisation(width):
    rng, size = np.random.default_rng(width), 20
    root = np.triu(np.tril(rng.normal(size=(size, size))), -width) + 5 * np.eye(size)
    matrix, linear, band = root @ root.T, rng.normal(size=size), banded.new_band(size, width)
    for k in range(width + 1):
        band[: size - k, k] = np.diag(matrix, -k)
    mean, found = np.linalg.solve(matrix, linear), linear.copy()
    integral = (linear @ mean - np.linalg.slogdet(matrix)[1]) / 2
    assert banded.factorise(band, found) == pytest.approx(integral)
    banded.solve_transposed(band, found)
    np.testing.assert_allclose(found, mean)
