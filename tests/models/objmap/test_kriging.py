"""The estimators against other libraries, and against each other."""

import numpy as np
import pytest

from dpcmpi.models.objmap.covariance import EXPONENTIAL, add_shape
from dpcmpi.models.objmap.functions import tangents
from dpcmpi.models.objmap.kriging import JITTERED, UNRESOLVED
from dpcmpi.models.objmap.points import Points
from tests.models.objmap.fields import GIVEN, estimated, gaussian_field, scatter, trained

DATA, TARGETS = scatter(80), scatter(12, seed=1)


def km(frame):
    return Points.of(frame, static=True).km()


def by_gstools(method, family, data, targets, centre):
    gstools = pytest.importorskip("gstools")
    shared = {"dim": 3, "var": 2.0, "len_scale": 250.0}
    model = {
        "exponential": gstools.Exponential(**shared),
        "gaussian": gstools.Gaussian(rescale=1, **shared),
        "matern": gstools.Matern(nu=1.5, rescale=2**0.5, **shared),
    }[family]
    axes = tangents(centre) / 1000
    slopes = [lambda *x, axis=axis: axis @ np.array(x) for axis in axes] * (method == "le-traon")
    values, settings = data["temperature"].to_numpy(), {"cond_err": 0.3, "pseudo_inv": False}
    unbiased = method != "gauss-markov"
    kriging = gstools.Krige(
        model, km(data).T, values, slopes or None, unbiased=unbiased, **settings
    )
    return np.array(kriging(km(targets).T))


@pytest.mark.parametrize("family", ["exponential", "gaussian", "matern"])
@pytest.mark.parametrize("method", ["gauss-markov", "unbiased", "le-traon"])
def test_kriging_agrees_with_gstools(method, family):
    options = {"method": method, "covariance": family, "mean": "zero", **GIVEN}
    ours = estimated(trained(DATA, **options), TARGETS)
    theirs = by_gstools(method, family, DATA, TARGETS, km(DATA).mean(axis=0))
    assert np.abs(ours[:2] - theirs).max() < 1e-8

    moving = np.array(estimated(trained(DATA, neighbours=20, **options), TARGETS)[:2])
    for row, target in enumerate(km(TARGETS)[:3]):
        near = np.argsort(np.linalg.norm(km(DATA) - target, axis=1))[:20]
        theirs = by_gstools(method, family, DATA.iloc[near], TARGETS[row : row + 1], target)
        assert np.abs(moving[:, row] - theirs[:, 0]).max() < 1e-8


def test_moving_window_agrees_with_pykrige():
    pykrige = pytest.importorskip("pykrige")
    variogram = {"psill": 2.0, "range": 750.0, "nugget": 0.3}
    kriging = pykrige.OrdinaryKriging3D(*km(DATA).T, DATA["temperature"], "exponential", variogram)
    ours = estimated(trained(DATA, method="unbiased", **GIVEN), TARGETS)
    mean, variance = kriging.execute("points", *km(TARGETS).T)
    assert np.abs([ours.mean - mean, ours.variance + ours.noise - variance]).max() < 1e-8

    kriging = pykrige.OrdinaryKriging3D(*km(DATA).T, DATA["temperature"], "exponential", variogram)
    mean, variance = kriging.execute("points", *km(TARGETS).T, backend="loop", n_closest_points=15)
    ours = estimated(trained(DATA, method="unbiased", neighbours=15, **GIVEN), TARGETS)
    assert np.abs([ours.mean - mean, ours.variance + ours.noise - variance]).max() < 1e-8


@pytest.mark.parametrize("neighbours", [None, 20])
def test_le_traon_with_a_constant_is_the_unbiased_map(neighbours):
    options = {"neighbours": neighbours, **GIVEN}
    general = estimated(trained(DATA, method="le-traon", degree=0, **options), TARGETS)
    assert np.allclose(general, estimated(trained(DATA, method="unbiased", **options), TARGETS))


def test_le_traon_without_fluctuations_is_the_function_fit():
    options = {"degree": 2, "noise_variance": 0.3, "length": 250.0}
    general = estimated(trained(DATA, method="le-traon", signal_variance=1e-12, **options), TARGETS)
    special = estimated(trained(DATA, method="function-fit", signal_variance=0, **options), TARGETS)
    assert np.allclose(general[:2], special[:2], rtol=0, atol=1e-8)


def test_le_traon_is_a_function_fit_plus_a_map_of_what_it_leaves():
    fit = trained(DATA, method="function-fit", degree=1, **GIVEN)
    left = DATA.assign(temperature=DATA["temperature"] - estimated(fit, DATA).mean)
    parts = (
        estimated(fit, TARGETS).mean + estimated(trained(left, mean="zero", **GIVEN), TARGETS).mean
    )
    whole = estimated(trained(DATA, method="le-traon", **GIVEN), TARGETS).mean
    assert np.allclose(whole, parts, rtol=0, atol=1e-8)


def test_function_fit_from_neighbourhoods_is_close_to_the_exact_one():
    data = scatter(400)
    data["temperature"] = 0.3**0.5 * data["temperature"] + gaussian_field(data, 1)
    exact, sparse = (
        estimated(trained(data, method="function-fit", neighbours=count, **GIVEN), TARGETS)
        for count in (400, 24)
    )
    assert np.mean((sparse.mean - exact.mean) ** 2 / exact.variance) < 0.01
    assert np.allclose(sparse.variance, exact.variance, rtol=0.1)


def test_roemmich_gilson_has_their_covariance_and_keeps_months_apart():
    one = scatter(1).assign(temperature=1.0)
    options = {"signal_variance": 1.0, "noise_variance": 0.15, "mean": "zero", "static": False}
    analysis = trained(one, method="roemmich-gilson", **options)
    gap = np.linalg.norm(km(TARGETS) - km(one), axis=1)
    expected = (0.77 * np.exp(-((gap / 140) ** 2)) + 0.23 * np.exp(-gap / 1111)) / 1.15
    for day, share in ("2001-01-31", 1), ("2001-02-01", 0):
        found = estimated(analysis, TARGETS.assign(time=np.datetime64(day, "s"))).mean
        assert np.allclose(found, share * expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("neighbours", [None, 20])
def test_repeated_positions_without_noise_give_their_mean_and_are_reported(neighbours):
    data = DATA.copy()
    data.loc[1, ["lon", "lat"]] = data.loc[0, ["lon", "lat"]]
    analysis = trained(data, neighbours=neighbours, **GIVEN | {"noise_variance": 0})
    assert estimated(analysis, data[:1]).mean == pytest.approx(data["temperature"][:2].mean())
    assert analysis.remedies[JITTERED] == 1


@pytest.mark.parametrize("neighbours", [None, 20])
def test_slopes_that_a_mooring_cannot_fix_are_left_out_and_reported(neighbours):
    mooring = DATA.assign(lon=-40.0, lat=30.0)
    analysis = trained(mooring, method="le-traon", neighbours=neighbours, **GIVEN)
    assert np.abs(estimated(analysis, TARGETS).mean - 15).max() < 1
    assert analysis.remedies[UNRESOLVED] == len(TARGETS)


def test_a_stated_error_lowers_an_observations_weight():
    one = scatter(1).assign(temperature=1.0, error=2.0)
    assert estimated(trained(one, mean="zero", **GIVEN), one).mean == pytest.approx(2 / 6.3)


def test_the_vectorised_exponential_is_right_to_rounding():
    distances, found = np.linspace(0, 190, 5001), np.zeros(5001)
    add_shape(EXPONENTIAL, 1.0, distances**2, found)
    assert np.allclose(found, np.exp(-distances), rtol=1e-13, atol=0)
