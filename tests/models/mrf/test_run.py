import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.geo.region import Region
from dpcmpi.models.mrf import maps
from dpcmpi.models.mrf.bins import Bins, Readings, decimal_year, default_shape
from dpcmpi.models.mrf.local_regression import Loess
from dpcmpi.models.mrf.options import MrfOptions
from dpcmpi.models.mrf.problem import Problem
from dpcmpi.results.arrays import load_arrays
from tests.models.mrf.conftest import SMALL, stations, truth
from tests.models.runs import assert_follows_cf, interrupted_then_resumed


def test_finds_a_known_change(run):
    contrast = run.summary["contrast"]
    assert abs(contrast["mean"] - 0.5) < 3 * contrast["sd"] < 0.25
    assert contrast["prob_positive"] == 1
    assert not run.summary["period_levels"]
    assert contrast["periods"] == [[1970, 1972], [1980, 1982]]
    assert run.posterior["posterior"]["contrast"].mean() == pytest.approx(contrast["mean"])
    assert run.atlas["change_prob_positive"].min() > 0.9


def test_maps_and_predictions_are_calibrated(run):
    atlas = run.atlas
    exact = truth(atlas.lon + 50, atlas.lat, atlas.time.dt.year)
    assert ((atlas["field_lower"] < exact) & (exact < atlas["field_upper"])).mean() > 0.88
    assert 0.92 < run.score(stations(1500, seed=1))["coverage95"] < 0.98
    assert atlas["n_observations"].sum() == run.summary["n_used"]
    assert_follows_cf(run)


def test_series_are_averages_of_the_maps(run):
    field = run.atlas["field"]
    np.testing.assert_allclose(run.atlas["transect"], field.sel(lat=25).mean("lon"), atol=0.01)
    box = (2 * field.sel(lat=21, lon=-48) + field.sel(lat=21, lon=-44)) / 3
    np.testing.assert_allclose(run.atlas["box"], box, atol=0.01)
    np.testing.assert_allclose(run.atlas["climatology"], field.mean("time"), atol=1e-5)


def test_precision_weighting_favours_the_better_known_period():
    draws = np.array([[[9.0, 18.0]], [[11.0, 22.0]]])
    assert maps.precision_weighted(draws).mean() == pytest.approx((10 + 20 / 4) / (1 + 1 / 4))


def test_a_latent_prediction_is_its_bins_map_value(run):
    times = pd.to_datetime(["1973-12-31", "1990-01-01", "1973-01-01", None])
    points = pd.DataFrame({"lon": [311.0, -49, -70, -49], "lat": 20.1, "time": times})
    predicted, site = run.predict(points, latent=True), run.atlas.isel(time=1, lat=0, lon=0)
    expected = [site[f"field{part}"] for part in ("", "_sd", "_lower", "_upper")]
    np.testing.assert_allclose(
        predicted.loc[0, ["mean", "sd", "lower", "upper"]].tolist(), expected, 1e-6
    )
    assert predicted["mean"][1:].isna().all()


def test_sensitivity_and_local_regression_agree_with_the_fit(run):
    table, arrays = run.summary["sensitivity"], load_arrays(run.folder / "model.h5")
    assert len({str([row[key] for key in ("bins", "nu", "period_levels")]) for row in table}) == 5
    for index, row in enumerate(table):
        assert row["contrast"]["mean"] == pytest.approx(0.5, abs=0.2)
        assert arrays[f"sensitivity_{index}_field"].shape == tuple(row["bins"])
    linear = run.summary["local_regression"]["linear"]
    assert linear["contrast"]["mean"] == pytest.approx(0.5, abs=0.2)
    assert linear["residual_sd"] == pytest.approx(0.22, abs=0.04)


@pytest.mark.parametrize("degree", [1, 2])
def test_loess_is_exact_for_its_own_degree(degree):
    inputs, target = np.random.default_rng(0).normal(size=(3, 200)), np.array([0.3, -0.5, 1.0])
    slope = np.array([1.0, -2.0, 0.5])
    weights = Loess(inputs, degree, 0.5).weights(target)
    assert weights @ (1 + slope @ inputs) ** degree == pytest.approx((1 + slope @ target) ** degree)
    assert np.count_nonzero(weights) == 100


def test_residuals_grow_with_distance_when_bins_are_too_coarse(tmp_path):
    data = stations(800).eval("temperature = temperature + 0.3 * lon")
    run = dpcmpi.mrf(data, tmp_path, bins=(2, 2, 1), draws=20, warmup=20, chains=1)
    sizes = run.summary["residuals"]["median_absolute"]
    assert sizes[-1] > 2 * sizes[0]


@pytest.mark.parametrize("levels", [None, True])
def test_a_tiny_time_nu_hides_a_small_shared_change_without_period_levels(tmp_path, levels):
    data = stations(600).eval("temperature = temperature - 0.4 * (time.dt.year >= 1976)")
    settings = SMALL | {"nu": (0.01, 0.01, 1e-8), "draws": 50, "contrast": (1970, 1981)}
    summary = dpcmpi.mrf(data, tmp_path, period_levels=levels, **settings).summary
    assert (summary["contrast"]["mean"] > 0.03) == summary["period_levels"] == bool(levels)
    (warning,) = (each for each in summary["warnings"] if "ties the periods" in each)
    assert "Leave out --nu" in warning
    assert ("freezes the field" in warning) == ("add --period-levels" in warning) == (not levels)


def test_land_bins_are_left_out_and_a_seasonal_cycle_is_flagged(tmp_path):
    data = stations(400, west=-38)
    data["temperature"] += np.cos(2 * np.pi * decimal_year(data["time"]))
    settings = SMALL | {"bins": (2, 10, 2), "draws": 10, "resolution": 1}
    run = dpcmpi.mrf(data, tmp_path, region=(-40, 0, 20, 28), **settings)
    assert run.summary["sea_bins"] == 13
    assert run.atlas["field"].sel(lon=slice(-12, 0), lat=slice(20, 27)).isnull().all()
    assert run.atlas["field"].sel(lon=slice(-40, -20)).notnull().all()
    assert any("seasonal cycle" in warning for warning in run.summary["warnings"])


def test_either_spelling_of_the_date_line_bins_alike():
    east, west = (Readings.of(stations(300, west=start), "temperature") for start in (170, -190))
    first, second = (Problem.of(MrfOptions(box=(175, -175, 20, 28)), p) for p in (east, west))
    assert first.bins.region == Region(170, 190, 20, 28)
    np.testing.assert_array_equal(first.site, second.site)
    box = first.sampler.questions.averages["box"]
    assert box @ first.bins.places()[0] == pytest.approx(180)


def test_periods_break_at_new_year():
    bins = Bins(Region(0, 1, 0, 1), (1946, 1985), 20, np.ones((1, 1), bool))
    times = np.array(["1946-01-01", "1957-12-31T23:59", "1958-01-01", "1986-01-01"], "M8[s]")
    assert bins.site(np.zeros(4), np.ones(4), decimal_year(times)).tolist() == [0, 5, 6, -1]


def test_defaults_follow_the_data_and_its_units():
    assert default_shape(Region(-80, -10, 20, 30), (1946, 1985), 6000) == (5, 30, 20)
    assert default_shape(Region(0, 9, 0, 9), (1910, 1998), 6000)[2] == 20
    assert default_shape(Region(0, 1, 0, 1), (2003, 2003), 10) == (2, 2, 12)
    points = Readings.of(stations(900), "temperature")
    nu = Problem.of(MrfOptions(), points).nu
    scaled = Problem.of(MrfOptions(), points._replace(value=10 * points.value + 273)).nu
    np.testing.assert_allclose(scaled, np.multiply(nu, 100))


def test_a_resumed_run_repeats_the_draws(tmp_path, monkeypatch):
    data, settings = stations(300), {"chains": 2, "draws": 20, "warmup": 5}
    whole = dpcmpi.mrf(data, tmp_path / "whole", **settings)
    resumed = interrupted_then_resumed("mrf", data, tmp_path / "cut", settings, monkeypatch)
    assert resumed.posterior.equals(whole.posterior)
    xr.testing.assert_equal(resumed.atlas, whole.atlas)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transect": 50}, "outside the latitudes 20 to 28"),
        ({"box": (0, 10, 20, 28)}, "overlaps no sea bin"),
        ({"contrast": (1957, 1981)}, "outside the years 1970 to 1981"),
        ({"contrast": (1970, 1971), "bins": (2, 2, 2)}, "both years fall in one period"),
        ({"bins": (100, 100, 100)}, "use fewer --bins"),
        ({"bins": (0, 5, 5)}, "--bins takes positive"),
        ({"nu": (1, 1, 0)}, "--nu takes positive"),
    ],
)
def test_bad_input_is_named(tmp_path, options, message):
    with pytest.raises(dpcmpi.InputError, match=message):
        dpcmpi.mrf(stations(60), tmp_path, **options)
