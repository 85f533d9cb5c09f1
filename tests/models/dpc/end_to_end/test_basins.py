"""A whole fit of two basins, which hold different water below the sill between them."""

import numpy as np
import pandas as pd

import dpcmpi
from tests.models.dpc.end_to_end import settings
from tests.models.dpc.end_to_end.cases import rms


def ridge(lon, lat):
    """Along 40W, and 200 m deep."""
    return np.where(abs(lon + 40) < 0.12, 200, 2000)


def water(lon, lat, depth):
    """Below the sill, the eastern basin is 3 degrees warmer."""
    return settings.thermocline(lon, lat, depth) + 3 * ((lon > -40) & (depth > 200))


def test_a_sill_keeps_the_deep_waters_apart(tmp_path):
    """No cast is within half a degree east of the ridge, so only the bed says where the step is."""
    table = settings.casts(120, ridge, water).query("not -40 < lon < -39.5")
    options = settings.STEADY | {"depths": "0,100,300,600", "spacing": 1, "resolution": 0.5}
    options |= {"bathymetry": settings.bathymetry(tmp_path, ridge)}
    dpcmpi.fit(table, tmp_path / "sill", **options)
    run = dpcmpi.open_run(tmp_path / "sill")
    plain = dpcmpi.fit(table, tmp_path / "plain", barriers=False, **options)

    flanks = run.atlas.climatology.sel(lon=[-40.25, -39.75])
    error = flanks - water(flanks.lon, flanks.lat, flanks.depth)
    assert error.notnull().all()
    assert max(rms(error.sel(depth=depth)) for depth in settings.DEPTHS) < 0.3

    index = pd.MultiIndex.from_product([[-40.2, -39.8], [32, 34, 36], [300, 600]])
    near = index.to_frame(False, ["lon", "lat", "depth"]).assign(time=pd.Timestamp("2001-07-01"))
    truth = water(near.lon, near.lat, near.depth).to_numpy()
    parted, joined = (rms(each.predict(near, latent=True)["mean"] - truth) for each in (run, plain))
    assert parted < 0.3 < 0.6 < joined
