"""Whole runs, as a user makes them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from tests.models.cov3d.profiles import FAMILIES, simulated
from tests.models.runs import assert_follows_cf

QUICK = {"resolution": 2, "refinements": 0, "neighbours": 30}


@pytest.fixture(scope="module")
def split():
    frame = simulated(50, 12)
    return frame[frame["profile"] < 25], frame[frame["profile"] >= 25]


@pytest.fixture(scope="module")
def runs(split, tmp_path_factory):
    folder = tmp_path_factory.mktemp("families")
    return {name: dpcmpi.cov3d(split[0], folder / name, family=name, **QUICK) for name in FAMILIES}


def test_nested_families_are_ordered_and_aic_picks_the_true_one(runs):
    value = {name: run.summary["log_likelihood"] for name, run in runs.items()}
    assert value["B4"] > value["I3"] > value["I1"]
    assert value["B1"] > value["I1"]
    assert min(runs, key=lambda name: runs[name].summary["aic"]) == "B4"
    assert runs["B1"].summary["aic"] == pytest.approx(10 - 2 * value["B1"])
    for run in runs.values():
        assert run.atlas["salinity"].dims == ("pressure", "lat", "lon")
        assert np.isfinite(run.atlas["salinity"] + run.atlas["temperature_sd"]).all()


def test_b4_recovers_the_truth_and_its_curves(runs):
    estimates, atlas = runs["B4"].summary["estimates"], runs["B4"].atlas
    assert abs(estimates["correlation"]) == pytest.approx(0.8, abs=0.07)
    assert [estimates["range_km"], estimates["range_dbar"]] == pytest.approx([100, 200], rel=0.25)
    for kind in "fitted", "empirical":
        variance = atlas[f"temperature_variance_{kind}"]
        assert variance.sel(slab=105) > 10 * variance.sel(slab=905)
        assert float(atlas[f"correlation_{kind}"].median()) == pytest.approx(0.8, abs=0.15)


def test_the_other_quantity_helps_and_the_predicted_one_is_not_seen(runs, split):
    run, test = runs["B4"], split[1]
    helped = run.score(test, variable="salinity")
    alone = run.score(test.drop(columns="temperature"), variable="salinity")
    assert helped["rmse"] < 0.8 * alone["rmse"]
    assert helped["coverage95"] == pytest.approx(0.95, abs=0.05)
    assert run.predict(test)["mean"].equals(run.predict(test.assign(temperature=9.0))["mean"])


def test_predict_repeats_the_atlas_and_skips_what_is_out_of_reach(runs):
    cells = runs["B2"].atlas[["temperature", "temperature_sd"]].to_dataframe().reset_index()
    found = runs["B2"].predict(cells[["lon", "lat", "pressure"]], latent=True)
    assert np.allclose(found[["mean", "sd"]], cells[["temperature", "temperature_sd"]], atol=1e-5)
    far = pd.DataFrame({"lon": [-38, -38, 100], "lat": 32, "pressure": [50, 4000, 50]})
    assert runs["B2"].predict(far)["mean"].isna().tolist() == [False, True, True]


def test_vecchia_agrees_with_the_exact_likelihood(runs, split, tmp_path):
    found = dpcmpi.cov3d(split[0], tmp_path, likelihood="vecchia", resolution=2, refinements=0)
    for name in "range_km", "range_dbar", "correlation":
        exact = runs["B4"].summary["estimates"][name]
        assert found.summary["estimates"][name] == pytest.approx(exact, rel=0.05)


def test_raw_profiles_get_a_mean_and_the_config_repeats_the_run(tmp_path):
    frame = simulated(90, 8, "B1")
    days = (frame["profile"] * 97) % 730
    season = 4 * np.cos(2 * np.pi * days / 365.25) * np.exp(-frame["pressure"] / 300)
    frame["time"] = np.datetime64("2001-01-01") + days.to_numpy().astype("m8[D]")
    frame["temperature"] = frame["temperature"] / 5 + 20 - frame["pressure"] / 80 + season
    frame["salinity"] += 36 - frame["pressure"] / 1000 + (frame["lat"] - 32) / 5
    frame[:560].to_csv(tmp_path / "raw.csv", index=False)
    run = dpcmpi.cov3d(
        tmp_path / "raw.csv", tmp_path / "a", family="I1", likelihood="vecchia", **QUICK
    )
    assert (run.summary["mean"], run.summary["nugget"]) == ("local", True)
    assert run.score(frame[560:])["rmse"] < 0.25  # the residuals' sd is 0.2
    assert run.score(frame[560:], variable="salinity")["rmse"] < 0.12  # and here 0.1
    again = dpcmpi.cov3d(None, tmp_path / "b", config=tmp_path / "a" / "config.toml")
    xr.testing.assert_identical(run.atlas, again.atlas)


@pytest.mark.parametrize("shift", [0, 1e-11])
def test_repeated_positions_bring_a_reported_nugget_or_a_clear_error(shift, tmp_path):
    frame = simulated(10, 8, "B1")
    frame.loc[8:15, ["lon", "lat", "pressure"]] = frame.loc[:7, ["lon", "lat", "pressure"]].values
    frame.loc[8:15, "lat"] += shift
    run = dpcmpi.cov3d(frame, tmp_path / "a", family="B1", **QUICK)
    assert "a nugget was fitted" in run.summary["warnings"][0]
    assert run.options.nugget
    assert np.isfinite(run.atlas["temperature"]).all()
    with pytest.raises(dpcmpi.InputError, match=r"singular.*use --nugget"):
        dpcmpi.cov3d(frame, tmp_path / "b", family="B1", nugget=False, **QUICK)


def test_a_singular_matrix_brings_a_reported_nugget(tmp_path):
    frame = simulated(10, 8, "B1")
    twins = frame.assign(pressure=frame["pressure"] + 1e-5, salinity=frame["salinity"] + 0.01)
    options = {"family": "I1", "smoothness": 2.5, "keep_duplicates": True, **QUICK}
    run = dpcmpi.cov3d(pd.concat([frame, twins]), tmp_path, **options)
    assert "was singular, so a nugget was fitted" in run.summary["warnings"][0]
    assert np.isfinite(run.atlas["temperature"]).all()


def test_a_search_cut_short_says_so_and_still_maps(split, tmp_path):
    run = dpcmpi.cov3d(split[0], tmp_path, max_steps=1, **QUICK)
    assert not run.summary["converged"]
    assert "stopped short" in run.summary["warnings"][0]
    assert np.isfinite(run.atlas["temperature"]).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frame: frame.drop(columns="pressure"), {}, "needs a pressure"),
        (lambda frame: frame[:20], {}, "needs 30 levels"),
        (lambda frame: frame.assign(salinity=35.0), {}, "salinity never varies"),
        (lambda frame: frame, {"depth": 100}, "uses whole profiles"),
        (lambda frame: frame, {"bottom": True}, "uses whole profiles"),
        (lambda frame: frame, {"level": [3000]}, "spans only"),
    ],
)
def test_bad_input_is_refused(change, options, message, split, tmp_path):
    with pytest.raises(dpcmpi.InputError, match=message):
        dpcmpi.cov3d(change(split[0]), tmp_path, **options)


@pytest.mark.long
def test_the_atlas_follows_cf(runs):
    assert_follows_cf(runs["B4"])


@pytest.mark.long
@pytest.mark.parametrize(("family", "floor"), [("I1", 6487), ("B1", 8223)])
def test_the_matern_families_reach_the_known_likelihoods_at_site_4(family, floor, shared, tmp_path):
    train = shared / "data" / "residuals_site4_train.csv.gz"
    summary = dpcmpi.cov3d(train, tmp_path, family=family, resolution=5).summary
    assert summary["converged"]
    assert summary["log_likelihood"] >= floor


@pytest.mark.long
def test_b1_does_not_run_off_to_endless_ranges_at_site_2(shared, tmp_path):
    train = shared / "data" / "residuals_site2_train.csv.gz"
    options = {"family": "B1", "likelihood": "vecchia", "nugget": False, "resolution": 5}
    assert dpcmpi.cov3d(train, tmp_path, **options).summary["estimates"]["range_dbar"] < 2000
