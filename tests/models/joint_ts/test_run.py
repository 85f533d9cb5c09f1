import calendar
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.models.joint_ts.design import Sites
from dpcmpi.models.joint_ts.predict import Posterior
from dpcmpi.models.joint_ts.validation import uneven_coverage
from dpcmpi.results.arrays import load_arrays
from tests.models.joint_ts.conftest import FIXED, SMALL, floats
from tests.models.runs import assert_follows_cf, interrupted_then_resumed


def test_recovers_the_noise_and_the_quadratic(run):
    parameters = run.summary["parameters"]
    truth = {
        "sigma_temperature": 0.5,
        "sigma_salinity": 0.1,
        "salinity[temperature]": -0.2,
        "salinity[temperature_squared]": 0.01,
    }
    for name, value in truth.items():
        assert abs(parameters[name]["mean"] - value) < 3.5 * parameters[name]["sd"]


def test_a_noisy_corner_is_named(run):
    data, posterior = floats(1500, seed=1), Posterior.load(run.folder)
    assert uneven_coverage(posterior, Sites.of(data)) == []
    corner = (data["lon"] < -37.5) & (data["lat"] > 37.5)
    data["salinity"] += corner * np.random.default_rng(0).normal(0, 0.3, len(data))
    (warning,) = uneven_coverage(posterior, Sites.of(data))
    assert re.match(r"Around longitude -38\.\d, latitude 38\.\d.* of salinity cover only", warning)


def test_intervals_cover_new_data_with_and_without_temperature(run):
    test = floats(1500, seed=1)
    known = run.score(test, variable="salinity")
    blind = run.score(test.drop(columns="temperature"), variable="salinity")
    for scores in (run.score(test), known, blind):
        assert 0.92 < scores["coverage95"] < 0.98
    assert known["rmse"] < 0.85 * blind["rmse"]


def test_salinity_alone_matches_brute_force_composition(run):
    posterior, random = Posterior.load(run.folder), np.random.default_rng(0)
    posterior.sigmas[:, 0] = 6.0  # so that the distribution is plainly skewed
    site = Sites.of(floats(1))._replace(temperature=np.array([np.nan]))
    shape = 400, len(posterior.sigmas)
    temperature = random.normal(posterior.means(0, site), 6.0, shape)
    (linear, square), base = posterior.quadratic, site._replace(temperature=np.zeros(1))
    mean = posterior.means(1, base) + linear * temperature + square * temperature**2
    values = random.normal(mean, posterior.sigmas[:, 1])
    expected = [values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])]
    np.testing.assert_allclose(np.ravel(posterior.at(site, 1)), expected, atol=0.04 * values.std())


@pytest.mark.parametrize("variable", ["temperature", "salinity"])
def test_daily_maps_equal_latent_predictions(run, variable):
    maps = run.atlas[[variable, f"{variable}_sd"]].sel(time=["2004-02-29"], lon=slice(-40, -30))
    table = maps.to_dataframe().reset_index()
    predicted = run.predict(table[["lon", "lat", "time"]], variable=variable, latent=True)
    np.testing.assert_allclose(table[variable], predicted["mean"], atol=1e-3)
    np.testing.assert_allclose(table[f"{variable}_sd"], predicted["sd"], rtol=0.03)


def test_annual_maps_equal_the_mean_of_every_day_in_every_draw(run):
    posterior, point = Posterior.load(run.folder), run.atlas.sel(lon=-35, lat=35, year=2004)
    days = pd.DataFrame({"lon": -35.0, "lat": 35.0, "time": pd.date_range("2004", "2004-12-31")})
    sites = Sites.of(days.assign(temperature=0.0))
    (linear, square), (first, second, _) = posterior.quadratic, posterior.sigmas.T**2
    heat = posterior.means(0, sites)
    salt = posterior.means(1, sites) + linear * heat + square * (heat**2 + first)
    salt_noise = second + first * (linear + 2 * square * heat) ** 2 + 2 * (square * first) ** 2
    assert point["days_in_mean"] == 366
    for name, daily, noise in (("temperature", heat, first), ("salinity", salt, salt_noise)):
        annual = daily.mean(axis=0)
        found = [point[f"annual_{name}{part}"] for part in ("", "_sd", "_predictive_sd")]
        expected = [annual.mean(), annual.std(), np.sqrt(annual.var() + noise.mean() / 366)]
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_atlas_masks_land_and_follows_cf(run):
    assert run.atlas["annual_salinity"].sel(lon=-5, lat=31).isnull().all()
    assert run.atlas["temperature_sd"].sel(lon=-35, lat=31).notnull().all()
    assert_follows_cf(run)


def test_holdout_intervals_are_stored_as_scored(run):
    arrays, scores = load_arrays(run.folder / "model.h5"), run.summary["validation"]["salinity"]
    lower, value, upper = (arrays[f"holdout_salinity{end}"] for end in ("_lower", "", "_upper"))
    assert scores["n"] == value.size == run.summary["n_used"] // 5
    assert scores["coverage95"] == np.mean((lower <= value) & (value <= upper))


def test_points_outside_the_region_or_undated_stay_empty(run):
    times = pd.to_datetime(["2005-03-01", "2004-03-01", None, "2004-03-01"])
    points = pd.DataFrame({"lon": [325.0, 60.0, -35.0, np.nan], "lat": 35.0, "time": times})
    assert run.predict(points)["mean"].notna().tolist() == [True, False, False, False]


def test_the_date_line_and_unobserved_months(tmp_path):
    data, settings = floats(300, west=175, days=150), FIXED | {"draws": 30, "holdout": 0}
    run = dpcmpi.joint_ts(data, tmp_path, period=(2004, 2004), map_every=30, **settings)
    assert run.score(floats(200, 1, west=-185, days=150))["rmse"] < 0.7
    assert run.atlas["annual_temperature_sd"].max() < 2
    assert any(calendar.month_name[8] in warning for warning in run.summary["warnings"])


def test_a_single_mooring_finishes(tmp_path):
    data = floats(200).assign(lon=-35.0, lat=35.0)
    run = dpcmpi.joint_ts(data, tmp_path, layer="surface", draws=20, holdout=0, **SMALL)
    assert "temperature[latitude]" not in run.summary["parameters"]
    assert run.score(data)["rmse"] < data["temperature"].std()


def test_a_resumed_run_keeps_the_search_and_repeats_the_draws(tmp_path, monkeypatch):
    data, settings = floats(150), SMALL | {"draws": 20, "warmup": 5, "map_every": 100}
    whole = dpcmpi.joint_ts(data, tmp_path / "whole", **settings)
    resumed = interrupted_then_resumed("joint-ts", data, tmp_path / "cut", settings, monkeypatch)
    assert resumed.posterior.equals(whole.posterior)
    xr.testing.assert_equal(resumed.atlas, whole.atlas)
    assert len(whole.summary["search"]) > 20
    assert resumed.summary["search"] == whole.summary["search"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (10, {}, "needs 20 rows"),
        (100, {"holdout": 80}, "more than half"),
        (100, {"decay": (1, 0, 1, 1)}, "--decay takes positive"),
        (100, {"knots": (30, 30, 12)}, "10,800 latent values"),
        (100, {"map_every": 1, "resolution": 0.01}, "--map-every 1 makes"),
    ],
)
def test_bad_input_is_named(tmp_path, rows, options, message):
    with pytest.raises(dpcmpi.InputError, match=message):
        dpcmpi.joint_ts(floats(rows), tmp_path, **options)
