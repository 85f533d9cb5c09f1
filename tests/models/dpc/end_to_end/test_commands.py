"""Every command that takes a run, on one of the default model."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.models.dpc.end_to_end.cases import NOISE, ocean, rms, truth, voyages
from tests.models.runs import assert_follows_cf

MIDDLES = (np.arange(12) + 0.5) / 12


@pytest.fixture
def answer(command, layered, tmp_path):
    def ask(name, *words):
        command(name, layered.path, *words, "-o", tmp_path / f"{name}.nc")
        return xr.load_dataset(tmp_path / f"{name}.nc")

    return ask


@pytest.fixture
def unseen(tmp_path):
    voyages(400, seed=1).to_csv(tmp_path / "unseen.csv", index=False)
    return tmp_path / "unseen.csv"


def test_the_default_is_eight_chains_of_the_layered_model(layered):
    assert (layered.options.preset, layered.summary["chains"]) == ("layered", 8)
    assert layered.posterior["posterior"]["layer_sd"].shape == (
        8,
        4,
        len(layered.summary["layers"]),
    )
    assert layered.atlas["supported"].dims == ("month", "lat", "lon")
    assert layered.joint_draws().fitted.training.design.sheets["streamed"].any()
    assert_follows_cf(layered)


def test_predict(command, layered, unseen, tmp_path):
    command("predict", layered.path, unseen, "-o", tmp_path / "new.csv")
    command("predict", layered.path, unseen, "--latent", "-o", tmp_path / "field.csv")
    new, field = (
        pd.read_csv(tmp_path / f"{n}.csv", parse_dates=["time"]) for n in ("new", "field")
    )
    assert rms(field["mean"] - truth(field)) < NOISE
    # A known ship's next reading can be surer than the field, whose level its offset confounds.
    assert (new["sd"] > field["sd"])[new.platform.isna()].all()
    assert new["sd"].min() > NOISE / 2
    assert (new["mean"] - field["mean"])[new.platform == "Ada"].mean() == pytest.approx(
        0.5, abs=0.2
    )


def test_a_prediction_does_not_depend_on_the_other_points(layered):
    points = voyages(40, seed=1)
    together, apart = layered.predict(points), layered.predict(points[::-7])
    pd.testing.assert_frame_equal(apart, together[::-7], rtol=1e-6)


def test_places_and_times_outside_the_run_are_left_empty(layered):
    time = ["2001-05-01", "1950-01-01", "2001-05-01", None]
    points = pd.DataFrame({"lon": [-40, -40, 20, -40], "lat": 34, "time": time})
    assert list(layered.predict(points)["mean"].notna()) == [True, False, False, False]
    assert layered.predict(points[1:])["mean"].isna().all()


def test_score(command, layered, unseen):
    scores = json.loads(command("score", layered.path, unseen, "--json"))
    assert scores["n"] == 400
    assert scores["rmse"] < 1.5 * NOISE
    assert scores["coverage95"] > 0.9


def test_area_mean(answer, layered):
    series = answer("area-mean", "--annual")
    np.testing.assert_allclose(series["mean"], 18.1 + 0.2 * np.arange(4), atol=NOISE)
    assert series["trend_lower"] < series["trend"] < series["trend_upper"]
    mapped = layered.atlas["trend"].weighted(np.cos(np.radians(layered.atlas["lat"]))).mean()
    assert series["trend"].item() == pytest.approx(mapped.item(), rel=1e-4)
    assert abs(series["trend"] - 2) < 3 * series["trend_sd"] < 4


def test_transect(answer):
    line = answer("transect", "--start", -40, 31, "--end", -40, 37)
    np.testing.assert_allclose(line["mean"], 18.4 - 0.4 * (line["lat"] - 34), atol=NOISE)


def test_seasonal_cycle(answer):
    cycle = answer("seasonal-cycle", "--at", -40, 34)
    assert rms(cycle["mean"] - ocean(-40, 34, MIDDLES) - 0.3) < NOISE


def test_difference(answer):
    change = answer("difference", "--before", 2000, 2001, "--after", 2002, 2003)
    np.testing.assert_allclose(change["mean"], 0.4, atol=NOISE)


def test_the_ensemble_of_every_draw_averages_to_the_atlas(answer, layered):
    members = answer("ensemble", "--members", 32)
    for name in ("climatology", "trend"):
        np.testing.assert_allclose(members[name].mean("member"), layered.atlas[name], atol=1e-4)
    assert np.unique(members["trend"][:, 0, 0]).size == 32


def test_remap(answer, layered):
    xr.testing.assert_allclose(answer("remap"), layered.atlas)
    assert answer("remap", "--resolution", 1)["climatology"].count() == 12 * 8 * 8


def test_rows_and_offsets(command, layered, ships, tmp_path):
    command("rows", layered.path, "-o", tmp_path / "rows.csv")
    rows, given = pd.read_csv(tmp_path / "rows.csv"), pd.read_csv(ships)
    np.testing.assert_allclose(rows["value"], given["temperature"], rtol=1e-6)
    offsets = rows.groupby("platform")["offset"].mean()
    assert offsets["Ada"] - offsets["Bea"] == pytest.approx(1, abs=0.1)
    listed = layered.offsets[layered.offsets["day"].isna()].set_index("platform")["mean"]
    assert listed["Ada"] - listed["Bea"] == pytest.approx(1, abs=0.1)


def test_compare(command, layered, tmp_path):
    layered.atlas["climatology"].mean("month").to_netcdf(annual := tmp_path / "annual.nc")
    found = json.loads(command("compare", layered.path, "--baseline", annual, "--json"))
    ours, *baselines = (entry["dic"] for entry in found["runs"])
    assert ours == layered.summary["assessment"]["dic"] < min(baselines)


def test_report(command, layered, tmp_path):
    command("report", layered.path, "-o", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "run.plot.area_mean(" in page
    assert 'class="failure"' not in page


def test_plan(command, layered):
    words = "plan", "--config", layered.path / "config.toml", "--ranks", 7, "--strips", 7
    plan = json.loads(command(*words, "--json"))
    assert sum(strip["rows"] for strip in plan["partition"]) == plan["rows"] == 600
    assert (plan["chains_at_once"], plan["knots"]) == (8, layered.summary["knots"])
    assert "600" in command(*words)


def test_cross_validate(command, layered):
    words = "--config", layered.path / "config.toml", "--folds", 2, "--draws", 16, "--json"
    scores = json.loads(command("cross-validate", *words))
    assert scores["n"] == 600
    assert scores["rmse"] < 1.5 * NOISE
    assert scores["coverage95"] > 0.9
