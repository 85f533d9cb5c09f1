"""Fitted covariances and error maps, on simulated fields."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dpcmpi.models.objmap.covariance import Covariance
from dpcmpi.models.objmap.neighbourhood import conditional_densities, workspace
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Data, Points
from dpcmpi.numerics.neighbours import earlier_neighbours
from tests.models.objmap.fields import GIVEN, estimated, gaussian_field, scatter, trained


def noisy(frame, truth, seed):
    noise = np.random.default_rng(1000 + seed).normal(0, 0.3**0.5, len(frame))
    return frame.assign(temperature=truth + noise)


def test_likelihood_is_exact_with_all_neighbours_and_its_gradient_is_right():
    frame, rows, shapes = scatter(25, days=60), np.arange(25), np.arange(3)
    coordinates = Points.of(frame, False).coordinates(ObjmapOptions())
    data = Data(coordinates, frame["temperature"].to_numpy() - 15, np.linspace(0, 0.1, 25))
    near, work = earlier_neighbours(coordinates, rows, 24), workspace(24, 2)
    values = np.array([0.3, 1, 400, 400, 20, 0.5, 700, 700, 50, 0.7, 300, 300, 30])

    def total(values):
        return conditional_densities(data, rows, near, shapes, values, work).sum(axis=0)

    matrix = Covariance(shapes, values).between(coordinates, coordinates)
    exact = multivariate_normal(cov=matrix + np.diag(0.3 + data.errors)).logpdf(data.values)
    assert total(values)[0] == pytest.approx(exact, abs=1e-9)
    steps = np.exp(1e-5 * np.eye(values.size))
    slopes = [(total(values * step)[0] - total(values / step)[0]) / 2e-5 for step in steps]
    assert np.allclose(total(values)[1:], slopes, atol=1e-7)


@pytest.mark.parametrize(("estimator", "factor"), [("likelihood", 1.35), ("binned", 1.8)])
def test_the_covariance_is_recovered(estimator, factor):
    frame = scatter(900, days=100)
    frame = noisy(frame, gaussian_field(frame, 0, time_scale=20), 0)
    found = trained(frame, mean="zero", estimator=estimator, noise_variance=0.3).covariance
    assert found.noise == 0.3
    assert np.abs(np.log(found.components / [2, 250, 250, 20])).max() < np.log(factor)


def calibration(fields, count, trend=0.0, **options):
    """Mean squared standardised errors: of the field, and of new observations."""
    scores = []
    for seed in range(fields):
        frame = scatter(count + 150, seed)
        truth = gaussian_field(frame, seed) + trend * frame["lat"].to_numpy()
        frame = noisy(frame, truth, seed)
        found = estimated(trained(frame[:count], **options), frame[count:])
        latent = (found.mean - truth[count:]) ** 2 / found.variance
        seen = (found.mean - frame["temperature"][count:]) ** 2 / (found.variance + found.noise)
        scores.append([latent.mean(), seen.mean()])
    return np.mean(scores, axis=0)


@pytest.mark.parametrize("neighbours", [None, 12])
@pytest.mark.parametrize(
    ("method", "trend"), [("gauss-markov", 0), ("unbiased", 0), ("le-traon", 1)]
)
def test_error_maps_are_calibrated_with_the_true_covariance(method, trend, neighbours):
    options = {"method": method, "mean": "zero", "neighbours": neighbours, **GIVEN}
    assert calibration(25, 100, trend, **options) == pytest.approx([1, 1], abs=0.1)


def test_function_fit_errors_are_calibrated():
    scores, target = [], scatter(1, 999)
    for seed in range(120):
        frame = scatter(30, seed)
        frame = noisy(frame, 10 + gaussian_field(frame, seed), seed)
        found = estimated(trained(frame, method="function-fit", degree=1, **GIVEN), target)
        scores.append((found.mean - 10) ** 2 / found.variance)
    assert np.mean(scores) == pytest.approx(1, abs=3 * (2 / 120) ** 0.5)


@pytest.mark.long
@pytest.mark.parametrize("method", ["gauss-markov", "local", "barnes", "forest"])
def test_error_maps_are_calibrated_with_nothing_given(method):
    latent, seen = calibration(8, 700, method=method)
    assert seen == pytest.approx(1, abs=0.15)
    assert latent == pytest.approx(1, abs=0.25)


def test_windows_find_a_change_of_variance_and_anisotropy():
    frame = scatter(1200, box=(-60, -20, 20, 36))
    squeezed = frame.assign(lon=frame["lon"] / 4)
    size = np.where(frame["lon"] < -40, 1, 3)
    frame = frame.assign(temperature=size * gaussian_field(squeezed, 0, length=100))
    analysis = trained(frame, method="local", mean="zero", window=300, noise_variance=0.01)
    ends = Points(np.array([-55.0, -25]), np.array([28.0, 28]), np.zeros(2))
    _, variance, east, north, _ = analysis.kriging.values_at(ends.km()).T
    assert variance[1] > 3 * variance[0]
    assert (east > 2 * north).all()


def test_barnes_follows_its_formula():
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(-45.0, -39), np.arange(30.0, 35)))
    data, targets = scatter(30).assign(lon=lon, lat=lat), scatter(40, 1)
    places = Points.of(data, True).km()
    everywhere = np.vstack([places, Points.of(targets, True).km()])
    gaps = np.linalg.norm(everywhere[:, None] - places, axis=2)
    guess = np.full(len(everywhere), data["temperature"].mean())
    for radius in 500, 300:
        weights = np.exp(-4 * (gaps / radius) ** 2) * (gaps <= radius)
        misfits = data["temperature"].to_numpy() - guess[:30]
        guess += weights @ misfits / np.maximum(weights.sum(axis=1), 1e-300)
    found = estimated(trained(data, method="barnes", radius=[500, 300]), targets)
    assert np.allclose(found.mean, guess[30:], rtol=0, atol=1e-10)


def test_stored_trees_answer_as_scikit_learn_does():
    ensemble = pytest.importorskip("sklearn.ensemble")
    from dpcmpi.models.objmap import forest

    features = np.random.default_rng(0).normal(size=(150, 3)).astype(np.float32)
    values = np.sin(features.sum(axis=1, dtype=float))
    settings = {"min_samples_leaf": forest.LEAF_SIZE, "max_features": 0.7, "max_samples": 100}
    theirs = ensemble.RandomForestRegressor(forest.TREES, random_state=0, **settings)
    theirs.fit(features[:100], values[:100])
    ours = forest.Forest.fit(features[:100], values[:100], np.arange(100) < 20)
    assert np.allclose(ours(features[100:])[0], theirs.predict(features[100:]))


def test_the_local_mean_follows_a_front_that_a_polynomial_misses():
    frame = scatter(3000, days=730)
    season = np.cos(2 * np.pi * Points.of(frame, False).days / 365.25)
    frame["temperature"] = 15 + 3 * np.tanh((frame["lat"] - 32) / 1.5) + season
    options = {"mean_neighbours": 200, "time_scale": 30, **GIVEN}
    local, overall = (
        trained(frame, mean=mean, **options).observed.residuals.std()
        for mean in ("local", "polynomial")
    )
    assert local < overall / 5
