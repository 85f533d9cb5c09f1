"""The default model at coasts, seams and the pole, and under a user's mask."""

import numpy as np
import xarray as xr

import dpcmpi
from dpcmpi.geo.land import surface_mask
from tests.models.dpc.end_to_end.cases import rms
from tests.models.dpc.test_globe import BISCAY, PANAMA, bathymetry, casts, latent, side_of_panama

STEADY = {"warmup": 2, "draws": 2, "anomalies": False, "seasons": False}


def test_waters_stay_apart_up_to_the_coast(tmp_path):
    table = casts(side_of_panama, PANAMA, 1500)
    run = dpcmpi.fit(table, tmp_path, spacing=1, resolution=0.1, **STEADY)
    truth = side_of_panama(*np.meshgrid(run.atlas.lon, run.atlas.lat))
    error = run.atlas.climatology[0] - truth
    assert error.notnull().sum() > 4000
    assert abs(error).max() < 1  # of the 5 degrees between the two seas
    assert run.atlas.n_observations.where(run.atlas.climatology[0].isnull()).sum() == 0


def test_the_arctic_is_mapped_and_smooth_across_the_seam(tmp_path):
    def dome(lon, lat, _=None):
        return 3 + 0.15 * (90 - lat) * np.sin(np.radians(lon))

    table = casts(dome, (-180, 180, 70, 90), 1500)
    run = dpcmpi.fit(table, tmp_path, spacing=4, resolution=2, **STEADY)
    ring = np.arange(-180, 180, 20.0)
    assert rms(latent(run, ring, 86.0) - dome(ring, 86)) < 0.2
    assert np.ptp(latent(run, [179.999, -179.999], 78.0)) < 0.01
    wet = surface_mask().at(*np.meshgrid(run.atlas.lon, run.atlas.lat))
    assert np.isfinite(run.atlas.climatology.values[:, wet]).all()


def test_any_spelling_of_longitude_gives_the_same_map(tmp_path):
    table = casts(lambda lon, *_: lon / 10, (170, 190, -10, 0), 300)
    table["lon"] = (table.lon * 64).round() / 64
    signed = table.assign(lon=(table.lon + 180) % 360 - 180)
    options = STEADY | {"spacing": 5, "chains": 1}
    first = dpcmpi.fit(table, tmp_path / "a", region=(170, 190, -10, 0), **options)
    second = dpcmpi.fit(signed, tmp_path / "b", region=(170, -170, -10, 0), **options)
    xr.testing.assert_equal(first.atlas, second.atlas)


def test_a_bathymetry_masks_the_maps(tmp_path):
    table = casts(lambda lon, *_: 0 * lon + 9, (-9, -3, 44, 46.5), 300).assign(depth=500.0)
    options = {"mask": bathymetry(tmp_path / "b.nc"), "depth": 500, "region": BISCAY, "spacing": 2}
    run = dpcmpi.fit(table, tmp_path / "run", chains=1, **options, **STEADY)
    column = run.atlas.climatology[0].sel(lon=-6, method="nearest")
    assert column.sel(lat=slice(44, 46.8)).notnull().all()
    assert column.sel(lat=slice(47.2, 50)).isnull().all()
