"""Whole runs, as a user makes them."""

import typing

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.models.objmap.options import Method
from dpcmpi.results.arrays import load_arrays
from tests.models.objmap.fields import GIVEN, estimated, scatter, trained
from tests.models.runs import assert_follows_cf


def seasons(count, seed=0):
    frame = scatter(count, seed, days=730, box=(-20, -5, 30, 42))
    turn = 2 * np.pi * frame["time"].dt.day_of_year / 365.25
    pattern = 3 * np.cos(turn) - frame["lat"] / 2 + np.sin(frame["lon"] / 2)
    return frame.assign(temperature=30 + pattern + 0.2 * frame["temperature"])


@pytest.mark.parametrize("method", typing.get_args(Method))
def test_every_method_maps_and_predicts_what_it_mapped(method, tmp_path):
    run = dpcmpi.objmap(seasons(250), tmp_path, method=method, resolution=3)
    atlas, scores = run.atlas, run.score(seasons(100, 1))
    coarse = method in ("forest", "function-fit")  # these miss the wave, whose sd is 0.7
    assert scores["rmse"] < (1.5 if coarse else 0.8)  # the data's sd is 2.8
    assert scores["coverage95"] > 0.8
    assert atlas.sizes["time"] == 12
    assert atlas["estimate"].sel(lon=-6, lat=40, method="nearest").isnull().all()
    cells = atlas[["estimate", "estimate_sd"]].to_dataframe().dropna().reset_index()
    again = run.predict(cells[["lon", "lat", "time"]], latent=True)
    assert np.allclose(again[["mean", "sd"]], cells[["estimate", "estimate_sd"]], atol=1e-4)


def test_a_climatology_has_twelve_months_and_no_jump_at_new_year(tmp_path):
    run = dpcmpi.objmap(seasons(300), tmp_path, climatology=True, resolution=3)
    cycle = run.atlas["estimate"].mean(["lon", "lat"])
    assert float(cycle.sel(month=1) - cycle.sel(month=7)) == pytest.approx(5.8, abs=0.3)
    times = ["2004-12-31T23:59", "2005-01-01T00:01", "1985-01-01T00:01"]
    found = run.predict(pd.DataFrame({"lon": -15, "lat": 35, "time": times}))["mean"]
    assert np.ptp(found) < 1e-3


@pytest.mark.parametrize("mean", ["polynomial", "local"])
def test_away_from_the_data_the_first_guess_levels_off_and_the_error_grows(mean):
    frame = scatter(400)
    frame["temperature"] = 0.1 * frame["temperature"] + (frame["lon"] + 45) ** 2 / 10
    analysis = trained(frame, mean=mean, mean_neighbours=100)
    line = scatter(301).assign(lon=np.linspace(-40, -10, 301), lat=32.0)
    found, truth = estimated(analysis, line), 1.5 + (line["lon"] + 45) ** 2 / 10
    inside, far = line["lon"] < -31, line["lon"] > -27
    assert np.abs(found.mean - truth)[inside].max() < 0.3
    assert 15 < found.mean[far].min() <= found.mean.max() < frame["temperature"].max() + 1
    assert np.abs(np.diff(found.mean)).max() < 0.5  # the data's own steps reach 0.3
    assert np.all(np.diff(found.variance[far]) > -1e-9)
    assert found.variance[inside].max() < 0.1 < 50 < found.variance[-1] <= found.prior[-1]


def test_config_repeats_the_run_and_the_binned_covariance_is_stored(tmp_path):
    seasons(200).to_csv(tmp_path / "data.csv", index=False)
    first = dpcmpi.objmap(tmp_path / "data.csv", tmp_path / "a", resolution=3)
    second = dpcmpi.objmap(None, tmp_path / "b", config=tmp_path / "a" / "config.toml")
    xr.testing.assert_identical(first.atlas, second.atlas)
    arrays = load_arrays(tmp_path / "a" / "model.h5")
    assert arrays["binned.product"].shape == arrays["binned.fitted"].shape


def test_a_survey_needs_only_positions_and_gives_the_error_that_data_would(tmp_path):
    data, options = scatter(40), {"resolution": 1, **GIVEN}
    data[["lon", "lat"]].to_csv(tmp_path / "plan.csv", index=False)
    planned = dpcmpi.objmap(tmp_path / "plan.csv", tmp_path / "plan", survey=True, **options)
    done = dpcmpi.objmap(data, tmp_path / "done", max_error=0.5, **options).atlas
    assert "estimate" not in planned.atlas
    assert np.allclose(planned.atlas["normalised_error"], done["normalised_error"])
    assert (done["estimate"].isnull() == (done["normalised_error"] > 0.5)).all()
    assert 0 < done["estimate"].count() < done["estimate"].size
    assert done["count"].sum() == 40
    assert planned.predict(data[["lon", "lat"]])["sd"].notna().all()


def test_the_forest_fills_a_sparse_quantity_from_a_dense_one(tmp_path):
    frame = scatter(900)
    frame["temperature"] = 15 + 3 * np.sin(frame["lon"]) * np.cos(frame["lat"])
    frame["oxygen"] = 250 - (frame["temperature"] - 10) ** 2
    data, test = frame[:700].copy(), frame[700:]
    data.loc[60:, "oxygen"] = np.nan
    options = {"variable": "oxygen", "resolution": 3}
    filled = dpcmpi.objmap(
        data, tmp_path / "a", method="forest", predictor=["temperature"], **options
    )
    alone = dpcmpi.objmap(data, tmp_path / "b", **options).score(test)["rmse"]
    assert filled.summary["n_filled"] == 640
    assert filled.score(test)["rmse"] < 0.6 * alone
    assert filled.score(test.drop(columns="temperature"))["rmse"] < 0.6 * alone


def test_the_pole_and_the_date_line_leave_no_seam(tmp_path):
    frame = scatter(300, box=(-180, 180, 72, 90))
    frame["temperature"] = (90 - frame["lat"]) * np.cos(np.radians(frame["lon"])) / 10
    run = dpcmpi.objmap(frame, tmp_path, method="le-traon", neighbours=30, resolution=5)
    points = pd.DataFrame({"lon": [179.999, -179.999, 0, 120], "lat": [80, 80, 90, 90]})
    assert np.allclose(run.predict(points)["mean"], [-1, -1, 0, 0], atol=0.01)


@pytest.mark.parametrize("method", typing.get_args(Method))
def test_a_uniform_field_and_a_single_mooring_give_finite_maps(method, tmp_path):
    options = {"method": method, "region": (-45, -30, 25, 40), "resolution": 5}
    flat = dpcmpi.objmap(scatter(40).assign(temperature=4.0), tmp_path / "flat", **options)
    assert np.allclose(flat.atlas["estimate"], 4)
    mooring = scatter(120, days=400).assign(lon=-40.0, lat=30.0)
    atlas = dpcmpi.objmap(mooring, tmp_path / "mooring", **options).atlas
    assert (np.abs(atlas["estimate"] - 15) < 4).all()
    assert np.isfinite(atlas["estimate_sd"]).all()


def test_rows_without_a_date_are_counted_and_far_points_skipped(tmp_path):
    frame = scatter(100, days=700)
    frame.loc[:4, "time"] = pd.NaT
    run = dpcmpi.objmap(frame, tmp_path, resolution=3)
    assert (run.summary["n_used"], run.summary["dropped"]) == (95, {"no date": 5})
    frame.loc[5, "lon"] = 150
    assert run.score(frame)["n_skipped"] == 6


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (5, {}, "too few to fit"),
        (30, {"survey": True}, "needs a covariance"),
        (30, {"radius": [100]}, "belongs to --method barnes"),
        (30, {"date": ["May"]}, "write it as"),
        (30, {"covariance": "two-scale", "length": 10}, "does not take --length"),
        (900, {"neighbours": 800}, "at most 500"),
    ],
)
def test_bad_requests_are_refused(count, options, message, tmp_path):
    with pytest.raises(dpcmpi.InputError, match=message):
        dpcmpi.objmap(scatter(count), tmp_path, **options)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"method": "local"}, {"climatology": True}, {"static": True}])
def test_atlases_follow_cf(options, tmp_path):
    assert_follows_cf(dpcmpi.objmap(seasons(150), tmp_path, resolution=3, **options))


@pytest.mark.long
def test_the_default_on_ecomon(shared, tmp_path):
    run = dpcmpi.objmap(shared / "data" / "ecomon_train.csv.gz", tmp_path, resolution=0.5)
    scores = run.score(shared / "data" / "ecomon_test.csv.gz")
    assert scores["n_skipped"] == 0
    assert scores["rmse"] <= 1.20
    values = dpcmpi.read(shared / "data" / "ecomon_train.csv.gz").frame["temperature"]
    assert values.min() - 2 < run.atlas["estimate"].min()
    assert values.max() + 2 > run.atlas["estimate"].max()
    assert 0.92 <= scores["coverage95"] <= 0.97
