"""Which column is the depth of the sample, and series that are not profiles."""

import numpy as np
import pandas as pd
import pytest

from dpcmpi import InputError, read
from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import read_points
from tests.observations import writers

LEVELS = np.tile([4.0, 80.0, 150.0], 3)
SECONDS = {"units": "seconds since 2001-02-03"}


def casts(**columns):
    """Three casts whose temperature is 20 less a tenth of the level."""
    place = {"lon": np.repeat([-40, -41, -42], 3), "lat": 30, "time": "2001-02-03 04:05"}
    return pd.DataFrame(place | {"temp": 20 - LEVELS / 10} | columns)


def series(depth, minutes=10, **columns):
    time = pd.Timestamp("2001-02-03") + pd.to_timedelta(minutes * np.arange(len(depth)), "min")
    place = {"lon": -40, "lat": 30, "time": time, "depth": depth}
    return pd.DataFrame(place | {"temp": 20 - np.asarray(depth) / 10} | columns)


@pytest.mark.parametrize(
    "name",
    [
        *("DepSM", "Depthm", "G2depth", "Depth water [m]", "water_depth", "GLIDER_DEPTH"),
        *("CTDDEPTH", "Niskin depth (m)"),
    ],
)
def test_the_archives_names_for_depth(name):
    assert read(casts(**{name: LEVELS}), depth=100).frame.temperature.tolist() == [10] * 3


@pytest.mark.parametrize(
    "others",
    [
        {"DEPTH": np.repeat([160, 2000, 4000], 3)},
        {"water_depth": 155},
        {"Altitude": 200 - LEVELS},
        {"nominal_depth": np.tile([0, 70, 140], 3)},
    ],
)
def test_a_pressure_wins_over_what_is_not_the_samples_depth(others):
    frame = read(casts(pressure=LEVELS, **others), pressure=100).frame
    assert frame.temperature.tolist() == [10] * 3
    np.testing.assert_allclose(frame.depth, 99.3, atol=0.05)


def test_single_samples_over_a_deep_sea_bed(caplog):
    surface = casts(pressure=LEVELS, depth=3000 + LEVELS.cumsum())[::3]
    assert len(read(surface)) == 3
    assert "'depth' disagrees with the pressure" in caplog.text
    with pytest.raises(InputError, match="below the surface layer"):
        read(surface, column={"depth": "depth"})


@pytest.mark.parametrize("pressure", [1013 + LEVELS / 100, 10 * LEVELS])
def test_a_depth_wins_over_the_pressure_of_the_air_or_in_an_unstated_unit(pressure):
    frame = read(casts(depth=LEVELS, pressure=pressure), depth=100).frame
    np.testing.assert_allclose(frame[["temperature", "pressure"]], [[10, 100.7]] * 3, atol=0.05)


def test_the_samples_depth_wins_over_a_bare_one():
    table = casts(**{"Depth": 4000, "Sample depth": LEVELS})
    assert read(table).frame.depth.tolist() == [4] * 3


@pytest.mark.parametrize("others", [{}, {"Altitude": 200 - LEVELS}, {"bottom_depth": 4000}])
def test_levels_without_a_known_axis_are_asked_about(others):
    table = casts(Niveau=LEVELS, **others)
    with pytest.raises(InputError, match=r"repeat a position and a time.*'Niveau'.*--column depth"):
        read(table)
    assert len(read(table, column={"depth": "Niveau"})) == 3
    assert len(read(table, column={"depth": ""})) == 9
    assert len(read_points(table, Selection())[1]) == 9


@pytest.mark.parametrize("name", ["water_depth", "Depth"])
def test_a_depth_that_never_changes_in_a_cast_is_asked_about(name):
    with pytest.raises(InputError, match=f"'{name}' is the same in all rows of a station"):
        read(casts(Niveau=LEVELS, **{name: np.repeat([200, 300, 400], 3)}), depth=300)


def test_lesser_doubts_are_warnings(caplog):
    assert len(read(casts()[LEVELS < 100])) == 6
    assert "taken as replicates" in caplog.text
    caplog.clear()
    assert len(read(casts(time="2001-02", Niveau=LEVELS))) == 9
    assert "--column depth=NAME" in caplog.text
    for name in ("depth_bsl", "Dpt", "P (dbar)"):
        assert len(read(casts(**{name: LEVELS})[::3])) == 3
        assert f"if '{name}' is one" in caplog.text


def test_an_unknown_dimension_is_asked_about(tmp_path):
    variables = {
        "lon": ("lon", [-40.0], {}),
        "lat": ("lat", [30.0], {}),
        "time": ("time", [0.0], SECONDS),
        "lev": ("lev", [5.0, 500.0], {}),
        "temp": ("time lev lat lon", [[[[20.0]], [[8.0]]]], {}),
    }
    writers.netcdf(tmp_path / "grid.nc", variables)
    with pytest.raises(InputError, match="along 'lev'"):
        read(tmp_path / "grid.nc")
    assert read(tmp_path / "grid.nc", column={"depth": "lev"}).frame.temperature.tolist() == [20]


def mooring(path, **variables):
    place = {"LONGITUDE": ("", -40.0, {}), "LATITUDE": ("", 30.0, {})}
    place["TIME"] = ("TIME", 600.0 * np.arange(6), SECONDS)
    writers.netcdf(path, place | {"TEMP": ("TIME", 10.0 + np.arange(6), {})} | variables)
    return path


def test_a_nominal_depth_serves_only_where_nothing_was_measured(tmp_path):
    path = mooring(
        tmp_path / "mooring.nc",
        NOMINAL_DEPTH=("", 55.0, {"standard_name": "depth", "axis": "Z", "units": "m"}),
        PRES_REL=("TIME", [58.0] * 5 + [np.nan], {"units": "dbar"}),
    )
    np.testing.assert_allclose(
        read(path, all_levels=True).frame.depth, [57.6] * 5 + [55], atol=0.05
    )


def test_a_height_above_the_bed_and_an_empty_depth_are_no_axis(tmp_path):
    path = mooring(
        tmp_path / "drifter.nc",
        z=("TIME", np.full(6, 80.0), {"long_name": "Height relative to bed surface"}),
    )
    assert len(read(path)) == 6
    mooring(path, DEPTH=("DEPTH", [-99999.0], {"_FillValue": -99999.0, "standard_name": "depth"}))
    assert len(read(path)) == 6


def test_a_depth_that_only_attributes_tell_of_is_warned_of(points_file, caplog):
    values = [9.0, 8, 7, 6]
    read(points_file(temp=("obs", values, {"sensor_depth": 2.0, "water_depth": 900.0})))
    assert "its attribute" not in caplog.text
    read(points_file(temp=("obs", values, {"sensor_depth": 500.0})))
    assert "sensor_depth is 500.0, but no variable gives a depth" in caplog.text
    height = ("", -50.0, {"standard_name": "height", "positive": "up"})
    read(points_file(temp=("obs", values, {}), alt=height))
    assert "if 'alt' is one" in caplog.text


def test_a_moored_sensor_gives_every_sample_near_its_level():
    table = series([0, 0, 95.2, 96.6, 95.9, 96.3, 95.5, 96.8, 101.5], minutes=60)
    observations = read(table, depth=96)
    assert observations.frame.temperature.tolist() == table.temp[2:-1].tolist()
    assert observations.assumed == {"a moored sensor near the level: taken to be at it": 6}
    assert len(read(table, depth=96, level_tolerance=0.35)) == 2


def test_a_chain_of_sensors_is_interpolated_or_else_gives_its_nearest():
    chain = pd.concat([series([level] * 6) for level in (20.5, 40.5)]).sort_values("time")
    np.testing.assert_allclose(read(chain, depth=30).frame.temperature, [17] * 6)
    np.testing.assert_allclose(read(chain, depth=20).frame.temperature, [17.95] * 6)


def test_a_cast_that_stops_short_is_not_stretched():
    with pytest.raises(InputError, match="does not span"):
        read(casts(depth=LEVELS), depth=151)


@pytest.mark.parametrize("numbered", [False, True])
def test_each_dive_and_climb_of_a_glider_gives_one_value(numbered, tmp_path):
    writers.series_csv(tmp_path / "glider.csv", writers.random_casts(0, 3))
    table = pd.read_csv(tmp_path / "glider.csv")
    if numbered:
        table["profile_index"] = np.arange(len(table)) // 5
    frame = read(table, depth=20).frame
    np.testing.assert_allclose(frame.temperature, [18] * 6)


def test_heave_does_not_part_a_cast():
    depth = np.arange(60) + 2.0 * (np.arange(60) % 2)
    np.testing.assert_allclose(
        read(series(depth, minutes=0.05), depth=30.5).frame.temperature, [16.95]
    )


def test_a_file_that_loses_all_its_rows_is_named_with_the_remedy(text_file, caplog):
    tables = {
        "good": casts(depth=LEVELS),
        "deep": casts(depth=LEVELS + 20),
        "flagged": casts(depth=LEVELS, temp_flag_w=4),
        "copy": casts(depth=LEVELS),
    }
    read([text_file(table.to_csv(index=False), name) for name, table in tables.items()])
    lines = {
        line.partition(": no row is used")[0].rpartition("/")[2]: line for line in caplog.messages
    }
    assert "--surface-depth" in lines["deep"]
    assert "--good-flags" in lines["flagged"]
    assert "--keep-duplicates" in lines["copy"]
    assert "good" not in lines
