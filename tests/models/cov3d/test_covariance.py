"""The covariance, the likelihood and cokriging, against their definitions."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

from dpcmpi.geo.distance import EARTH_RADIUS_KM, chord_km
from dpcmpi.models.cov3d.cokriging import Cokriging
from dpcmpi.models.cov3d.empirical import Smoother, smoothed_covariance
from dpcmpi.models.cov3d.levels import Levels
from dpcmpi.models.cov3d.likelihood import Likelihood, exact_blocks, vecchia_blocks
from dpcmpi.models.cov3d.model import AMPLITUDE, EAST, NORTH, SPLINE, spline_basis
from dpcmpi.parallel.communicator import Communicator
from tests.models.cov3d.profiles import FAMILIES, PAIR, design_of, layout, matrix_of, perturbed


def matern(order, model, one, other):
    """Of unit variance, between two points (lon, lat, pressure)."""
    r = np.hypot(*([chord_km(*one[:2], *other[:2]), one[2] - other[2]] / model.ranges))
    return r**order * kv(order, r) / (2 ** (order - 1) * gamma(order)) if r else 1.0


@pytest.mark.parametrize("smoothness", [1.0, 1.5, 0.7])
@pytest.mark.parametrize("family", ["B3", "B4"])
def test_operators_match_finite_differences_of_the_matern(family, smoothness):
    model, levels = perturbed(family, 3, smoothness, plain_term=True), Levels.of(layout(3, 2), PAIR)
    levels = levels._replace(lon=levels.lon / 8, lat=levels.lat / 8 + 45)
    levels = levels._replace(pressure=levels.pressure / 8)
    model.parameters[:2] = 0  # ranges that keep the covariances of order one
    points, found, step = np.column_stack(levels[:3]), matrix_of(model, levels), 1e-4
    degrees = np.degrees(model.ranges[0] / EARTH_RADIUS_KM)

    def direction(site):
        row = model.coefficients[site % 2]
        vertical = spline_basis(model.knots, points[site // 2, 2:])[0] @ row[SPLINE:]
        return np.array([row[EAST] * degrees, row[NORTH] * degrees, vertical * model.ranges[1]])

    for a, b in product(range(12), repeat=2):
        if a // 2 == b // 2:
            continue
        one, other, order = points[a // 2], points[b // 2], smoothness + 1
        corners = [
            i
            * j
            * matern(order, model, one + i * step * direction(a), other + j * step * direction(b))
            for i, j in product((1, -1), repeat=2)
        ]
        # A derivative of the unit Matérn has the variance 1 / (2 smoothness).
        expected = 2 * smoothness * sum(corners) / (4 * step**2)
        plain = model.coefficients[[a % 2, b % 2], AMPLITUDE].prod()
        expected += plain * matern(order, model, one, other)
        expected *= 1 if a % 2 == b % 2 else model.kernel.correlation
        assert found[a, b] == pytest.approx(expected, abs=2e-6)
    assert np.abs(found[:4, 4:]).max() > 0.1


def test_b1_is_the_parsimonious_matern():
    model, levels = perturbed("B1", 0), Levels.of(layout(4, 3), PAIR)
    points, sds = np.column_stack(levels[:3]), model.coefficients[:, AMPLITUDE]
    spatial = [[matern(1, model, one, other) for one in points] for other in points]
    linked = np.outer(sds, sds) * np.where(np.eye(2), 1, model.kernel.correlation)
    assert np.allclose(matrix_of(model, levels), np.kron(spatial, linked), rtol=0, atol=1e-9)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    family=st.sampled_from(FAMILIES),
    seed=st.integers(0, 10_000),
    smoothness=st.sampled_from([0.5, 1.0, 2.5]),
    plain_term=st.booleans(),
    spread=st.sampled_from([0.01, 1, 20]),
    km=st.sampled_from([10, 300, 20_000]),
    lat=st.floats(-90, 90),
)
def test_every_family_is_positive_definite(family, seed, smoothness, plain_term, spread, km, lat):
    levels = Levels.of(layout(8, 5, seed), PAIR)
    lats = np.clip(lat + 2 * spread * (levels.lat - 32), -90, 90)
    levels = levels._replace(lon=180 + 4 * spread * (levels.lon + 37), lat=lats)
    model = perturbed(family, seed, smoothness, plain_term=plain_term).with_range(km)
    values = np.linalg.eigvalsh(matrix_of(model, levels))
    assert values[0] > -1e-9 * values[-1]
    if km == 10 and spread == 1 and abs(lat) < 80 and smoothness <= 1:
        assert values[0] > 0


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihoods_and_their_gradients(family):
    model, levels = (
        perturbed(family, 1, nugget=True, plain_term=True),
        Levels.of(layout(5, 6), PAIR),
    )
    design, point = design_of(model, levels), model.parameters[model.free]
    exact, complete, sparse = (
        Likelihood(model, design, levels, blocks, Communicator())
        for blocks in (
            exact_blocks(levels),
            vecchia_blocks(levels, 100),
            vecchia_blocks(levels, 10),
        )
    )
    expected = multivariate_normal(cov=matrix_of(model, levels)).logpdf(levels.values.ravel())
    assert [exact(point)[0], complete(point)[0]] == pytest.approx([expected] * 2, rel=1e-9)
    for each in exact, sparse:
        steps = 1e-6 * np.eye(point.size)
        slopes = [(each(point + step)[0] - each(point - step)[0]) / 2e-6 for step in steps]
        assert np.allclose(each(point)[1].sum(axis=0), slopes, rtol=1e-5, atol=1e-5)


def test_vecchia_blocks_cover_each_level_once_and_look_only_backwards():
    levels, seen = Levels.of(layout(12, 70).sample(frac=1, random_state=0), PAIR), set()
    for rows, count in vecchia_blocks(levels, 40):
        assert count <= 40
        assert len(set(rows)) == rows.size
        assert set(rows[:count]) <= seen
        assert not set(rows[count:]) & seen
        seen |= set(rows[count:])
    assert len(seen) == levels.size


def test_refining_knots_keeps_the_covariance():
    model, levels = perturbed("B4", 2), Levels.of(layout(3, 20), PAIR)
    assert model.refined().knots.tolist() == [0, 150, 300, 650, 1000]
    assert np.allclose(matrix_of(model.refined(), levels), matrix_of(model, levels))


@pytest.mark.parametrize("exact", [True, False])
def test_cokriging_is_the_gaussian_conditional(exact):
    model, levels = perturbed("B4", 4, nugget=True), Levels.of(layout(6, 5), PAIR)
    target = levels.take(slice(25, 30))
    target = target._replace(values=target.values * [np.nan, 1])
    mean, variance, noise = Cokriging(model, levels.take(slice(25)), None, exact).predict(target)
    matrix, wanted = matrix_of(model, levels), np.arange(50, 60, 2)
    known = np.setdiff1d(np.arange(60), wanted)
    gain = np.linalg.solve(matrix[np.ix_(known, known)], matrix[np.ix_(known, wanted)])
    left = matrix[wanted, wanted] - np.sum(gain * matrix[np.ix_(known, wanted)], axis=0)
    tolerance = 1e-9 if exact else 0.01
    assert np.allclose(mean[:, 0], levels.values.ravel()[known] @ gain, atol=tolerance)
    assert np.allclose((variance + noise)[:, 0], left, atol=tolerance)


def test_empirical_moments_follow_equations_10_and_16():
    levels = Levels.of(layout(20, 15), PAIR)
    target, (first, second) = levels.take(slice(7, 8)), levels.values.T
    km = chord_km(levels.lon, levels.lat, target.lon, target.lat)
    weights = np.exp(-((km / 300) ** 2) - ((levels.pressure - target.pressure) / 150) ** 2)
    one, other, cross = np.average([first**2, second**2, first * second], 1, weights)
    expected = np.array([[one, cross], [cross, other]])
    assert np.allclose(smoothed_covariance(levels, target, (300, 150)), expected)
    assert np.allclose(matrix_of(perturbed("B2", 0), levels)[14:16, 14:16], expected, atol=0.005)
    moments = Smoother(levels, (300, 150)).at(target)[0]
    assert np.allclose(moments, [one, other, cross / np.sqrt(one * other)], atol=0.005)
