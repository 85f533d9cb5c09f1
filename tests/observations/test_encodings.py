"""How files store numbers, units and times."""

import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dpcmpi import InputError, read
from dpcmpi.observations.tabular import units
from tests.observations import writers

WHEN = pd.Timestamp("2001-07-04 02:22:17")


def values(source, variable="temperature", **options):
    return read(source, variable=variable, **options).frame[variable].round(4).tolist()


def column(name, cells):
    return pd.DataFrame({"lon": -40 - np.arange(len(cells)), "lat": 30, "time": WHEN, name: cells})


def test_unsigned_integers(points_file):
    attrs = {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.001, "add_offset": -20.0}
    stored = np.uint16([30_000, 32_769, 45_000, 65_535]).view(np.int16)
    assert values(points_file(sst=("obs", stored, attrs))) == [10, 12.769, 25]


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_min": np.int16(-100), "valid_max": np.int16(2000)},
        {"valid_range": np.int16([-100, 2000])},
        {"valid_range": [272.15, 293.15]},
    ],
)
def test_values_outside_the_declared_range_are_counted_out(limits, points_file):
    attrs = limits | {"scale_factor": 0.01, "add_offset": 273.15, "units": "K"}
    path = points_file(sst=("obs", np.int16([-101, -100, 2000, 2001]), attrs))
    assert values(path) == values(xr.load_dataset(path, engine="netcdf4")) == [-1, 20]
    assert read(path).dropped == {"outside the declared valid range": 2}
    assert len(read(path, valid_range=(-3, 30))) == 4


@pytest.mark.parametrize(
    ("name", "cells", "real"),
    [
        ("THETA", [-9, -1.5, 9], [-1.5, 9]),
        ("oxygen", [-99, 9999, 999.9, 99.9, 9], [99.9, 9]),
        ("TCARBN", [-9, 999, 9999], [999]),
    ],
)
def test_nines_that_a_quantity_cannot_be_are_missing(name, cells, real):
    assert values(column(name, cells), name) == real


def test_nines_far_from_an_unknown_quantity_are_warned_of(caplog):
    assert len(read(column("turbidity", [*range(12), -99]), variable="turbidity")) == 13
    assert "--fill-value -99" in caplog.text


@pytest.mark.parametrize(
    "spellings",
    [
        (
            "umol L-1",
            "µM",
            "uM",
            "UMOL/L",
            "micromoles per liter",
            "mmol/m^3",
            "µmol dm⁻³",
            "ug-at/l",
        ),
        ("umol kg-1", "UMOL/KG", "µmol kg-1", "micromole/kg", "umol.kg^-1", "μmol/Kg"),
        ("umol kg-1", "1e-6 mol kg-1", "µmol/kg-SW", "umol kg^{-1}", "DOXMZZXX) [umol/kg"),
        ("m s-1", "m/s", "meters per second", "meter second-1", "m.s^-1"),
        ("S m-1", "S/m", "mhos/m", "Siemens/metre"),
        ("uatm", "µatm", "microatmosphere", "micro-atm"),
        ("mg m-3", "mg/m3", "ug/l", "milligram m-3", "µg L**-1"),
        ("mL L-1", "ML/L", "ml l-1", "milliliters per liter"),
    ],
)
def test_equal_units_are_equal_however_spelt(spellings):
    first, *others = map(units.tidy, spellings)
    assert first == spellings[0]
    assert all(units.are_equal(first, other) for other in others)
    assert not any(units.are_equal(first, units.tidy(other)) for other in ("mM", "µm", "mg/l"))


def test_units_are_compared_wherever_they_are_declared(tmp_path, caplog):
    names = ("Nitrate [µM]", "NO3uM", "nitrate_mmol_m3", "nitrate")
    pooled = read([column(name, [at]) for at, name in enumerate(names)], variable="nitrate")
    assert (len(pooled), pooled.units) == (4, {"nitrate": "umol L-1"})
    assert "nitrate has no unit here" in caplog.text
    for name, unit in (("a", "UMOL/KG"), ("b", "ML/L")):
        writers.whp_ctd(tmp_path / name, writers.random_casts(0), oxygen=unit)
    assert "unreadable cell" not in read(tmp_path / "a", variable="oxygen").dropped
    with pytest.raises(InputError, match=r"umol kg-1.*mL L-1"):
        read(tmp_path, variable="CTDOXY")


def test_a_scale_beside_a_unit_does_not_hide_it():
    assert values(column("Temperature [IPTS-68, deg F]", [50])) == [10]
    assert values(column("Temp, °F (LGR S/N: 123)", [41])) == [5]


@pytest.mark.parametrize("calendar", ["utc", "julian", "Gregorian"])
def test_calendars_that_count_plain_days(calendar, points_file):
    time = ("obs", [18_812.0] * 4, {"units": "days since 1950-01-01", "calendar": calendar})
    path = points_file(time=time, sst=("obs", [9.0] * 4, {}))
    assert read(path).frame.time[0] == WHEN.normalize()


def test_a_swath_adds_the_time_of_each_pixel(points_file):
    path = points_file(sst=("obs", [9.0] * 4, {}), sst_dtime=("obs", np.int16([0, 1, 2, 90]), {}))
    assert read(path).frame.time.diff().max() == pd.Timedelta(seconds=88)


def test_odv_netcdf_has_its_names_in_long_name(tmp_path):
    both = "N_STATIONS N_SAMPLES"
    flags = {"flag_values": np.int8([49, 52]), "flag_meanings": "good_value bad_value"}
    variables = {
        "longitude": ("N_STATIONS", [-40.0], {}),
        "latitude": ("N_STATIONS", [30.0], {}),
        "metavar4": ("N_STATIONS", [4000.0], {"long_name": "Bot. Depth"}),
        "date_time": ("N_STATIONS", [730_669.0], {"units": "days since 0001-01-01 00:00:00 UTC"}),
        "var1": (both, [[0.0, 10.0, 20.0]], {"long_name": "Depth"}),
        "var2": (both, [[20.0, 5.0, 18.0]], {"long_name": "ITS-90 water temperature"}),
        "var2_qc": (both, np.int8([[49, 52, 49]]), flags),
    }
    writers.netcdf(path := tmp_path / "odv.nc", variables)
    assert values(path, depth=10) == values(path, "var2", depth=10, good_flags=49) == [19]
    assert read(path).frame.time[0] == WHEN.normalize()


def grouped(path, groups):
    """From {group: {variable: values}}, along one dimension of the root."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("obs", 2)
        for group, variables in groups.items():
            for name, data in variables.items():
                file.createVariable(f"{group}/{name}", "f8", "obs")[:] = data
                if name == "time":
                    file[f"{group}/time"].units = "days since 2001-01-01"
    return path


def test_groups(tmp_path):
    place, path = (
        {"lon": [-40, -41], "lat": 30, "time": 0, "profile": [1, 2], "z": 1},
        tmp_path / "a",
    )
    assert values(grouped(path, {"/a/b": place | {"sst": [1, 2]}})) == [1, 2]
    assert values(grouped(path, {"/where": place, "/what": {"sst": [3, 4]}})) == [3, 4]
    grouped(path, {"": place, "/a": {"sst": [1, 2]}, "/b": {"sst": [3, 4], "z": 2}})
    with pytest.raises(InputError, match="groups a, b all hold temperature; choose with --group"):
        read(path)
    assert (values(path, group="b"), values(path, group="all")) == ([3, 4], [1, 2, 3, 4])


def test_a_file_that_is_open_elsewhere_can_be_read_twice(points_file):
    path = points_file("NETCDF4", sst=("obs", [9.0] * 4, {}))
    with netCDF4.Dataset(path, "a") as file:
        for name in ("PLATFORM", "TRAJECTORY"):
            file.createVariable(name, str)[...] = np.array("sg558", object)
    script = (
        "import sys, dpcmpi, xarray; held = xarray.open_dataset(sys.argv[1], engine='netcdf4');"
        "print([len(dpcmpi.read(sys.argv[1])) for _ in range(3)], held.PLATFORM.item())"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "[4, 4, 4] sg558\n")


def timed(text_file, header, cells):
    return text_file(f"lon,lat,{header},sst\n-40,30,{cells},9\n")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Time (PST)", "2001-07-03,18:22:17"),
        ("Date_Time_PDT", "2001-07-03 19:22:17"),
        ('"Date Time, GMT-07:00"', "2001-07-03 19:22:17"),
        ("time [UTC+5:30]", "2001-07-04 07:52:17"),
        ("Date,Time (+02:00)", "2001-07-04,04:22:17"),
        ("time (WEST)", "2001-07-04 03:22:17"),
        ("time (Europe/Oslo)", "2001-07-04 04:22:17"),
        ("time (PST)", "2001-07-04T02:22:17Z"),
        ("time", "2001-07-03 22:22:17 EDT"),
        ("date,time,time_zone", "2001-07-04,11:22:17,JST"),
        ("Date,Time,DateTime_local,ISO_DateTime_UTC", "7/3/2001,19:22:17,x,2001-07-04T02:22:17Z"),
        ("date_local,time_local,date_gmt,time_gmt", "2001-07-03,19:22:17,2001-07-04,02:22:17"),
        ("year,month_gmt,day_gmt,time_gmt,day_local", "2001,7,4,0222.283,3"),
        ("year,month,day,time (PDT)", "2001,7,3,192217"),
        ("yr,mon,day,hh,mm,ss", "2001,07,04,02,22,17."),
        ("YYYY,MM,DD,hh,mm,ss", "2001,07,04,02,22,17"),
        ("year,month,day,hour,minute,second", '"2,001",7,4,2,22,17'),
    ],
)
def test_times_in_zones_and_in_parts(header, cells, text_file):
    assert read(timed(text_file, header, cells)).frame.time[0] == WHEN


def test_a_zone_that_is_not_known(text_file, caplog):
    path = timed(text_file, "time (CST)", "2001-07-04 10:22:17")
    with pytest.raises(InputError, match=r"China's; give --time-zone"):
        read(path)
    assert read(path, time_zone="+08:00").frame.time[0] == WHEN
    path = timed(text_file, "Local time", "2001-07-03 23:22:17")
    read(path)
    assert "read as UTC; give --time-zone" in caplog.text
    assert read(path, time_zone="America/Halifax").frame.time[0] == WHEN
    path = timed(text_file, "date", "2001-07-01")
    assert read(path, time_zone="+09:00").frame.time[0] == pd.Timestamp("2001-07-01")


@pytest.mark.parametrize("name", ["Time (PT)", "Time [ChST]", "time_pacific", "Ship time"])
def test_a_zone_without_a_known_offset_is_warned_of(name, text_file, caplog):
    path = timed(text_file, f"date,{name}", "2001-07-03,19:22:17")
    read(path)
    assert f"'{name}' gives no known zone" in caplog.text
    assert read(path, time_zone="America/Los_Angeles").frame.time[0] == WHEN


def test_manganese_and_suspended_solids_are_no_times(text_file):
    path = timed(text_file, "date,hour,Fe,Mn,SS", "2001-07-04,2,1,900,<5")
    assert read(path).frame.time[0] == WHEN.floor("h")


def test_a_date_beside_two_clocks_is_in_doubt(text_file, caplog):
    read(timed(text_file, "Date (UTC),Time (local),Time (UTC)", "2001-07-04,19:22,02:22"))
    assert "is taken to be" not in caplog.text
    read(timed(text_file, "Date,Time (local),Time (UTC)", "2001-07-03,19:22,02:22"))
    assert "'Date' is taken to be in the zone of 'Time (UTC)'" in caplog.text


def test_a_spreadsheets_marks_of_thousands_and_row_of_totals(text_file):
    rows = "x;-40;30;20.010.704;1.605;9\nx;-1;2;20.010.704;937;8\nTotal;-41;32;;;17\n"
    observations = read(text_file("ship;lon;lat;date;time;sst\n" + rows), max_inland=3000)
    assert observations.frame.time.dt.strftime("%y%m%d %H%M").tolist() == [
        "010704 1605",
        "010704 0937",
    ]
    assert observations.dropped == {"row of totals": 1}
