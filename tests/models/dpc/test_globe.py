"""Seams, poles, coasts and users' masks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import dpcmpi
from dpcmpi.geo.land import surface_mask
from dpcmpi.geo.masks import water_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.study.squares import Squares, components
from tests.models.dpc.lattice.plain import ALL_SEA

QUICK = {"preset": "lattice", "chains": 1, "warmup": 60, "draws": 60}


def casts(field, region, count=4000, noise=0.2, years=2, seed=0):
    """Rows at sea, of `field(lon, lat, share of the year)`."""
    rng, (west, east, south, north) = np.random.default_rng(seed), region
    lon, lat = rng.uniform(west, east, count), rng.uniform(south, north, count)
    wet = surface_mask().at(lon, lat)
    lon, lat, days = lon[wet], lat[wet], rng.uniform(0, 365.25 * years - 1, wet.sum())
    value = field(lon, lat, days / 365.25) + rng.normal(0, noise, days.size)
    time = pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D").round("s")
    return pd.DataFrame({"lon": lon, "lat": lat, "time": time, "temperature": value})


def latent(run, lon, lat, time="2000-06-15"):
    points = pd.DataFrame({"lon": lon, "lat": lat, "time": time})
    return run.predict(points, latent=True)["mean"].to_numpy(float)


def test_a_ring_of_knots_has_no_end():
    lattice = Lattice.build(Squares.over(Region(-180, 180, -20, 20), 7), ALL_SEA)
    assert lattice.knots == 52 * 7
    cell = lattice.locate(np.array([179.9, -179.9]), np.zeros(2))[0]
    assert list(lattice.corners[cell[0], [1, 3]]) == list(lattice.corners[cell[1], [0, 2]])
    assert set(np.diff(lattice.laplacian(False).indptr)) == {4, 5}


@pytest.mark.parametrize("reach", [1, 2])
def test_panama_has_two_sets_of_knots(reach):
    squares, place = (
        Squares.over(Region(-88, -76, 4, 14), 2),
        np.array([[-79.7, -79.7], [9.7, 8.5]]),
    )
    for barriers in (True, False):
        lattice = Lattice.build(squares, surface_mask(), reach, barriers)
        north, south = lattice.corners[lattice.locate(*place)[0]]
        assert set(north).isdisjoint(south) == barriers
        edges = np.transpose(lattice.laplacian(True).nonzero())
        assert not components(edges, lattice.knots).any()


PANAMA = (-86, -77, 5, 13)


def side_of_panama(lon, lat, _=None):
    """28 in the Caribbean and 23 in the Pacific."""
    sea, box = surface_mask(), np.zeros(surface_mask().wet.shape, bool)
    (south, north), (west, east) = sea.pixel([-90, -70], [0, 18])
    box[south:north, west:east] = True
    bodies = ndimage.label(sea.wet & box, np.ones((3, 3)))[0]
    body = bodies[sea.pixel(lon, lat)]
    caribbean, pacific = (body == bodies[sea.pixel(-80, at)] for at in (12, 6))
    return np.select([caribbean, pacific], [28.0, 23.0], np.nan)


def test_waters_stay_apart_up_to_the_coast(tmp_path):
    run = dpcmpi.fit(casts(side_of_panama, PANAMA), tmp_path, spacing=2, resolution=0.1, **QUICK)
    error = run.atlas.climatology - side_of_panama(*np.meshgrid(run.atlas.lon, run.atlas.lat))
    assert error.notnull().sum() > 12 * 4000
    assert abs(error).max() < 0.3


def test_the_arctic_is_smooth_at_the_pole_and_across_the_seam(tmp_path):
    def dome(lon, lat, _=None):
        return 3 + 0.15 * (90 - lat) * np.sin(np.radians(lon))

    run = dpcmpi.fit(casts(dome, (-180, 180, 70, 90)), tmp_path, spacing=8, **QUICK)
    assert run.options.region[:2] == (-180, 180)
    ring = np.arange(-180, 180, 20.0)
    assert np.ptp(latent(run, ring, 90.0)) < 1e-4
    np.testing.assert_allclose(latent(run, ring, 86.0), dome(ring, 86), atol=0.25)
    assert np.ptp(latent(run, [179.999, -179.999], 78.0)) < 0.01
    wet = surface_mask().at(*np.meshgrid(run.atlas.lon, run.atlas.lat))
    assert np.isfinite(run.atlas.climatology.values[:, wet]).all()


def test_rows_past_the_last_knot_of_a_ring_are_used(tmp_path):
    table = casts(lambda lon, *_: 10.0 + 5 * (lon > 165), (-180, 180, -60, -45))
    run = dpcmpi.fit(table, tmp_path, spacing=15, **QUICK)
    assert run.summary["n_used"] == run.atlas.n_observations.sum() == len(table)
    assert latent(run, [172.5], -55.0) > 12


def test_any_spelling_of_longitude_gives_the_same_map(tmp_path):
    table = casts(lambda lon, *_: lon / 10, (170, 190, -10, 0), 500)
    table["lon"] = (table.lon * 64).round() / 64
    signed = table.assign(lon=(table.lon + 180) % 360 - 180)
    options = {"preset": "lattice", "spacing": 5, "chains": 1, "warmup": 8, "draws": 8}
    first = dpcmpi.fit(table, tmp_path / "a", region=(170, 190, -10, 0), **options)
    second = dpcmpi.fit(signed, tmp_path / "b", region=(170, -170, -10, 0), **options)
    xr.testing.assert_equal(first.atlas, second.atlas)


def test_the_seasonal_cycle_has_no_step_at_new_year(tmp_path):
    table = casts(lambda _, __, year: 15 + 6 * np.sin(2 * np.pi * year), (-40, -30, 30, 40))
    run = dpcmpi.fit(table, tmp_path, spacing=5, **QUICK)
    times = ["2000-12-31T23:59", "2001-01-01T00:01", "2000-02-29T23:59", "2000-03-01T00:01"]
    values = latent(run, -35.0, 35.0, times)
    assert abs(values[0] - values[1]) < 0.1  # of the 3 degrees that a month brings
    assert abs(values[2] - values[3]) < 0.1


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_uniform_sea_stays_uniform_by_coasts_and_in_gaps(tmp_path, noise):
    table = casts(lambda lon, *_: 0 * lon + 12.0, (-10, 0, 44, 52), 1500, noise)
    run = dpcmpi.fit(table, tmp_path, region=(-20, 10, 36, 56), spacing=4, **QUICK)
    assert abs(run.atlas.climatology - 12).max() < 0.05


@pytest.mark.parametrize("positions", [1, 2])
def test_a_single_mooring_finishes(tmp_path, positions):
    table = casts(lambda _, __, year: 15 + 3 * np.sin(2 * np.pi * year), (-40, -30, 30, 40), 400)
    table = table.assign(lon=-35.0 + np.arange(len(table)) % positions, lat=35.0)
    run = dpcmpi.fit(table, tmp_path, **QUICK)
    assert latent(run, [-35.0], 35.0, "2000-04-01") == pytest.approx(18, abs=0.3)
    assert np.isfinite(run.atlas.climatology_sd).all()


def test_lakes_are_mapped_when_they_hold_the_data(tmp_path):
    lake = casts(lambda lon, *_: 0 * lon + 6.0, (-40, -39, 47.2, 47.8), 200)
    lake["lon"] -= 47.5
    assert dpcmpi.fit(lake, tmp_path / "lake", spacing=1, **QUICK).options.mask == "lakes"
    sea = casts(lambda lon, *_: 0 * lon + 12.0, (-70, -60, 35, 40), 500)
    run = dpcmpi.fit(pd.concat([lake, sea]), tmp_path / "sea", spacing=4, **QUICK)
    assert run.summary["dropped"]["in unmapped water"] == len(lake)
    assert run.summary["n_used"] == len(sea)


def bathymetry(path, sign=1, turn=0, descending=False, binary=False):
    """Biscay, 100 m deep north of 47N and 4000 m south of it."""
    lon, lat = np.arange(-11.875, 4, 0.25), np.arange(40.125, 52, 0.25)
    depth = np.where(
        surface_mask().at(lon, lat[:, None]), np.where(lat[:, None] > 47, 100, 4000), -50
    )
    values = (sign * depth > 0).astype(np.int8) if binary else sign * depth
    field = xr.DataArray(
        values, {"latitude": lat, "longitude": lon % 360 if turn else lon}, name="z"
    )
    field.sortby("longitude").sortby("latitude", ascending=not descending).to_netcdf(path)
    return str(path)


BISCAY = Region(-10, 2, 42, 50)
PLACES = np.array([-6.0, -6.0, 1.0]), np.array([45.0, 49.0, 46.0])


@pytest.mark.parametrize("form", [{}, {"sign": -1}, {"turn": 1}, {"descending": True}])
def test_any_spelling_of_a_bathymetry_or_mask(tmp_path, form):
    name = bathymetry(tmp_path / "deep.nc", **form)
    assert list(water_mask(name, BISCAY, 0).at(*PLACES)) == [True, True, False]
    assert list(water_mask(name, BISCAY, 500).at(*PLACES)) == [True, False, False]
    name = bathymetry(tmp_path / "mask.nc", **form, binary=True)
    assert list(water_mask(f"{name}:z", BISCAY, 500).at(*PLACES)) == [True, True, False]


def test_a_mask_that_misses_the_region_is_named(tmp_path):
    table, name = (
        casts(lambda lon, *_: 0 * lon + 9, (-50, -40, 30, 40)),
        bathymetry(tmp_path / "b.nc"),
    )
    with pytest.raises(dpcmpi.InputError, match=r"b\.nc: does not overlap the region"):
        dpcmpi.fit(table, tmp_path / "run", mask=name, region=(-50, -40, 30, 40))
    with pytest.raises(dpcmpi.InputError, match=r"b\.nc: does not overlap the region"):
        dpcmpi.fit(table, tmp_path / "run", mask=name)
    with pytest.raises(dpcmpi.InputError, match=r"b\.nc: none of the .* rows"):
        dpcmpi.fit(table, tmp_path / "run", mask=name, preset="lattice")
    with pytest.raises(dpcmpi.InputError, match=r"absent\.nc"):
        dpcmpi.fit(table, tmp_path / "run", mask=str(tmp_path / "absent.nc"))


def test_a_bathymetry_masks_the_maps(tmp_path):
    table = casts(lambda lon, *_: 0 * lon + 9, (-9, -3, 44, 46.5), 500).assign(depth=500.0)
    options = {"mask": bathymetry(tmp_path / "b.nc"), "depth": 500, "region": BISCAY, "spacing": 2}
    column = (
        dpcmpi.fit(table, tmp_path / "run", **options, **QUICK)
        .atlas.climatology[0]
        .sel(lon=-6, method="nearest")
    )
    assert column.sel(lat=slice(44, 46.8)).notnull().all()
    assert column.sel(lat=slice(47.2, 50)).isnull().all()
