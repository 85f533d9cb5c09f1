"""Whole fits with further axes: the sea bed, covariates and depth."""

import numpy as np
import xarray as xr

import dpcmpi
from tests.models.dpc.end_to_end import settings
from tests.models.dpc.end_to_end.cases import rms
from tests.models.dpc.end_to_end.settings import SHORT, STEADY, eddies, shelf, stations


def test_the_sea_bed_keeps_a_shelf_break_sharp(tmp_path):
    """A tenth of the stations lie on the slope."""

    def bottom(table):
        return 14 - 2.5 * np.log(shelf(table.lon, table.lat) / 60)

    table, near = stations(400, rng := np.random.default_rng(0)), stations(3000, rng)
    table.loc[:39, "lon"] -= settings.off_the_break(table.lon, table.lat) - rng.normal(0, 0.1, 400)
    table["temperature"] = bottom(table) + rng.normal(0, 0.2, len(table))
    near = near[abs(settings.off_the_break(near.lon, near.lat)) < 0.3]
    bed, finer = settings.bathymetry(tmp_path, shelf, 0.0125), STEADY | {"spacing": 0.5}
    plain = dpcmpi.fit(table, tmp_path / "plain", **finer).predict(near, latent=True)
    run = dpcmpi.fit(table, tmp_path / "bed", bathymetry=bed, **finer)
    found, truth = run.predict(near, latent=True), bottom(near).to_numpy()
    assert rms(found["mean"] - truth) < 0.3 < 1 < rms(plain["mean"] - truth)
    cells = near[["lon", "lat"]].assign(area_km2=1)
    own = run.area_mean(grid=cells.assign(bottom_depth=shelf(near.lon, near.lat).min()))["mean"]
    assert abs(run.area_mean(grid=cells)["mean"] - truth.mean()).max() < 0.3
    assert own.min() > truth.mean() + 1


def response(covariate):
    return 2 * covariate + covariate**2


def assert_has_the_effect(run, name):
    effect = run.summary["effects"][name]
    truth = response(np.array(effect["values"])) - response(effect["typical"])
    assert np.ptp(truth) > 3.5
    assert rms(effect["mean"] - truth) < 0.1
    assert np.mean((effect["lower"] <= truth) & (truth <= effect["upper"])) > 0.8


def test_a_columns_effect_is_recovered_and_rows_without_it_are_counted(tmp_path):
    table = stations(450, rng := np.random.default_rng(0)).assign(wind=rng.uniform(-1, 1, 450))
    table["temperature"] = 30 - 0.4 * table.lat + response(table.wind) + rng.normal(0, 0.2, 450)
    table.loc[:36, "wind"] = np.nan
    run = dpcmpi.fit(table, tmp_path, covariate=["wind"], **SHORT)
    assert (run.summary["n_used"], run.summary["dropped"]) == (413, {"without wind": 37})
    assert_has_the_effect(run, "wind")
    held = 30 - 0.4 * run.atlas.lat + response(table.wind.median())
    assert rms(run.atlas.climatology - held) < 0.1
    assert any("The maps hold wind" in each for each in run.summary["warnings"])
    predicted = run.predict(table.drop(columns="temperature"))["mean"]
    assert predicted.isna().equals(table.wind.isna())
    assert rms((predicted - table.temperature).dropna()) < 0.25


def test_a_grids_effect_is_mapped_and_its_gaps_are_counted(tmp_path):
    """The file has nothing north of 36N, but lends its last values for a tenth of a degree."""
    table = stations(500, rng := np.random.default_rng(0))
    table = table[abs(table.lat - 36.1) > 0.1]
    table["temperature"] = rng.normal(15 + response(eddies(table.lon, table.lat)), 0.2)
    name = settings.gridded(
        tmp_path / "a.nc",
        "eddies",
        lambda lon, lat: np.where(lat < 36.01, eddies(lon, lat), np.nan),
    )
    run = dpcmpi.fit(table, tmp_path / "run", covariate=[name], **STEADY | {"resolution": 0.5})
    assert run.summary["dropped"] == {"without eddies": (table.lat > 36).sum()}
    assert_has_the_effect(run, "eddies")
    error = run.atlas.climatology - 15 - response(eddies(run.atlas.lon, run.atlas.lat))
    assert (error.isnull() == (error.lat > 36)).all()
    assert rms(error.sel(lat=slice(30, 36))) < 0.1
    assert any("64 of the maps' 256 sea cells are blank" in x for x in run.summary["warnings"])


def test_a_column_is_mapped_down_to_the_bed_and_no_further(tmp_path):
    """But for a box that holds a row, though its centre is on the shelf."""
    table, options = settings.a_column(tmp_path)
    atlas = dpcmpi.fit(table, tmp_path / "run", **STEADY | options | {"resolution": 0.5}).atlas
    error = atlas.climatology - settings.thermocline(atlas.lon, atlas.lat, atlas.depth)
    below = atlas.depth > xr.apply_ufunc(shelf, atlas.lon, atlas.lat)
    assert atlas.depth.values.tolist() == settings.DEPTHS
    assert below.sel(depth=300).mean() > 0.4
    assert (error.isnull() == (below & (atlas.n_observations == 0))).all()
    assert float(np.sqrt((error**2).mean())) < 0.1


def test_a_single_level_is_not_mapped_below_the_bed(tmp_path):
    table, options = settings.a_column(tmp_path)
    level = STEADY | {"depth": 100, "bathymetry": options["bathymetry"], "resolution": 0.5}
    table = table[abs(table.depth - 100) < 10].assign(depth=100)
    atlas = dpcmpi.fit(table, tmp_path / "run", **level).atlas
    below = xr.apply_ufunc(shelf, atlas.lon, atlas.lat) < 100
    assert below.mean() > 0.4
    assert (atlas.climatology.isnull() == (below & (atlas.n_observations == 0))).all()


def test_stations_on_a_shelf_do_not_support_the_deep_bed_beside_it(tmp_path):
    table = stations(600, rng := np.random.default_rng(0))
    table = table[settings.off_the_break(table.lon, table.lat) < -0.1]
    table["temperature"] = rng.normal(10, 0.2, len(table))
    options = STEADY | {"bathymetry": settings.bathymetry(tmp_path, shelf), "resolution": 0.5}
    supported = dpcmpi.fit(table, tmp_path / "run", **options).atlas.supported
    off = settings.off_the_break(supported.lon, supported.lat)
    assert supported.where(off < -0.2).mean() > 0.9
    assert supported.where(off > 0.2).max() == 0


def test_a_water_column_takes_a_covariate(tmp_path):
    table, options = settings.a_column(tmp_path)
    table["wind"] = np.random.default_rng(1).uniform(-1, 1, len(table))
    table["temperature"] += table["wind"]
    run = dpcmpi.fit(table, tmp_path / "run", covariate=["wind"], **STEADY | options)
    calm, windy = (run.area_mean(hold={"wind": x}, depth=100)["mean"] for x in (-0.5, 0.5))
    np.testing.assert_allclose(windy - calm, 1, atol=0.15)
