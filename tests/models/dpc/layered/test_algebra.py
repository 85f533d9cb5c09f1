"""The passes, the solver and the draws, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.layered.algebra import entries, solver
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.tall import in_lanes
from dpcmpi.models.dpc.layered.algebra.variances import Amplitudes
from dpcmpi.models.dpc.layered.definition import UNIFORM
from dpcmpi.models.dpc.layered.draws.field import AT_ROWS, Field, variances_anywhere
from dpcmpi.models.dpc.layered.draws.mean import PosteriorMean
from dpcmpi.models.dpc.layered.draws.monthly import MonthlyMeans
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.geometry.sd_fields import STEADY
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.layered.inference import held, moves
from dpcmpi.models.dpc.layered.inference.surrogate import Statistics
from dpcmpi.models.dpc.study.records import Coordinates
from tests.models.dpc.layered.dense import Small, steps


@pytest.fixture(scope="module", params=[(), ("bed", "covariate"), ("depth",)], ids=str)
def small(request):
    small = Small(rows=399 if request.param else 400, kinds=request.param)
    assert 0 < small.training.design.sheets["streamed"].mean() < 1
    assert any(lattice.copies is not None for lattice in small.basis.lattices)
    return small


@pytest.fixture(scope="module")
def sampler(small):
    rng = np.random.default_rng(1)
    sampler = small.sampler(small.simulate(small.prior.mean, rng)[0])
    sampler.start(steps(0, 0))
    for sweep in (1, 2):
        sampler.sweep(steps(0, sweep))
    return sampler


@pytest.fixture
def lanes(small):
    """A theta and a vector for each lane."""
    rng = np.random.default_rng(2)
    theta = np.column_stack([small.draw_theta(rng) for _ in range(LANES)])
    return theta, rng.standard_normal((small.rows, LANES))


def test_each_lane_is_multiplied_by_its_own_covariance(small, sampler, lanes):
    (theta, values), covariance, n = lanes, sampler.posterior.covariance, small.rows
    found = covariance.times(covariance.variances(theta), values, new_vectors(n))
    for k in range(LANES):
        expected = small.covariance(theta[:, k])[:n, :n] @ values[:, k]
        np.testing.assert_allclose(found[:, k], expected, atol=1e-5 * np.abs(expected).max())


def test_the_energy_has_the_gradient_that_it_states(small, sampler, lanes):
    (theta, values), covariance, n = lanes, sampler.posterior.covariance, small.rows
    energy, gradient = covariance.energy(covariance.variances(theta), values)

    def dense(theta):
        return values[:, 0] @ small.covariance(theta)[:n, :n] @ values[:, 0] / 2

    nudges = 1e-5 * np.eye(len(theta))
    slopes = [(dense(theta[:, 0] + each) - dense(theta[:, 0] - each)) / 2e-5 for each in nudges]
    assert energy[0] == pytest.approx(dense(theta[:, 0]), rel=1e-5)
    np.testing.assert_allclose(gradient[:, 0], slopes, rtol=1e-4, atol=1e-4)


def test_the_derivatives_of_a_product_are_those_of_the_covariance(small, sampler, lanes):
    (theta, values), covariance, n = lanes, sampler.posterior.covariance, small.rows
    axes, at = (
        np.random.default_rng(3).normal(size=(len(theta), LANES)),
        covariance.variances(theta),
    )
    (found,) = covariance.derivatives(at, values, axes)
    for k in range(LANES):
        up, down = (small.covariance(theta[:, k] + x * axes[:, k])[:n, :n] for x in (1e-5, -1e-5))
        expected = (up - down) @ values[:, k] / 2e-5
        np.testing.assert_allclose(found[:, k], expected, atol=1e-5 * np.abs(expected).max())


def test_the_preconditioners_entries_are_those_of_the_layers_without_carriers(
    small, sampler, lanes
):
    theta, covariance, small = lanes[0], sampler.posterior.covariance, replace(small, carried=False)
    at, expected = covariance.variances(theta), small.covariance(theta[:, 0])
    steady = small.basis.fields.factor(STEADY, small.records.lon, small.records.lat)
    table = entries.Table.of(
        covariance.design, covariance.rows, at.sd[:, 0] ** 2, at.amplitude[:, 0], steady
    )
    group, column = entries.new_group(table), np.empty(entries.GROUP, np.float32)
    expected[range(small.rows), range(small.rows)] -= at.unresolved[:, 0] + covariance.error
    for first in (0, 200):
        rows = np.arange(first, first + entries.GROUP, dtype=np.int32)
        entries.take_rows(table, rows, group)
        for pivot, row in enumerate(rows):
            entries.fill_column(table, group, pivot, column)
            np.testing.assert_allclose(column, expected[row, rows], atol=1e-4 * expected[row, row])


def test_each_fields_forms_are_the_energys_slope_in_it(small, sampler, lanes):
    """Along a change of that field in the west alone."""
    (theta, values), covariance, n = lanes, sampler.posterior.covariance, small.rows
    fields, at = small.basis.fields, covariance.variances(theta)
    western = np.arange(fields.squares.columns) < fields.squares.columns // 2
    found = list(covariance.local_forms(at, values))
    for field, (lon, lat, forms) in enumerate(found):
        direction = np.zeros(fields.values.shape)
        direction[field] = western
        energies = []
        for step in (0.01, -0.01):
            covariance.take_fields(fields._replace(values=fields.values + step * direction))
            image = covariance.times(covariance.variances(theta), values, new_vectors(n))
            energies.append((image * values).sum(axis=0) / 2)
        covariance.take_fields(fields)
        weights = np.log(fields._replace(values=direction).factor(field, lon, lat))
        scale = np.abs(forms).sum(axis=0)
        slope = (energies[0] - energies[1]) / 0.02
        assert np.all(np.abs(weights @ forms - slope) < 1e-3 * scale + 1e-5 * energies[0])


def test_away_from_the_rows_the_amplitude_of_format_4_stops_at_their_largest(small):
    lattice, fields = SplineLattice.over(small.study.region, 1.4, 4), small.basis.fields
    knots = np.unique(lattice.locate(small.records.lon, small.records.lat).knots)
    basis = replace(
        small.basis, amplitude=lattice, amplitude_knots=knots, fields=fields.flat(fields.squares)
    )
    index, weights = basis.gammas_at(small.records)
    theta = np.zeros(basis.parameters)
    reached = np.bincount(index[:, :9].ravel(), weights[:, :9].ravel())
    theta[small.prior.sds + np.where(reached > 1, reached, np.inf).argmin()] = 5
    lon, lat = (each.ravel() for each in np.mgrid[-84:-76:0.2, 6:12:0.2])
    places = Coordinates.of_places(lon, lat, np.zeros((lon.size, len(small.kinds))))
    theta, amplitudes = in_every_lane(theta), Amplitudes(basis, places)
    largest = Amplitudes(basis, small.records).variances(theta).amplitude.max()
    assert amplitudes.variances(theta).amplitude.max() > 1.2 * largest
    found = variances_anywhere(
        Training.of_one_tile(basis, small.records.coordinates), theta, amplitudes
    )
    assert found.amplitude.max() == pytest.approx(largest)
    np.testing.assert_allclose(
        found.unresolved, (found.amplitude * np.exp(theta[len(basis.layers)])) ** 2
    )


def test_the_solver_is_right_far_from_its_preconditioner(small, sampler, lanes):
    (theta, values), posterior, n = lanes, sampler.posterior, small.rows
    found, _ = posterior.solver.solve(posterior.covariance.variances(theta), values, 1e-12)
    expected = np.linalg.solve(small.covariance(theta[:, 3])[:n, :n], values[:, 3])
    np.testing.assert_allclose(found[:, 3], expected, atol=1e-4 * np.abs(expected).max())


def test_a_solve_that_fails_says_so(sampler, lanes, monkeypatch):
    (theta, values), posterior = lanes, sampler.posterior
    at = posterior.covariance.variances(theta)
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 2)
    with pytest.raises(InputError, match="did not converge in 2 iterations"):
        posterior.solver.solve(at, values, 1e-12)
    values[5, 3] = np.nan
    assert np.flatnonzero(~posterior.solver.attempt(at, values, 1e9)[1].converged) == [3]
    with pytest.raises(InputError, match="broke down"):
        posterior.solver.solve(at, values, 1e9)


def draws_at_the_mode(small, sampler, sweeps):
    """Of the field at the new rows, with theta held; and their exact mean and covariance."""
    theta, n = sampler.pilot.theta, small.rows
    matrix = small.covariance(theta)
    gain = np.linalg.solve(matrix[:n, :n], matrix[:n, n:]).T
    mean = gain @ sampler.posterior.value[:, 0]
    return small.fields_at_the_mode(sampler, sweeps), mean, matrix[n:, n:] - gain @ matrix[:n, n:]


def test_draws_of_the_field_have_the_kriging_mean_and_covariance(small, sampler):
    found, mean, covariance = draws_at_the_mode(small, sampler, 100)
    white = np.linalg.solve(np.linalg.cholesky(covariance), found - mean[:, None])
    error = 1 / np.sqrt(white.shape[1])
    assert np.abs(white.mean(axis=1)).max() < 4 * error
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4 * np.sqrt(2) * error


def test_chains_that_hold_every_sd_draw_from_the_same_law(small, sampler, monkeypatch):
    _, mean, covariance = draws_at_the_mode(small, sampler, 1)
    monkeypatch.setattr(held, "MOST_ROWS", 0)
    still, found = small.sampler(sampler.posterior.observed), []
    still.start(steps(0, 0))
    for sweep in range(1, 101):
        still.sweep(steps(0, sweep))
        found.append(small.field(still))
    assert np.all(sampler.pilot.theta == still.state.theta.T)
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.hstack(found) - mean[:, None])
    error = 1 / np.sqrt(white.shape[1])
    assert np.abs(white.mean(axis=1)).max() < 4 * error
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4 * np.sqrt(2) * error


def test_the_tolerance_adds_under_a_hundredth_to_a_draws_variance(small, sampler, monkeypatch):
    usual, _, covariance = draws_at_the_mode(small, sampler, 4)
    monkeypatch.setattr(moves, "DRAW_TOLERANCE", 1e-12)
    exact = draws_at_the_mode(small, sampler, 4)[0]
    share = ((usual - exact) ** 2).mean(axis=1) / covariance.diagonal()
    assert 0 < share.max() < 0.01


def test_a_monthly_mean_is_the_mean_of_the_field_through_the_month(small, sampler):
    batch = sampler.batch
    two, time = small.new.coordinates.subset(slice(2, 4)), (np.arange(48 * 64) + 0.5) / 64
    places = Coordinates.of_places(two.lon, two.lat, two.axes)
    axes = [each[None] for each in two.axes.T]
    if "covariate" in small.kinds:
        axes[1] = np.random.default_rng(0).random((12, 2), np.float32)
    found = MonthlyMeans(small.training, places, axes).of(batch, np.zeros((12, 1)), 1.0)[0]
    where = two.subset(np.resize([0, 1], 2 * time.size))._replace(time=np.repeat(time, 2))
    for k, each in enumerate(axes):
        where.axes[:, k] = each[time.astype(int) % len(each)].ravel()
    rows = Field(small.training, where, steps=UNIFORM)
    expected = rows.evaluate(*rows.take_up(batch)).reshape(48, 64, 2, LANES).mean(axis=1).T
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_posterior_mean_is_the_average_of_the_kriging_means(small, sampler):
    stored, n = sampler.fields(), small.rows
    assert len({each["theta"].tobytes() for each in stored}) > 1
    field = Field(small.training, small.new.coordinates, steps=AT_ROWS)
    batches = PosteriorMean.of(small.training, stored, sampler.cutter).batches(small.training)
    found = np.hstack([field.evaluate(*field.take_up(batch)) for batch in batches]).mean(axis=1)
    matrices = [small.covariance(each["theta"]) for each in stored]
    values = sampler.posterior.value[:, 0]
    expected = np.mean([x[n:, :n] @ np.linalg.solve(x[:n, :n], values) for x in matrices], axis=0)
    sd = np.sqrt(draws_at_the_mode(small, sampler, 1)[2].diagonal())
    assert (np.abs(found - expected) < 0.05 * sd).all()


def test_the_surrogate_has_the_energy_and_the_gradient_that_it_states(small, sampler):
    (contrasts, data, surrogate, _), n = sampler.proposer, small.rows
    vectors = np.hstack(
        [contrasts.added(np.zeros((n, LANES)), x) for x in in_lanes(np.eye(len(data)))]
    )
    vectors, values, z = vectors[:, : len(data)], sampler.posterior.value, sampler.draw.auxiliary
    statistics = Statistics._make(x[..., 0] for x in (data, *contrasts.products_with(z)))

    def dense(position):
        theta = surrogate.mode.copy()
        theta[surrogate.free] += position
        matrix = small.covariance(theta)[:n, :n]
        gram, t, c = (vectors.T @ x for x in (matrix @ vectors, values[:, 0], matrix @ z[:, 0]))
        forms = t @ np.linalg.solve(gram, t) - c @ np.linalg.solve(gram, c)
        forms += z[:, 0] @ matrix @ z[:, 0] + np.linalg.slogdet(gram)[1]
        return forms / 2 + small.prior.energy(theta)[0]

    position, direction = np.random.default_rng(4).normal(0, 0.3, (2, surrogate.free.size))
    energy, gradient = surrogate.potential(position, statistics)
    slope = (dense(position + 1e-4 * direction) - dense(position - 1e-4 * direction)) / 2e-4
    assert energy == pytest.approx(dense(position), abs=0.02)
    assert gradient @ direction == pytest.approx(slope, abs=0.02)
