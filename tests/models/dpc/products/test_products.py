import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from tests.tiny import BLUNDERS, MARKUP, PLATFORMS

CLOSE = {"atol": 2e-4, "rtol": 0}


@pytest.fixture(scope="module")
def members(tiny):
    return tiny.ensemble(members=48)


def over_the_area(maps):
    return maps.weighted(np.cos(np.radians(maps["lat"]))).mean(("lat", "lon"))


def assert_summarises(answer, draws, name=""):
    """The answer is the mean, sd and interval of the same quantity taken member by member."""
    values = draws.transpose("member", ...).values
    ends = np.quantile(values, [0.025, 0.975], axis=0, method="weibull")
    expected = values.mean(axis=0), values.std(axis=0, ddof=1), *ends
    for part, each in zip(("mean", "sd", "lower", "upper"), expected, strict=True):
        key = f"{name}_{part}".removesuffix("_mean") if name else part
        np.testing.assert_allclose(answer[key], each, **CLOSE)


def test_all_the_members_make_the_atlas(tiny, members):
    assert_summarises(tiny.atlas, members["climatology"], "climatology")
    assert_summarises(tiny.atlas, members["trend"], "trend")
    anomaly = members["field"].groupby("time.month") - members["climatology"]
    np.testing.assert_allclose(anomaly.mean("member"), tiny.atlas["anomaly"], **CLOSE)


def test_the_area_mean_is_taken_within_each_draw(tiny, members):
    series, found = over_the_area(members["field"]), tiny.area_mean()
    assert_summarises(found, series)
    assert_summarises(found, over_the_area(members["trend"]), "trend")
    summer = series.sel(time=series["time"].dt.month.isin([6, 7, 8])).groupby("time.year").mean()
    anomaly = summer - summer.sel(year=slice(1981, 1982)).mean("year")
    question = {"annual": True, "anomaly": True, "months": (6, 7, 8), "base_period": (1981, 1982)}
    assert_summarises(tiny.area_mean(**question), anomaly)


def test_the_slope_is_that_which_a_user_would_fit_to_each_draw(tiny, members, command):
    series = over_the_area(members["field"])
    summer = series.sel(time=series["time"].dt.month.isin([6, 7, 8]))
    for some, question in (series, {}), (summer, {"months": "6,7,8", "annual": True}):
        yearly = some.groupby("time.year").mean()
        slope = 10 * yearly.polyfit("year", 1)["polyfit_coefficients"].sel(degree=1)
        assert_summarises(tiny.area_mean(**question), slope, "field_trend")
    printed = command("area-mean", tiny.path, "--annual")
    assert printed.index("least-squares slope") < printed.index("trend term")


def test_the_atlas_holds_the_area_mean_of_its_whole_region(tiny):
    asked = tiny.area_mean(anomaly=True)
    for end in ("", "_sd", "_lower", "_upper"):
        pairs = {"anomaly": end[1:] or "mean", "field_trend": f"field_trend{end}"}
        for stored, name in (pairs | {"trend": f"trend{end}"}).items():
            np.testing.assert_allclose(tiny.atlas[f"area_mean_{stored}{end}"], asked[name], **CLOSE)


def test_a_box_in_either_spelling_of_longitude(tiny):
    found = tiny.area_mean(region=(-66, -60, 33, 36), annual=True)
    xr.testing.assert_allclose(found, tiny.area_mean(region=(294, 300, 33, 36), annual=True))
    box = tiny.atlas["climatology"].sel(lon=slice(-66, -60), lat=slice(33, 36))
    assert found["mean"].values.mean() == pytest.approx(over_the_area(box).mean().item(), abs=0.05)


def test_a_transect_follows_the_grid_and_leaves_out_land(tiny, members):
    line = tiny.transect((-72.5, 32.5), (-72.5, 43.5), points=12, months=1)
    assert_summarises(line, members["climatology"].sel(lon=-72.5, month=1))
    assert np.isnan(line["mean"][-1])
    assert float(line["distance"][-1]) == pytest.approx(11 * 111.19, rel=1e-3)


def test_the_seasonal_cycle_of_some_years(tiny, members):
    there = members["field"].sel(lon=-60.5, lat=38.5, time=slice("1983", "1984"))
    found = tiny.seasonal_cycle((-60.5, 38.5), period=(1983, 1984))
    assert_summarises(found, there.groupby("time.month").mean())


def test_the_difference_of_two_periods(tiny, members, monkeypatch):
    monkeypatch.setattr("dpcmpi.models.dpc.products.maps.BLOCK_BYTES", 40_000)
    field = members["field"]
    change = field.sel(time="1985").mean("time") - field.sel(time=slice("1981", "1982")).mean(
        "time"
    )
    found = tiny.difference((1981, 1982), (1985, 1985))
    assert_summarises(found, change)
    assert_summarises(found, over_the_area(change), "area_mean")
    share = (change > 0).mean("member").where(change[0].notnull())
    np.testing.assert_allclose(found["prob_positive"], share, atol=1 / 47)


def test_remapping(tiny):
    xr.testing.assert_allclose(tiny.remap(), tiny.atlas, atol=1e-6)
    moved = tiny.remap(region=(-66, -50, 34, 38), resolution=0.5, base_period=(1984, 1985))
    assert moved.sizes["lon"] == 32
    assert moved["climatology"].sel(lon=slice(-54, None)).isnull().all()
    assert abs(moved["anomaly"].sel(time=slice("1984", None)).mean("time")).max() < 1e-4
    inside = tiny.rows.query("lon >= -66 and 34 <= lat <= 38")
    assert moved["n_observations_by_time"].sum() == len(inside)
    assert moved["n_observations"].sum() == (inside["time"].dt.year >= 1984).sum() < len(inside)


def test_rows_lead_back_to_the_input(tiny):
    rows, given = tiny.rows, pd.read_csv(tiny.path.parent / "casts.csv")
    assert rows["row"].is_monotonic_increasing
    assert {Path(name).name for name in rows["source"]} == {"casts.csv"}
    np.testing.assert_allclose(rows["value"], given["temperature"][rows["row"] - 1], rtol=1e-6)
    assert sorted(rows.nlargest(3, "outlier_probability")["row"] - 1) == BLUNDERS


def test_offsets_keep_the_platforms_names(tiny):
    offsets = tiny.offsets[tiny.offsets["day"].isna()].set_index("platform")["mean"]
    assert set(offsets.index) == set(tiny.rows["platform"].dropna()) >= set(PLATFORMS) - {"NA"}
    assert offsets[MARKUP] - offsets.drop(MARKUP).mean() == pytest.approx(1, abs=0.3)


def test_commands_print_and_write_the_same_answers(tiny, command, tmp_path):
    printed = json.loads(command("area-mean", tiny.path, "--json", "-o", tmp_path / "series.csv"))
    written = pd.read_csv(tmp_path / "series.csv")
    assert list(written) == ["time", "mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(printed["mean"], written["mean"], rtol=1e-6)
    assert printed["time"][0] == "1981-01-15"
    assert printed["trend_lower"] < printed["trend"] < printed["trend_upper"]
    assert len(command("seasonal-cycle", tiny.path, "--at", -60, 38).splitlines()) == 13
    years = "--before", 1981, 1982, "--after", 1984, 1985
    assert "area_mean_sd" in command("difference", tiny.path, *years, "-o", tmp_path / "map.csv")
    assert len(pd.read_csv(tmp_path / "map.csv")) == tiny.atlas["trend"].count()
    command("rows", tiny.path, "-o", tmp_path / "rows.csv")
    assert "'=1+1" in set(pd.read_csv(tmp_path / "rows.csv")["platform"])
    command("rows", tiny.path, "--outliers", "-o", tmp_path / "rows.csv")
    assert pd.read_csv(tmp_path / "rows.csv")["outlier_probability"].min() > 0.5


@pytest.mark.long
def test_every_netcdf_answer_follows_cf(tiny, command, tmp_path):
    questions = {
        "area-mean": ["--anomaly"],
        "total": ["--annual"],
        "exceedance": ["--above", 20, "--period", 1982, 1982],
        "transect": ["--start", -70, 33, "--end", -56, 42],
        "seasonal-cycle": ["--at", -60, 38],
        "difference": ["--before", 1981, 1982, "--after", 1984, 1985],
        "ensemble": ["--members", 3, "--period", 1982, 1982],
        "remap": ["--resolution", 2],
    }
    for name, words in questions.items():
        command(name, tiny.path, *words, "-o", tmp_path / f"{name}.nc")
    checker = [Path(sys.executable).with_name("compliance-checker"), "--test", "cf:1.11"]
    checked = subprocess.run([*checker, *tmp_path.glob("*.nc")], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize(
    ("question", "options", "message"),
    [
        ("area_mean", {"region": (10, 20, 0, 5)}, "--region 10 20 0 5: no point"),
        ("area_mean", {"base_period": (1961, 1990)}, "--base-period 1961 1990.*1981 to 1985"),
        ("area_mean", {"months": "13"}, "from 1 to 12"),
        ("area_mean", {"anual": True}, "the nearest is 'annual'"),
        ("area_mean", {"out": "series.xlsx"}, "end the name with .csv"),
        ("transect", {"start": (35, -70), "end": (-60, 40)}, "longitude and then the latitude"),
        ("transect", {"start": (-60, 40), "end": (-60, 40)}, "must be apart"),
        ("seasonal_cycle", {"at": (-73, 43.5)}, "on land"),
        ("difference", {"before": (1983, 1981), "after": (1985, 1985)}, "--before 1983 1981"),
        ("ensemble", {"members": 49}, "keeps 48 draws"),
        ("ensemble", {"members": 48, "resolution": 0.02}, "fewer --members"),
    ],
)
def test_bad_questions_get_a_message(tiny, question, options, message):
    with pytest.raises(dpcmpi.InputError, match=message):
        getattr(tiny, question)(**options)


def test_an_answer_never_replaces_a_file_of_the_run(tiny):
    with pytest.raises(dpcmpi.InputError, match="a run's own files"):
        tiny.remap(out=tiny.path / "atlas.nc")
