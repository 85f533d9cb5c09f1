import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dpcmpi import InputError
from dpcmpi.models.dpc.products.maps import compact_blocks
from tests.geo.test_areas import box
from tests.models.dpc.products.test_areas_and_seasons import EAST, WEST, feature
from tests.models.dpc.products.test_products import assert_summarises

RADIUS = 6371.0


def sphere_area(west, east, south, north):
    return (
        RADIUS**2
        * np.radians(east - west)
        * (np.sin(np.radians(north)) - np.sin(np.radians(south)))
    )


@pytest.fixture(scope="module")
def field(tiny):
    return tiny.ensemble(members=48)["field"].astype(float)


@pytest.fixture(scope="module")
def areas(field):
    lon, lat = xr.broadcast(field["lon"], field["lat"])
    return sphere_area(lon - 0.5, lon + 0.5, lat - 0.5, lat + 0.5).where(field[0, 0].notnull())


@pytest.fixture
def zones(tmp_path):
    features = [feature("west", box(*WEST)), feature("east", box(*EAST))]
    (path := tmp_path / "zones.geojson").write_text(json.dumps({"features": features}))
    return path


def as_cells(areas):
    return areas.rename("area_km2").to_dataframe()["area_km2"].dropna().reset_index()


def assert_integrates(answer, density, areas):
    mass = (density * areas).sum(("lat", "lon"))
    whole = float(mass.max())
    assert_summarises(answer[["mean", "sd", "lower", "upper"]] / whole, mass / whole)
    np.testing.assert_allclose(answer["cv"], mass.std("member", ddof=1) / mass.mean("member"), 1e-3)
    for axis in ("lon", "lat"):
        moment = (density.clip(0) * areas * areas[axis]).sum(("lat", "lon"))
        centre = moment / (density.clip(0) * areas).sum(("lat", "lon"))
        assert_summarises(answer, centre, f"centre_{axis}")


def summers(field):
    return field.sel(time=field["time"].dt.month.isin([7, 8])).groupby("time.year").mean()


def test_a_total_and_its_centre_are_taken_within_each_draw(tiny, field, areas, monkeypatch):
    monkeypatch.setattr("dpcmpi.models.dpc.products.maps.BLOCK_BYTES", 100_000)
    assert_integrates(tiny.total(), field, areas)
    found = tiny.total(annual=True, months="7,8")
    assert_integrates(found, summers(field), areas)
    time = tiny.rows["time"].dt
    assert found["n_observations"].values.tolist() == (
        time.year[time.month.isin([7, 8])].value_counts().sort_index().tolist()
    )


@pytest.mark.parametrize("region", [WEST, (-66, -61.37, 33, 33.61), (294, 298, 33, 37)])
def test_a_total_is_the_mean_times_the_area_on_the_sphere(tiny, region):
    for question in {"annual": True}, {"anomaly": True, "months": 3}:
        found = tiny.total(region=region, **question)
        assert found["area_km2"].item() == pytest.approx(sphere_area(*region), rel=1e-3)
        mean = tiny.area_mean(region=region, **question)
        np.testing.assert_allclose(found["upper"] / found["area_km2"], mean["upper"], atol=1e-4)
    assert "cv" not in found


def test_the_area_beyond_a_threshold_is_that_of_each_draw(tiny, field, areas):
    season, question = summers(field), {"annual": True, "months": "7,8"}
    low, high = season.quantile([0.3, 0.7]).values.tolist()
    assert_integrates(tiny.total(above=low, **question), season > low, areas)
    assert_integrates(tiny.total(below=low, **question), season < low, areas)
    within = (season > low) & (season < high)
    assert_integrates(tiny.total(above=low, below=high, **question), within, areas)
    nowhere = tiny.total(above=99, **question)
    assert (nowhere["upper"] == 0).all()
    assert nowhere[["cv", "centre_lon"]].to_array().isnull().all()


def test_an_exceedance_is_the_share_of_the_draws(tiny, field, command, tmp_path):
    words = ["--above", 20, "--period", 1983, 1984, "--months", 7, "-o", tmp_path / "warm.nc"]
    command("exceedance", tiny.path, *words)
    found = xr.load_dataset(tmp_path / "warm.nc")["probability"]
    julys = field.sel(time=["1983-07-15", "1984-07-15"])
    assert ((found > 0) & (found < 1)).any()
    np.testing.assert_allclose(found, (julys > 20).mean("member").where(julys[0].notnull()), 1e-6)
    anomaly = summers(field) - summers(field).sel(year=[1981, 1982]).mean("year")
    question = {"annual": True, "months": "7,8", "anomaly": True, "base_period": (1981, 1982)}
    expected = (anomaly < -0.2).mean("member").where(anomaly[0].notnull())
    found = tiny.exceedance(below=-0.2, **question)["probability"]
    np.testing.assert_allclose(found, expected, atol=1 / 47)


def test_a_table_of_cells_is_the_area(tiny, field, areas, command, tmp_path):
    uneven = areas * (areas["lon"] + 75) ** 2
    as_cells(uneven).sample(frac=1, random_state=0).to_csv(path := tmp_path / "c.csv", index=False)
    command("total", tiny.path, "--grid", path, "--annual", "-o", tmp_path / "index.csv")
    found = pd.read_csv(tmp_path / "index.csv")
    assert list(found)[:7] == ["year", "mean", "sd", "lower", "upper", "cv", "centre_lon"]
    assert_integrates(found, field.groupby("time.year").mean(), uneven)
    assert_summarises(
        tiny.area_mean(grid=path), field.weighted(uneven.fillna(0)).mean(("lat", "lon"))
    )
    with pytest.raises(InputError, match="is an input"):
        tiny.total(grid=path, out=path)


def test_polygons_and_a_box_choose_among_the_cells(tiny, field, areas, zones):
    found = tiny.total(grid=as_cells(areas), polygon=zones)
    for name, region in ("west", WEST), ("east", EAST):
        inside = areas.sel(lon=slice(*region[:2]), lat=slice(*region[2:]))
        assert_integrates(found.sel(area=name), field, inside)
        assert_integrates(tiny.total(grid=as_cells(areas), region=region), field, inside)


def test_cells_beyond_the_run_are_counted(tiny, caplog):
    cells = pd.DataFrame({"lon": [-60, 10, -61], "lat": 35, "area_km2": [1, 1, 2]})
    assert tiny.total(grid=cells)["area_km2"] == 3
    assert "25% of the area" in caplog.text
    assert "The first is row 2" in caplog.text


def test_an_ensemble_of_some_months_and_polygons(tiny, field, zones):
    found = tiny.ensemble(members=48, months="1,7", polygon=zones)
    expected = field.sel(lon=slice(WEST[0], EAST[1]), lat=slice(*WEST[2:]))
    expected = expected.sel(time=field["time"].dt.month.isin([1, 7]))
    expected = expected.where((expected["lon"] < WEST[1]) | (expected["lon"] > EAST[0]))
    np.testing.assert_allclose(found["field"], expected, rtol=1e-6)
    cycle = expected.groupby("time.month").mean().transpose("member", ...)
    np.testing.assert_allclose(found["climatology"], cycle, rtol=1e-6)
    assert found["month"].values.tolist() == [1, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat\n-60,35", "column area_km2: no such column"),
        ("lon,lat,area_km2\n-60,35,4\n-61,35,\n-62,35,-1", r"row 2 \(the first of 2\) has no area"),
        ("lon,lat,area_km2\n-60,35,4\n-61,,4", "row 2 has no position"),
        ("year,lon,lat,area_km2\n1981,-60,35,4\n1982,300,35,4", "row 2 repeats the position"),
        ("lon,lat,area_km2\n35,-60,4", "no cell has an area within the run's maps"),
    ],
)
def test_a_bad_table_of_cells_gets_a_message(tiny, tmp_path, text, message):
    (path := tmp_path / "cells.csv").write_text(text + "\n")
    with pytest.raises(InputError, match=rf"cells\.csv: .*{message}"):
        tiny.total(grid=path)


@pytest.mark.parametrize(
    ("question", "options", "message"),
    [
        ("exceedance", {}, "give a threshold"),
        ("total", {"above": 8, "below": 4}, "no value is above 8 and below 4"),
        ("total", {"hold": {"wind": 3}}, "no such covariate; it has none"),
        ("exceedance", {"above": 1, "out": "maps.csv"}, "end the name with .nc"),
    ],
)
def test_bad_questions_get_a_message(tiny, question, options, message):
    with pytest.raises(InputError, match=message):
        getattr(tiny, question)(**options)


def test_blocks_of_places_are_compact(monkeypatch):
    monkeypatch.setattr("dpcmpi.models.dpc.products.maps.BLOCK_BYTES", 100)
    lon, lat = np.random.default_rng(0).uniform(0, 12, (2, 1550))
    found = compact_blocks(lon, lat, 1)
    assert np.sort(np.concatenate(found)).tolist() == list(range(1550))
    assert max(map(len, found)) <= 100
    assert sum(np.ptp(lon[each]) * np.ptp(lat[each]) for each in found) <= 12 * 12
