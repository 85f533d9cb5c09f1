"""Which rows are stray. Nothing here is fitted."""

import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.isolation import far_in_space, far_in_time, out_of_place
from dpcmpi.models.dpc.study.platform_days import platform_day_keys
from dpcmpi.models.dpc.study.strays import without_strays
from dpcmpi.models.dpc.study.tracks import off_track
from dpcmpi.parallel.communicator import Communicator

LATE, FAR, MISLOCATED = [7], [1200], list(range(2000, 2012))


def survey():
    """3,000 rows of 1991-94, with a wrong year, a lost sign, and a tropical leg in cold water."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform((-45, 12), (-25, 50), (3000, 2)).T
    table = pd.DataFrame({"lon": lon, "lat": lat})
    table["time"] = np.datetime64("1991-01-01") + rng.integers(1461, size=3000).astype("m8[D]")
    table["temperature"] = 36 - lat * 0.6 + rng.normal(0, 0.5, 3000)
    table.loc[LATE, "time"] = pd.Timestamp("2081-03-04")
    table.loc[FAR, ["lon", "lat"]] = 150, 25
    table.loc[MISLOCATED, "lat"] = np.linspace(56, 57, 12)
    table.loc[MISLOCATED, ["lon", "temperature"]] = -35, 27
    return table


def screened(table, **given):
    options = FitOptions.parse(given)
    read = dpcmpi.read(table, **{key: given[key] for key in ("region", "period") if key in given})
    return without_strays(read, options, Communicator())


def test_strays_are_counted_and_named_and_do_not_set_the_extent():
    kept, options, strays = screened(survey())
    assert sorted(strays.rows["row"] - 1) == LATE + FAR + MISLOCATED
    assert kept.dropped == {"stray date": 1, "stray position": 13}
    assert len(kept) == 3000 - 14
    assert (options.period, options.region) == ((1991, 1994), (-45, -25, 12, 50))
    assert "row 8 (" in strays.warnings[0]
    assert "2081-03-04" in strays.warnings[0]
    assert "row 1201 (" in strays.warnings[1]
    assert "and 8 more" in strays.warnings[1]


def test_a_given_period_or_region_keeps_what_it_holds():
    assert "stray date" not in screened(survey(), period=(1991, 2081))[0].dropped
    kept, _, strays = screened(survey(), region=(-50, 160, 10, 60))
    assert kept.dropped == {"stray date": 1}
    assert strays.warnings[1].startswith("Kept 13 rows")
    kept = screened(survey(), region=(-50, 160, 10, 60), keep_strays=False)[0]
    assert kept.dropped == {"stray date": 1, "stray value": 13}


@pytest.mark.parametrize(
    "given", [{"keep_strays": True}, {"preset": "lattice"}, {"preset": "paper"}, {"reach": 2}]
)
def test_nothing_is_dropped_if_asked_or_on_a_single_lattice(given):
    kept, options, _ = screened(survey(), **given)
    assert (len(kept), options.period, options.region) == (3000, None, None)


@pytest.mark.parametrize("given", [{}, {"region": (-50, 160, 10, 60)}])
def test_the_settled_options_select_the_same_rows(given):
    kept, options, _ = screened(survey(), **given)
    repeated = screened(survey(), **options.model_dump())[0]
    resumed = without_strays(dpcmpi.read(survey()), options, Communicator())[0]
    assert resumed.dropped == kept.dropped
    for other in (repeated, resumed):
        assert other.frame["row"].tolist() == kept.frame["row"].tolist()


@pytest.mark.parametrize(
    ("years", "strays"),
    [
        ({1991: 15, 1992: 15, 2081: 1}, [2081]),
        ({1991: 1500, 1992: 1500, 1900: 30}, [1900]),
        ({1991: 1500, 1992: 1500, 1970: 100}, []),
        ({1991: 3000, 1987: 1, 1983: 1, 1979: 1}, []),
        ({1991: 5, 2081: 1}, []),
    ],
)
def test_a_date_is_stray_only_if_few_rows_have_it_and_none_lead_to_it(years, strays):
    year = np.repeat(list(years), list(years.values()))
    assert np.unique(year[far_in_time(year)]).tolist() == strays


def test_a_bay_keeps_its_offshore_station_and_loses_a_slip_of_two_degrees():
    lon, lat = np.random.default_rng(0).uniform((-82.7, 27.6), (-82.4, 27.9), (1000, 2)).T
    lon[:8], lat[8] = -84.5, 25.7
    assert np.flatnonzero(far_in_space(lon, lat)).tolist() == [8]


def test_an_estuary_is_not_mislocated():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform((-73, 33), (-62, 38), (3000, 2)).T
    salinity = rng.normal(35, 0.5, 3000)
    lon[:20], lat[:20], salinity[:20] = -76.3, 38.5, rng.normal(12, 1, 20)
    assert not out_of_place(lon, lat, salinity).any()


def voyage(name):
    """One ship criss-crosses the survey's sea, but for a watch of tropical readings far north."""
    table, turn = survey().drop(LATE + FAR + MISLOCATED), np.arange(600)
    ship = pd.DataFrame({"lon": -35 + 8 * np.sin(turn / 40), "lat": 20 + 6 * np.cos(turn / 30)})
    ship["time"] = np.datetime64("1992-01-01") + 4 * turn.astype("m8[h]")
    ship["temperature"], ship["platform"] = 36 - ship["lat"] * 0.6, name
    ship.loc[300:302, "lat"] += 34
    return pd.concat([ship, table], ignore_index=True)


def test_rows_off_their_ships_track_are_stray_even_among_many():
    kept, _, strays = screened(voyage("Discovery"))
    assert kept.dropped == {"stray value": 3}
    assert strays.rows["row"].tolist() == [301, 302, 303]
    assert not screened(voyage(None))[0].dropped


def test_a_row_off_track_stays_if_its_value_suits_its_place():
    table = voyage("Discovery")
    table.loc[300:302, "temperature"] -= 34 * 0.6
    assert not screened(table)[0].dropped


def test_a_fleet_under_one_name_has_no_track():
    turn = np.arange(600)
    days = platform_day_keys(0 * turn, np.datetime64("1992-01-01") + turn.astype("m8[h]"))
    assert off_track(90.0 * (turn % 100 == 50), 0.0 * turn, days).sum() == 6
    assert not off_track(90.0 * (turn % 4 == 0), 0.0 * turn, days).any()


def test_a_lone_tropical_row_is_stray_among_a_few_sound_ones():
    table = survey().drop(LATE + FAR + MISLOCATED[5:])
    table.loc[MISLOCATED[1:5], "temperature"] = 3
    assert screened(table)[2].rows["temperature"].tolist() == [27]


@pytest.mark.long
def test_the_navys_tropical_rows_leave_the_arctic(shared):
    read = dpcmpi.read(shared / "data/navy_global.csv.gz")
    kept, _, strays = without_strays(read, FitOptions(), Communicator())
    assert (read.frame["lat"] > 81).sum() > 70
    assert kept.frame["lat"].max() < 81
    polar = kept.frame[(kept.frame["lat"] > 70) | (kept.frame["lat"] < -55)]
    assert polar["temperature"].max() < 22
    assert len(strays.rows) < len(read) / 2000
