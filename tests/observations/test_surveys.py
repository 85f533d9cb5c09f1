"""Tables of tows: years without dates, counts that recur, and a depth that is no level."""

import numpy as np
import pandas as pd
import pytest

from dpcmpi import InputError, read
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.observations import reasons
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.communicator import Communicator


def tows(**columns):
    place = {"lon": -40 - np.arange(6.0), "lat": 30.0, "year": [2003, 2005] * 3}
    return pd.DataFrame(place | {"cod": [0, 1.5, 0, 80.2, 3.1, 0]} | columns)


def test_a_year_alone_stands_at_its_middle_and_is_counted():
    found = read(tows(hour=23), variable="cod", time_zone="-08:00")
    assert set(found.frame["time"].astype(str)) == {"2003-07-01", "2005-07-01"}
    assert found.assumed == {reasons.WHOLE_YEAR: 6}


def test_years_under_another_name_are_read_once_they_are_named():
    table = tows().rename(columns={"year": "time"})
    with pytest.raises(InputError, match="--column year=NAME"):
        read(table, variable="cod")
    assert len(read(table, variable="cod", column={"year": "time"})) == 6


def test_years_alone_are_dropped_beside_dates(tmp_path):
    tows().to_csv(tmp_path / "a.csv", index=False)
    tows(month=3, day=2).to_csv(tmp_path / "b.csv", index=False)
    found = read([tmp_path / "a.csv", tmp_path / "b.csv"], variable="cod")
    assert (len(found), found.dropped, found.assumed) == (6, {reasons.NO_DATE: 6}, {})


def test_a_count_may_recur_within_a_year_but_a_weight_does_not():
    found = read(tows(lon=-40.0, year=2003, cod=[0, 0, 2, 2, 3.14, 3.14]), variable="cod")
    assert found.frame["cod"].tolist() == [0, 0, 2, 2, 3.14]


def test_the_depth_of_a_tow_chooses_no_rows(caplog):
    table = tows(depth=[5, 80, 120, 200, 40, 60])
    assert len(read(table, variable="cod")) == 6
    assert "as the depth of a tow does" in caplog.text
    assert len(read(table, variable="cod", column={"depth": "depth"})) == 1
    assert len(read(table.rename(columns={"cod": "nitrate"}), variable="nitrate")) == 1


def test_a_depth_that_is_a_covariate_chooses_no_rows():
    table = tows(depth=[5, 80, 120, 200, 40, 60], temperature=9.5)
    found = read_share(table, FitOptions(covariate=["depth"]), Communicator())
    assert found.frame["covariate:depth"].tolist() == table["depth"].tolist()


def test_counts_down_a_profile_keep_their_levels():
    table = tows(lon=[-40.0] * 3 + [-41.0] * 3, year=2003, depth=[5, 50, 100] * 2)
    assert read(table, variable="cod").frame["cod"].tolist() == [0, 80.2]
