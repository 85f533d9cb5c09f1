"""The questions of a water column, against its atlas, its ensemble and the truth."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.models.dpc.products import averages, maps, vertical
from dpcmpi.models.dpc.products.options import AreaMeanOptions
from tests import column

SHELF, DEEP = (-39.5, 32.5), (-36.5, 32.5)


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4)


def by_area(values):
    return values.weighted(np.cos(np.radians(values["lat"]))).mean(("lat", "lon"))


def test_thickness_integrates_a_straight_line_down_to_the_bed():
    nodes = np.array([[0.0, 20, 50, 100], [0, 20, 35, 35], [0, 5, 5, 5]])
    weights = vertical.thickness(nodes, 10, 60)
    same(weights.sum(axis=1), [50, 25, 0])
    same((weights * nodes).sum(axis=1), [(60**2 - 10**2) / 2, (35**2 - 10**2) / 2, 0])


def test_a_profile_and_a_section_are_the_atlas_and_stop_at_the_bed(warm):
    july = warm.atlas.sel(month=7, lat=32.5)
    section = warm.transect(SHELF, (-34.5, 32.5), points=6, months=7)
    for part, name in ("mean", ""), ("sd", "_sd"), ("upper", "_upper"):
        same(section[part], july[f"climatology{name}"].T)
    same(section["sea_bed"], column.bed(section["lon"]))
    profile = warm.profile(SHELF, months=7)
    same(profile["lower"], july["climatology_lower"].sel(lon=-39.5))
    assert profile["mean"].notnull().values.tolist() == [True, True, True, False, False]
    line = warm.transect(SHELF, (-34.5, 32.5), points=6, months=7, depth=100)
    same(line["mean"], section["mean"].sel(depth=100))


def test_each_question_takes_a_depth(warm, members, caplog):
    level, field = warm.atlas.sel(depth=100), members["field"].sel(depth=100)
    cycle = warm.seasonal_cycle(DEEP, depth=100)
    same(cycle["mean"], level["climatology"].sel(lon=-36.5, lat=32.5))
    series = warm.area_mean(depth=100)
    same(series["sd"], by_area(field).std("member", ddof=1))
    years = field.groupby("time.year").mean()
    change = warm.difference((2001, 2001), (2004, 2004), depth=100)
    same(change["mean"], (years.sel(year=2004) - years.sel(year=2001)).mean("member"))
    same(warm.ensemble(members=32, depth=100)["field"], field)
    again = warm.remap(depth=100)
    for name in ("climatology", "trend_sd", "n_observations"):
        same(again[name], level[name])
    assert [float(each["depth"]) for each in (cycle, series, change, again)] == [100] * 4
    with caplog.at_level("INFO"):
        assert warm.area_mean()["depth"] == 0
    assert "This is at 0 m" in caplog.text


def test_maps_have_every_depth_unless_one_is_asked_for(warm, members):
    same(members["climatology"].mean("member"), warm.atlas["climatology"])
    same(warm.remap()["climatology"], warm.atlas["climatology"])
    between = warm.seasonal_cycle(DEEP, depth=35)["mean"].mean()
    assert between == pytest.approx(10 + 9.85 * np.exp(-35 / 120), abs=0.2)


def test_a_layer_mean_weighs_the_water_above_the_bed(warm, members):
    """The shelf's boxes hold 70 m of water, and the others 200 m."""
    field, floor = members["field"], warm.ensemble(members=32, depth=70)["field"]
    shelf = field.sel(depth=[0, 20, 50]).integrate("depth") + 10 * (field.sel(depth=50) + floor)
    total = field.integrate("depth").fillna(shelf)
    draws = by_area(total) / ((70 + 5 * 200) / 6)
    found = warm.area_mean(between=(0, 200))
    same(found["mean"], draws.mean("member"))
    same(found["sd"], draws.std("member", ddof=1))
    deep = warm.area_mean(between=(100, 200))
    same(deep["mean"], by_area(field.sel(depth=[100, 200]).mean("depth")).mean("member"))


def test_a_layer_mean_is_the_same_in_blocks_and_near_it_from_few_cells(warm, monkeypatch):
    options = AreaMeanOptions(between=(10, 150), anomaly=True)
    whole = averages.area_mean(joint := warm.joint_draws(), options)
    few = averages.area_mean(dataclasses.replace(joint, most_cells=40), options)
    assert 0 < abs(few["mean"] - whole["mean"]).max() < whole["sd"].min()
    monkeypatch.setattr(maps, "BLOCK_BYTES", 80_000)
    same(averages.area_mean(joint, options)["sd"], whole["sd"])


def test_the_commands(warm, command, tmp_path):
    found = json.loads(command("profile", warm.path, "--at", *SHELF, "--json"))
    assert found["depth"] == list(column.DEPTHS)
    assert found["mean"][3:] == [None, None]
    line = ("--start", *SHELF, "--end", *DEEP, "--points", 4)
    command("transect", warm.path, *line, "-o", tmp_path / "section.csv")
    table = pd.read_csv(tmp_path / "section.csv")
    assert (table["mean"].isna() == (table["depth"] > table["sea_bed"])).all()
    assert len(command("transect", warm.path, *line).splitlines()) == 1 + len(table) == 21
    found = json.loads(command("area-mean", warm.path, "--between", 0, 50, "--annual", "--json"))
    truth = column.WARMING * 3 * (1 - np.exp(-1 / 3))
    assert np.polyfit(found["year"], found["mean"], 1)[0] * 10 == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("area_mean", {"depth": 300}, "--depth 300: .*temperature maps depths from 0 to 200 m"),
        ("area_mean", {"between": (0, 300)}, "--between 0 300: .* from 0 to 200 m"),
        ("area_mean", {"between": (50, 0)}, "shallower depth and then the deeper"),
        ("area_mean", {"between": (0, 50), "depth": 0}, "only one of --depth and --between"),
        ("area_mean", {"between": (100, 200), "region": (-40, -39.2, 30, 34)}, "at sea at 100 m"),
        ("seasonal_cycle", {"at": SHELF, "depth": 100}, "the sea bed there lies above 100 m"),
        ("profile", {"at": (32, -36)}, "longitude and then the latitude"),
    ],
)
def test_bad_depths_get_a_message(warm, name, options, message):
    with pytest.raises(dpcmpi.InputError, match=message):
        getattr(warm, name)(**options)


def test_a_layers_total_is_its_mean_times_its_volume(warm):
    question = {"region": (-37, -35, 32, 34), "annual": True}
    found = warm.total(between=(20, 70), **question)
    area = warm.total(depth=20, **question)["area_km2"]
    np.testing.assert_allclose(found["volume_km3"], 0.05 * area, rtol=1e-5)
    same(
        found["upper"] / found["volume_km3"], warm.area_mean(between=(20, 70), **question)["upper"]
    )


def test_thresholds_take_a_depth(warm, members):
    field = members["field"].sel(depth=100)
    limit = float(field.median())
    share = by_area((field > limit).where(field.notnull())).mean("member")
    found = warm.total(depth=100, above=limit)
    same(found["mean"] / found["area_km2"], share)
    chance = warm.exceedance(depth=100, above=limit)["probability"]
    np.testing.assert_allclose(by_area(chance), share, atol=0.03)
