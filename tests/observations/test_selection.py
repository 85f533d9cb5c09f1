"""Regions, levels, screening, and observations that are already read."""

import gsw
import numpy as np
import pandas as pd
import pytest

from dpcmpi import InputError, Observations, read
from dpcmpi.geo.land import surface_mask
from dpcmpi.observations.inland import far_inland
from dpcmpi.observations.options import Selection


def table(**columns):
    defaults = {"lon": -40.0, "lat": 30.0, "time": "2001-02-03", "temperature": 10.0}
    return pd.DataFrame(defaults | columns)


def test_regions_across_the_date_line_in_any_spelling():
    frame = table(lon=[179, -179, 181, 160, 340, 3], lat=[0, 1, 2, 3, 4, -5])
    for region in ((170, 190, -9, 9), (170, -170, -9, 9), (-190, -170, -9, 9)):
        assert read(frame, region=region).frame.lon.tolist() == [179, -179, -179]
    assert read(frame, region=(-80, 15, -9, 9)).frame.lon.tolist() == [-20, 3]


def test_0_to_360_gives_the_very_same_rows():
    lon = np.random.default_rng(0).uniform(-55, -20, 200).round(4)
    signed, turned = read(table(lon=lon)), read(table(lon=(lon + 360).round(4)))
    pd.testing.assert_frame_equal(signed.frame, turned.frame, check_exact=True)


def test_an_empty_selection_gives_the_count_of_each_filter():
    frame = table(lon=[-40, -41, -20, -40], temperature=[1, 2, 3, np.nan])
    counts = r"(?s)left of 4 rows.*1  missing value.*1  outside the region.*2  outside the period"
    with pytest.raises(InputError, match=counts):
        read(frame, region=(-50, -30, 0, 40), period=(1990, 2000))


def test_impossible_rows_are_counted_by_reason():
    frame = table(
        lon=[-40, 400, np.nan, -41, -42, 10, -43],
        lat=[30, 30, 30, 30, 30, 25, 30],
        temperature=[10, 10, 10, 60, 10, 10, 10],
        time=["2001-02-03"] * 4 + ["0201-02-03"] + ["2001-02-03"] * 2,
        depth=[0] * 6 + [20_000],
    )
    reasons = ["no position", "impossible position", "impossible date", "impossible depth"]
    assert read(frame).dropped == dict.fromkeys([*reasons, "impossible value", "far inland"], 1)
    assert len(read(frame, valid_range=(0, 70), max_inland=3000)) == 3


def test_coasts_harbours_and_lakes_stay():
    wet = [(-70.67, 41.53), (-1.1, 50.8), (-87.5, 47.6), (51, 42), (-87.62, 41.89), (179.9, 68.9)]
    dry = [(-3.7, 40.4), (10, 25), (-100, 38), (133, -25), (0, -89.9)]
    lon, lat = np.transpose(wet + dry)
    assert far_inland(lon, lat, 50).tolist() == [False] * len(wet) + [True] * len(dry)


def test_the_inland_limit_is_a_distance():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(13, 18, 60), rng.uniform(-27, -23, 60)  # the Namib, which has no lakes
    row, column = np.nonzero(surface_mask().wet[720:840, 2290:2390])
    east = ((column + 2290.5) / 12 - 180 - lon[:, None]) * np.cos(np.radians(lat[:, None]))
    distance = 111.2 * np.hypot(east, (row + 720.5) / 12 - 90 - lat[:, None]).min(axis=1)
    clear = np.abs(distance - 100) > 12  # a pixel's diagonal
    np.testing.assert_array_equal(far_inland(lon, lat, 100)[clear], distance[clear] > 100)


def test_what_is_and_is_not_a_duplicate():
    frame = table(
        time=["2001-02-03 04:00"] * 4 + ["2001-02-03 04:01"],
        temperature=[10, 10, 11, 10, 10],
        platform=["A", "A", "A", "B", "A"],
    )
    for rows in (frame, frame.assign(depth=2)):
        assert read(rows).frame.row.tolist() == [1, 3, 4, 5]
        assert read(rows).dropped == {"duplicate": 1}
    assert len(read(frame, keep_duplicates=True)) == 5


def test_a_ctd_cast_stands_for_its_bottle_copy():
    frame = table(
        profile=[1, 1, 2, 2],
        instrument=["bottle", "bottle", "ctd", "ctd"],
        pressure=[900, 1100, 990, 1010],
        temperature=[8, 6, 7.2, 7.0],
    )
    observations = read(frame, pressure=1000)
    assert observations.frame.temperature.tolist() == pytest.approx([7.1])
    assert observations.dropped == {"other level of a profile": 2, "bottle copy of a CTD cast": 1}


def test_the_surface_is_the_shallowest_level_near_it():
    frame = table(profile=[1, 1, 2, 2], depth=[8, 3, 15, 30], temperature=[1, 2, 3, 4])
    assert read(frame).frame.temperature.tolist() == [2]
    assert read(frame, surface_depth=20).frame.temperature.tolist() == [2, 3]


def test_interpolation_neither_extrapolates_nor_crosses_a_wide_gap():
    depth = np.array([90, 130, 0, 400, 100, 10, 99, 101, 150])
    frame = table(profile=[1, 1, 2, 2, 3, 4, 4, 5, 5], depth=depth, temperature=20 - depth / 50)
    observations = read(frame, depth=100, keep_duplicates=True)
    assert observations.frame.profile.tolist() == [1, 3]
    np.testing.assert_allclose(observations.frame[["depth", "temperature"]], [[100, 18]] * 2)
    assert observations.dropped["gap around the level too wide"] == 1
    assert observations.dropped["profile does not span the level"] == 2
    assert len(read(frame, depth=100, max_gap=400, keep_duplicates=True)) == 3


def test_depth_and_pressure_are_not_confused():
    frame = table(pressure=[3900.0, 4200.0], temperature=[3.9, 4.2])
    expected = gsw.p_from_z(-4000, 30) / 1000
    assert read(frame, depth=4000).frame.temperature[0] == pytest.approx(expected, abs=1e-4)


def test_the_order_of_rows_does_not_matter(small_pieces):
    rng = np.random.default_rng(1)
    number, depth = np.repeat(np.arange(20), 10), rng.uniform(0, 200, 200)
    frame = table(lon=-40 + number / 10, depth=depth, temperature=np.cos(depth))
    found = read(frame.sample(frac=1, random_state=0), depth=100, max_gap=200).frame
    ordered = [cast for _, cast in frame.sort_values("depth").groupby("lon")]
    expected = [np.interp(100, cast.depth, cast.temperature) for cast in ordered]
    np.testing.assert_allclose(found.sort_values("lon").temperature, expected)


@pytest.mark.parametrize(
    ("sigma", "reference"), [(27.2, 0), (31.9, 1000), (36.5, 2000), (41, 3000)]
)
def test_an_isopycnal_has_its_density(sigma, reference):
    pressure = np.arange(0, 2000.0, 10)
    frame = table(pressure=pressure, temperature=20 - pressure / 120, salinity=36 - pressure / 2500)
    assert Selection(isopycnal=sigma).density_reference == reference
    row = read(frame, isopycnal=sigma, variable="pressure").frame.iloc[0]
    absolute = gsw.SA_from_SP(36 - row.pressure / 2500, row.pressure, -40, 30)
    density = gsw.pot_rho_t_exact(absolute, 20 - row.pressure / 120, row.pressure, reference)
    assert density - 1000 == pytest.approx(sigma, abs=2e-3)  # the error of gsw's polynomial


def test_rows_without_a_level_are_taken_as_they_are(caplog):
    sources = [table(lon=[-40, -41]), table(lon=-42, depth=[490, 510])]
    assert len(read(sources, depth=500)) == 3
    assert "taken to be at 500 m" in caplog.text


def test_residual_profiles_keep_their_negative_values():
    frame = table(pressure=[5, 900], temperature=[-4.8, 0.1], salinity=[-1.1, 0]).drop(
        columns="time"
    )
    both = ("temperature", "salinity")
    assert len(read(frame, variables=both, all_levels=True, needs_time=False)) == 2


@pytest.fixture
def profiles():
    frame = table(
        lon=[-40, -40, -30, -30, 400], depth=[0, 20, 0, 20, 0], salinity=[35, 36, 34, 35, 0]
    )
    return read(frame.assign(platform="<b>A</b>"), variable="salinity", all_levels=True)


def test_observations_are_only_selected_further(profiles):
    narrowed = read(profiles, region=(-35, 0, 0, 40), depth=10)
    assert narrowed.frame[["salinity", "row"]].to_numpy().tolist() == [[34.5, 3]]
    assert (narrowed.variables, narrowed.units) == (("salinity",), profiles.units)
    assert sum(narrowed.dropped.values()) == 4
    pd.testing.assert_frame_equal(read(narrowed).frame, narrowed.frame)
    for wrong in ({"depth": 15}, {"variable": "temperature"}):
        with pytest.raises(InputError, match="read again"):
            read(narrowed, **wrong)


def test_observations_survive_saving(profiles, tmp_path):
    profiles.save(tmp_path / "saved.parquet")
    loaded = Observations.load(tmp_path / "saved.parquet")
    pd.testing.assert_frame_equal(loaded.frame, profiles.frame)
    assert vars(loaded) | {"frame": 0} == vars(profiles) | {"frame": 0}
    profiles.frame.to_parquet(tmp_path / "plain.parquet")
    with pytest.raises(InputError, match="not saved observations"):
        Observations.load(tmp_path / "plain.parquet")


def test_observations_describe_themselves(profiles):
    assert "4 rows" in repr(profiles)
    assert "1 impossible position" in repr(profiles)
    assert "&lt;b&gt;A" in profiles._repr_html_()
    assert "<DataFrame>" not in profiles._repr_html_()
