"""Each format, on files that the tests write."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpcmpi import InputError, read
from tests.observations import writers
from tests.observations.writers import levels_of, random_casts

COLUMNS = ["lon", "lat", "time", "depth", "temperature"]
SEEDED = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=5,
    suppress_health_check=list(HealthCheck),
)


def assert_same(observations, casts):
    expected = levels_of(casts, good_only=True)
    pd.testing.assert_frame_equal(observations.frame[COLUMNS], expected[COLUMNS], rtol=0, atol=1e-9)
    assert observations.frame.profile.nunique() == len(casts)


@pytest.mark.parametrize("write", writers.IN_DEPTH)
@SEEDED
@given(seed=st.integers(0, 2**32), count=st.integers(1, 8))
def test_casts_survive_a_round_trip(write, tmp_path, seed, count):
    casts = random_casts(seed, count)
    write(tmp_path / "data", casts)
    assert_same(read(tmp_path / "data", all_levels=True), casts)


@pytest.mark.parametrize("write", writers.IN_DEPTH)
def test_gzip_and_small_pieces_change_nothing(write, tmp_path, request):
    write(tmp_path / "data", random_casts(1, 9))
    whole = read(tmp_path / "data", depth=12)
    request.getfixturevalue("small_pieces")
    (tmp_path / "zipped").write_bytes(gzip.compress((tmp_path / "data").read_bytes()))
    pieces = read(tmp_path / "zipped", depth=12)
    pd.testing.assert_frame_equal(pieces.frame, whole.frame)
    assert pieces.dropped == whole.dropped


@pytest.mark.parametrize("write", [writers.wod_netcdf, writers.en4, writers.cf_indexed])
@pytest.mark.parametrize("decoded", [True, False])
def test_datasets_read_as_their_files_do(write, decoded, tmp_path):
    write(tmp_path / "data.nc", casts := random_casts(2))
    dataset = xr.load_dataset(tmp_path / "data.nc", engine="netcdf4", decode_cf=decoded)
    assert_same(read(dataset, all_levels=True), casts)


@pytest.mark.parametrize("write", [writers.wod_ascii, writers.wod_csv, writers.wod_netcdf])
def test_wod_names_its_instrument_and_counts_its_flags(write, tmp_path):
    write(tmp_path / "data", casts := random_casts(3))
    observations = read(tmp_path / "data", all_levels=True)
    assert set(observations.frame.instrument) == {"XBT"}
    assert observations.dropped == {"quality flag": levels_of(casts).flag.sum()}
    assert not read(tmp_path / "data", all_levels=True, good_flags="0,1").dropped


def test_wod_variables_keep_to_their_own_casts(tmp_path):
    writers.wod_netcdf(tmp_path / "data", casts := random_casts(3))
    assert read(tmp_path / "data", variable="salinity").frame.profile.tolist() == [casts[-1].number]


def test_the_same_casts_count_once_in_one_format_or_many(tmp_path):
    casts = random_casts(4)
    for write in writers.IN_DEPTH:
        write(tmp_path / write.__name__, casts)
    (tmp_path / "README.txt").write_text("Downloaded last week.")
    assert_same(read(tmp_path, all_levels=True), casts)
    surface = read(str(tmp_path / "*"))
    assert surface.dropped["duplicate"] == len(casts) * (len(writers.IN_DEPTH) - 1)
    assert len(surface) == len(read([tmp_path / "odv"] * 2)) == len(casts)


@pytest.mark.parametrize("place", [3, 7, 8, 10, 11])
def test_a_text_column_changes_nothing_in_odv(place, tmp_path):
    path = tmp_path / "data.txt"
    writers.odv(path, casts := random_casts(5))
    lines = [line.split("\t") for line in path.read_text().splitlines()]
    for number, cells in enumerate(lines[2:]):
        cells.insert(place, 'calm, "warm" 4' if number else "Remarks on temperature")
    path.write_text("\n".join(map("\t".join, lines)))
    assert_same(read(path, all_levels=True), casts)


def test_odv_time_series_and_declared_fills(text_file):
    path = text_file(
        "//<MissingValueIndicators>-5</MissingValueIndicators>\n"
        "Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\t"
        "Latitude [degrees_north]\ttime_ISO8601\tQF\tTemperature [°C]\tQF\n"
        "A\t1\t*\t2001-01-01\t-40\t30\t2001-02-03T04:00\t0\t11\t0\n"
        "\t\t\t\t\t\t2001-02-04T04:00\t0\t-5\t0\n"
        "\t\t\t\t\t\t2001-02-05T04:00\t0\t12\t8\n"
        "\t\t\t\t\t\t2001-02-06T04:00\t0\t13\n",
        encoding="latin-1",
    )
    observations = read(path)
    assert observations.frame.time.dt.day.tolist() == [3, 6]
    assert observations.dropped == {"missing value": 1, "quality flag": 1}


def test_whp_bottles_use_pressure_and_not_the_sea_bed(tmp_path):
    writers.whp_bottle(tmp_path / "hy1.csv", casts := random_casts(6))
    frame, expected = read(tmp_path / "hy1.csv", all_levels=True).frame, levels_of(casts, True)
    assert frame.pressure.tolist() == expected.depth.tolist()
    assert frame.time.tolist() == expected.time.dt.floor("min").tolist()
    assert set(frame.platform) == {"33XX1"}


def test_whp_ctd_takes_its_position_from_the_header(text_file, caplog):
    text = (
        "CTD,20200101TEST\nNUMBER_HEADERS = 9\nEXPOCODE = 33XX1\nSTNNBR = 4\nCASTNO = 1\n"
        "DATE = 20080205\nTIME = 0207\nLATITUDE = 30.5\nLONGITUDE = -40.25\nDEPTH = 4000\n"
        "CTDPRS,CTDPRS_FLAG_W,CTDTMP,CTDTMP_FLAG_W\nDBAR,,ITS-90,\n"
        "2.0,2,21.0,6\n4.0,2,20.5,2\n6.0,2,-999.0000,9\n"
    )
    row = read(text_file(text + "END_DATA\n")).frame.iloc[0]
    assert (row.lon, row.lat, row.temperature, row.instrument) == (-40.25, 30.5, 20.5, "CTD")
    assert row.time == pd.Timestamp("2008-02-05 02:07")
    assert len(read(text_file(text))) == 1
    assert "END_DATA is missing" in caplog.text
    for cut in (text[:-1], text[:-13] + "\n"):
        with pytest.raises(InputError, match="END_DATA is missing; the file is cut short"):
            read(text_file(cut))


@pytest.mark.parametrize(
    ("write", "level", "count", "tick"),
    [
        (writers.whp_bottle, "pressure", 5, "min"),
        (writers.split_csv, "pressure", 5, "min"),
        (writers.whp_ctd, "pressure", 1, "min"),
        (writers.cnv, "depth", 1, "s"),
        (writers.btl, "depth", 1, "s"),
    ],
)
@SEEDED
@given(seed=st.integers(0, 2**32))
def test_ships_files_survive_a_round_trip(write, level, count, tick, tmp_path, seed):
    """To within a hundredth of a minute of arc, and the tick of the format's clock."""
    write(tmp_path / "data", casts := random_casts(seed, count))
    frame, expected = read(tmp_path / "data", all_levels=True).frame, levels_of(casts, True)
    np.testing.assert_allclose(frame[["lon", "lat"]], expected[["lon", "lat"]], rtol=0, atol=1e-4)
    assert frame[level].tolist() == expected.depth.tolist()
    assert frame.temperature.tolist() == expected.temperature.tolist()
    assert frame.time.tolist() == expected.time.dt.floor(tick).tolist()
    assert frame.profile.nunique() == count


@SEEDED
@given(seed=st.integers(0, 2**32))
def test_argo_profiles_survive_a_round_trip(tmp_path, seed):
    rng = np.random.default_rng(seed)
    modes, (raw, adjusted) = rng.choice(list("RAD"), 6), rng.uniform(0, 30, (2, 6, 2))
    flags = rng.choice(list("1234"), (2, 6, 2))
    flags[:, 0, 0] = "1"
    texts = ([*map("".join, each)] for each in flags)
    writers.argo(tmp_path / "float.nc", "".join(modes), raw, adjusted, *texts)
    is_raw = (modes == "R")[:, None]
    good = np.isin(np.where(is_raw, *flags), ["1", "2"])
    frame = read(tmp_path / "float.nc", all_levels=True).frame
    assert frame.temperature.tolist() == np.where(is_raw, raw, adjusted)[good].tolist()
    assert frame.pressure.tolist() == np.where(is_raw, [4, 20], [5, 21])[good].tolist()


@SEEDED
@given(seed=st.integers(0, 2**32), attached=st.booleans())
def test_marine_reports_survive_a_round_trip(tmp_path, seed, attached):
    expected = levels_of(random_casts(seed)).groupby("profile").first().reset_index()
    expected = expected.round({"lon": 2, "lat": 2, "temperature": 1}).assign(depth=0.0)
    reports = [
        writers.imma_report(row.time, row.lon, row.lat, row.temperature, "1" * attached)
        for row in expected.itertuples()
    ]
    (tmp_path / "data").write_text("".join(reports))
    frame = read(tmp_path / "data").frame
    pd.testing.assert_frame_equal(frame[COLUMNS], expected[COLUMNS], rtol=0, atol=1e-9)
    assert (set(frame.platform), set(frame.instrument)) == ({"KGJX"}, {"engine intake"})


def test_the_trimming_limit_can_be_moved(text_file):
    time = pd.Timestamp("1950-06-01")
    path = text_file("".join(writers.imma_report(time, -40, 30, int(f), f) for f in "1357"))
    assert read(path).frame.temperature.tolist() == [1, 3]
    assert read(path, good_flags=[1, 2, 3, 4, 5]).frame.temperature.tolist() == [1, 3, 5]


def test_marine_reports_copied_from_a_web_page(text_file):
    report = writers.imma_report(pd.Timestamp("1950-06-01"), -40, 30, 12, "1")
    path = text_file(report + report.replace(" 120", " 130").replace(" ", "\xa0"))
    assert read(path).frame.temperature.tolist() == [12, 13]


def test_a_missing_day_goes_mid_month_and_is_counted(text_file, caplog):
    cast = random_casts(7, 1)[0]
    for content in (
        writers.wod_cast(cast, day=0),
        writers.imma_report(cast.time, -40, 30, 12, day=""),
        f"lon,lat,year,month,day,sst\n-40,30,{cast.time:%Y,%m},,12\n",
        f"lon,lat,time,sst\n-40,30,{cast.time:%Y-%m},12\n",
    ):
        caplog.clear()
        observations = read(text_file(content))
        assert observations.frame.time[0].normalize() == cast.time.normalize().replace(day=15)
        assert observations.assumed == {"no day: placed on the 15th": 1}
        assert "1 rows have no day" in caplog.text


def test_a_missing_date_is_dropped_and_counted(text_file):
    path = text_file("lon,lat,year,month,sst\n-40,30,1990,,12\n-41,30,,3,12\n-42,30,1990,3,12\n")
    assert read(path).dropped == {"no date": 2}
    assert read(path, needs_time=False).frame.time.isna().tolist() == [True, True, False]


@pytest.fixture
def float_file(tmp_path):
    writers.argo(
        tmp_path / "float.nc",
        modes="RADDD",
        raw=[[10, 11]] * 5,
        adjusted=[[99999, 99999], [20, 21], [22, 23], [99999, 25], [26, 27]],
        raw_flags=["14", "44", "11", "11", "11"],
        adjusted_flags=["  ", "12", "41", "41", "11"],
        position_flags="11114",
    )
    return tmp_path / "float.nc"


def test_adjusted_argo_values_obey_their_own_flags(float_file):
    observations = read(float_file, all_levels=True)
    assert observations.frame.temperature.tolist() == [10, 20, 21, 23, 25]
    assert observations.frame.pressure.tolist() == [4, 5, 21, 21, 21]
    assert observations.dropped == {
        "missing value": 1,
        "position or time flag": 2,
        "quality flag": 2,
    }


def test_the_argo_rule_can_be_changed_and_is_recorded(float_file):
    delayed = read(float_file, all_levels=True, data_modes="d", good_flags="1")
    assert delayed.frame.temperature.tolist() == [23, 25]
    assert delayed.dropped["other data mode"] == 4
    assert delayed.flag_rules["Argo"].startswith("Argo flags 1; data modes D;")


def test_argopy_points_as_a_dataset_and_as_a_frame():
    points = {
        "PLATFORM_NUMBER": [6900001] * 3,
        "CYCLE_NUMBER": [1, 1, 2],
        "DIRECTION": ["A"] * 3,
        "DATA_MODE": ["D"] * 3,
        "PRES": np.float32([3, 8, 4]),
        "PRES_QC": [1] * 3,
        "TEMP": np.float32([20, 19, 18]),
        "TEMP_QC": [4, 1, 2],
        "TEMP_ERROR": [0.002] * 3,
        "POSITION_QC": [1] * 3,
        "TIME_QC": [1] * 3,
        "LONGITUDE": [-40.0] * 3,
        "LATITUDE": [30.0] * 3,
        "TIME": pd.to_datetime(["2020-01-01", "2020-01-01", "2020-01-11"]),
    }
    dataset = xr.Dataset({name: ("N_POINTS", values) for name, values in points.items()})
    dataset = dataset.set_coords(["LONGITUDE", "LATITUDE", "TIME"])
    for source in (dataset, dataset.to_dataframe()):
        frame = read(source).frame
        assert frame.temperature.tolist() == [19, 18]
        assert (set(frame.platform), set(frame.instrument)) == ({"6900001"}, {"PFL"})
        assert "error" not in frame


def test_divand_observations_beside_a_grid(tmp_path):
    variables = {
        "lon": ("lon", [0.0, 1.0, 2.0], {"standard_name": "longitude"}),
        "obslon": ("observations", [-40.0, -41.0], {}),
        "obslat": ("observations", [30.0, 31.0], {}),
        "obsdepth": ("observations", [1.0, 2.0], {"units": "meters"}),
        "obstime": ("observations", [1.0, 2.5], {"units": "days since 2000-01-01 00:00:00"}),
        "Oxygen": ("observations", [210.0, 220.0], {"units": "µmol/kg"}),
    }
    writers.netcdf(tmp_path / "obs.nc", variables)
    observations = read(tmp_path / "obs.nc", variable="oxygen")
    assert observations.frame.time[1] == pd.Timestamp("2000-01-03 12:00")
    assert observations.units == {"oxygen": "umol kg-1"}


@pytest.mark.parametrize(
    ("units", "calendar", "value"),
    [
        ("days since -4713-01-01T00:00:00Z", "julian", 2457025.5),
        ("hours since 0001-01-01 00:00:0.0", "standard", 735601.5 * 24),
        ("days since 0001-01-01", "proleptic_gregorian", 735599.5),
        ("seconds since 2015-01-02 06:00:00 -06:00", "gregorian", 0.0),
    ],
)
def test_origins_of_time(units, calendar, value, tmp_path):
    variables = {
        "lon": ("", -40.0, {}),
        "lat": ("", 30.0, {}),
        "time": ("time", [value], {"units": units, "calendar": calendar}),
        "sst": ("time", np.int16([1250]), {"scale_factor": 0.01, "add_offset": 5.0}),
    }
    writers.netcdf(tmp_path / "buoy.nc", variables)
    row = read(tmp_path / "buoy.nc").frame.iloc[0]
    assert (row.time, row.temperature) == (pd.Timestamp("2015-01-02 12:00"), 17.5)
