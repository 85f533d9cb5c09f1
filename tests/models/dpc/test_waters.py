"""Which rows a study keeps, and which water it maps, in lakes and bays."""

import numpy as np
import pandas as pd
import pytest

from dpcmpi.errors import InputError
from dpcmpi.geo.land import surface_mask
from dpcmpi.geo.region import Region
from dpcmpi.geo.shoreline import shoreline_mask
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import prepare
from dpcmpi.models.dpc.study.waters import on_water
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.report.maps import Chart
from tests.geo.test_masks import channel

ZURICH, SAHARA, ATLANTIC = (8.55, 8.7, 47.34, 47.24), (10, 10.1, 22, 22.1), (-40, -30, 30, 40)


def along(line, count=200):
    lon, lat = np.linspace(*line[:2], count), np.linspace(*line[2:], count)
    time = pd.date_range("2000", periods=count, freq="3D")
    return pd.DataFrame({"lon": lon, "lat": lat, "time": time, "temperature": 9 + np.sin(99 * lon)})


def studied(table, **values):
    options, alone = FitOptions.parse(values), Communicator()
    rows, options = on_water(read_share(table, options, alone), options, alone)
    study, _, options, _ = prepare(rows, options, alone)
    return rows, study.sea, options


@pytest.mark.parametrize("line", [ZURICH, SAHARA])
@pytest.mark.parametrize("values", [{}, {"max_inland": 3000}])
def test_a_small_lake_is_mapped_whether_or_not_it_is_known(line, values, caplog):
    table = along(line)
    rows, sea, options = studied(table, **values)
    assert (len(rows), rows.dropped, options.mask) == (200, {}, "lakes")
    assert sea.at(table.lon, table.lat).all()
    assert not sea.at(line[0], line[3])
    assert ("check the signs" in caplog.text) == (line == SAHARA)
    repeated = studied(table, **options.model_dump())[1]
    assert np.array_equal(repeated.patch.wet, sea.patch.wet)


def test_a_row_far_from_the_lake_is_still_dropped():
    rows = studied(pd.concat([along(SAHARA), along((20, 21, 25, 26), 2)]))[0]
    assert (len(rows), rows.dropped) == (200, {"in unmapped water": 2})


@pytest.mark.parametrize("inland", [5, 150])
def test_rows_far_inland_among_those_of_the_sea_are_dropped(inland):
    rows, _, options = studied(pd.concat([along(ATLANTIC), along(SAHARA, inland)]))
    assert (len(rows), rows.dropped, options.mask) == (200, {"far inland": inland}, None)


@pytest.mark.parametrize("values", [{"preset": "lattice"}, {"max_inland": 20}])
def test_a_single_lattice_or_a_stated_limit_keeps_the_screen(values):
    with pytest.raises(InputError, match="far inland"):
        studied(along(SAHARA), **values)


def test_a_single_lattice_keeps_the_coarse_coast():
    bay = along((-82.6, -82.45, 27.65, 27.85))
    assert studied(bay, preset="lattice")[1].patch is None
    _, sea, options = studied(bay)
    assert (options.mask, options.barriers, round(sea.per_degree)) == (None, True, 240)


def test_a_users_mask_vouches_for_rows_inland(tmp_path):
    name, region = channel(tmp_path, 1, 0)
    table = along((20.022, 20.023, 20.001, 20.019))
    rows, sea, _ = studied(pd.concat([table, along((21, 21, 21, 21.1), 2)]), mask=name)
    assert (len(rows), rows.dropped) == (200, {"in unmapped water": 2})
    assert sea.at(table.lon, table.lat).all()
    assert not sea.at(region.west + 0.02, 20.01)


def test_barriers_follow_the_finer_coast():
    """Tampa's peninsula, 7 km wide, parts its two bays."""
    region, places = (
        Region(-82.8, -82.35, 27.5, 28.05),
        np.array([[-82.55, -82.47], [27.93, 27.93]]),
    )
    for sea, shared in ((surface_mask(), True), (shoreline_mask(region), False)):
        found = SplineLattice.over(region, 0.04, 0, sea).locate(*places)
        assert bool(np.intersect1d(*found.knots[found.cell]).size) == shared


def test_the_report_does_not_draw_land_over_a_mapped_water():
    lon, lat = np.linspace(10, 10.1, 5), np.linspace(22, 22.1, 5)
    chart = Chart(lon, lat, Region(*SAHARA), mask="lakes")
    assert chart.filled
    assert not chart.showing(np.eye(5, dtype=bool)).filled
