"""Area figures of a layered run whose covariate is a column, and so has no map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi import InputError
from tests.models.dpc.end_to_end.cases import BOX
from tests.models.dpc.end_to_end.settings import SHORT, stations


def truth(table):
    return 30 - 0.4 * table["lat"] + 4 * table["mud"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    table = stations(450, rng := np.random.default_rng(0)).assign(mud=rng.uniform(0, 1, 450))
    table["temperature"] = rng.normal(truth(table), 0.2)
    return dpcmpi.fit(table, tmp_path_factory.mktemp("mud"), covariate=["mud"], **SHORT)


@pytest.fixture(scope="module")
def cells():
    """Far muddier than the stations, and most so in the east."""
    rng = np.random.default_rng(1)
    table = stations(300, rng).drop(columns="time").assign(area_km2=rng.uniform(1, 9, 300))
    return table.assign(mud=0.6 + 0.35 * (table["lon"] - BOX[0]) / (BOX[1] - BOX[0]))


def test_each_cell_has_its_own_covariate(run, cells, monkeypatch):
    monkeypatch.setattr("dpcmpi.models.dpc.products.maps.BLOCK_BYTES", 400_000)
    mass, area = truth(cells) * cells["area_km2"], cells["area_km2"].sum()
    found = run.total(grid=cells, annual=True)
    np.testing.assert_allclose(found["mean"] / area, mass.sum() / area, atol=0.1)
    centre = np.average(cells["lon"], weights=mass)
    np.testing.assert_allclose(found["centre_lon"], centre, atol=0.01)
    mean = run.area_mean(grid=cells, annual=True)
    for part in ("mean", "lower", "upper"):
        np.testing.assert_allclose(found[part] / area, mean[part], rtol=1e-5)


def test_a_covariate_is_held_only_when_asked(run, cells):
    for question in run.total, run.area_mean:
        with pytest.raises(InputError, match=r"no map of mud.*--grid.*--hold mud=0\.5"):
            question()
    with pytest.raises(InputError, match="mud: no such column"):
        run.total(grid=cells.drop(columns="mud"))
    with pytest.raises(InputError, match="row 8 has no mud"):
        run.total(grid=cells.assign(mud=cells["mud"].mask(cells.index == 7)))
    with pytest.raises(InputError, match="knows its effect only from"):
        run.total(hold={"mud": 2})
    held = run.total(grid=cells.drop(columns="mud"), hold={"mud": 0.25})
    xr.testing.assert_equal(held, run.total(grid=cells.assign(mud=0.25)))
    assert held.attrs["held"] == "mud=0.25"


def test_nothing_else_gives_an_area_figure_and_maps_say_what_they_hold(run, caplog):
    assert [name for name in run.atlas if name.startswith("area_mean")] == []
    assert "area_mean" not in run.difference((2001, 2001), (2002, 2002))
    assert "The maps hold mud" in caplog.text
    with pytest.raises(InputError, match="no map of mud"):
        run.plot.area_mean()


def test_cells_beyond_the_fitted_range_are_counted(run, caplog):
    lon, lat = np.mean(BOX[:2]), np.mean(BOX[2:])
    cells = pd.DataFrame({"lon": lon, "lat": [lat, lat + 1], "area_km2": [3, 1], "mud": [0.5, 7]})
    run.total(grid=cells)
    assert "25% of the area, mud is outside the fitted range" in caplog.text


def test_exceedance_agrees_with_the_atlas(run):
    """Each month's anomaly is above one sd less than its mean with the probability 0.84."""
    there = run.atlas.isel(time=5, lon=2, lat=2)
    found = run.exceedance(anomaly=True, above=float(there["anomaly"] - there["anomaly_sd"]))
    assert found["probability"][5, 2, 2].item() == pytest.approx(0.841, abs=0.02)
