"""Variances that change from place to place, and stretched kernels, on oceans of other kinds."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import dpcmpi
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.geometry.sd_fields import NOISE, SdFields, grid_over
from dpcmpi.models.dpc.layered.inference.local_variance import roughness

MONTHS, REGION = 24, (-50, -38, -6, 6)
OPTIONS = {"region": REGION, "mask": "none", "max_inland": 3000, "resolution": 0.5}


def smooth(rng, east, north, months=MONTHS):
    """A function of place and month, with an sd of 1 and these reaches in degrees."""
    grid = ndimage.gaussian_filter(rng.normal(size=(months, 49, 49)), (0, 4 * north, 4 * east))
    grid /= grid[:, 12:-12, 12:-12].std()
    return lambda lon, lat, month: ndimage.map_coordinates(
        grid, [month, 4 * (lat + 6), 4 * (lon + 50)], order=1
    )


def fit(folder, rng, rows, reading, months=MONTHS):
    """To monthly means at random places."""
    lon, lat = rng.uniform(*REGION[:2], rows), rng.uniform(*REGION[2:], rows)
    month = rng.integers(months, size=rows)
    time = (np.datetime64("2001-01") + month).astype("M8[D]") + 14
    table = {"lon": lon, "lat": lat, "time": time, "salinity": reading(lon, lat, month)}
    return dpcmpi.fit(pd.DataFrame(table), folder / "run", variable="salinity", **OPTIONS)


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Anomalies are six times as large in the north, and noise four times as large in the east."""
    rng = np.random.default_rng(0)
    eddies = smooth(rng, 0.7, 0.7)

    def anomaly(lon, lat, month):
        return (0.1 + 0.5 / (1 + np.exp(-2 * lat))) * eddies(lon, lat, month)

    def reading(lon, lat, month):
        noise = 0.1 + 0.3 / (1 + np.exp(-2 * (lon + 44)))
        return 35 + anomaly(lon, lat, month) + rng.normal(0, noise)

    return fit(tmp_path_factory.mktemp("uneven"), rng, 4000, reading), anomaly


@pytest.mark.parametrize("lat", [slice(-6, -2), slice(2, 6)], ids=["calm", "lively"])
@pytest.mark.parametrize("lon", [slice(-50, -46), slice(-42, -38)], ids=["quiet", "noisy"])
def test_the_anomalies_intervals_hold_in_each_corner(uneven, lon, lat):
    corner, anomaly = uneven[0].atlas.sel(lon=lon, lat=lat), uneven[1]
    month, y, x = np.meshgrid(np.arange(MONTHS), corner["lat"], corner["lon"], indexing="ij")
    truth = anomaly(x, y, month).reshape(-1, 12, *x.shape[1:])
    error = corner["anomaly"] - (truth - truth.mean(axis=0)).reshape(x.shape)
    assert 0.88 <= (abs(error) < 1.96 * corner["anomaly_sd"]).mean() <= 0.99


def test_the_noise_does_not_follow_the_anomalies(uneven):
    noise = uneven[0].atlas["unresolved_sd"]
    assert noise.sel(lon=slice(-42, -38), lat=slice(-6, -2)).median() == pytest.approx(0.4, 0.25)
    assert noise.sel(lon=slice(-50, -46), lat=slice(2, 6)).median() < 0.2


def test_round_eddies_get_round_kernels(uneven):
    assert uneven[0].options.stretch == 1
    assert uneven[0].atlas["kernel_eccentricity"].max() < 0.15


@pytest.mark.parametrize(("east", "north", "angle"), [(1.8, 0.45, 0), (0.45, 1.8, 90)])
def test_bands_get_kernels_that_lie_along_them(tmp_path, east, north, angle):
    rng = np.random.default_rng(1)
    bands = smooth(rng, east, north)
    run = fit(tmp_path, rng, 2500, lambda *at: 35 + bands(*at) + rng.normal(0, 0.1, 2500))
    atlas, stretch = run.atlas, run.options.stretch
    assert (stretch > 1) == (east > north)
    assert (atlas["kernel_angle"] == angle).all()
    ratio = atlas["kernel_major"] / atlas["kernel_minor"]
    assert ratio.min() > 1.9
    np.testing.assert_allclose(ratio, max(stretch, 1 / stretch), rtol=0.01)


def test_a_plume_that_every_season_shows_is_not_put_down_to_noise(tmp_path):
    rng = np.random.default_rng(2)

    def reading(lon, lat, month):
        plume = 4 / (1 + np.exp(6 * (np.hypot(lon + 47, lat + 3) - 0.9)))
        return 36 - plume + rng.normal(0, 0.1, lon.size)

    annual = fit(tmp_path, rng, 1000, reading).atlas.mean("month")
    plume, offshore = (annual.interp(lon=lon, lat=lat) for lon, lat in ((-47, -3), (-41, 3)))
    assert plume["climatology"] == pytest.approx(32, abs=0.5)
    assert offshore["climatology"] == pytest.approx(36, abs=0.1)
    assert offshore["climatology_sd"] < plume["climatology_sd"] / 3


def test_a_heatwave_that_its_own_rows_show_is_mapped_at_its_size(tmp_path):
    """It is ten times the usual anomaly. An eighth of it is in the climatology."""
    rng = np.random.default_rng(4)
    eddies = smooth(rng, 1.5, 1.5, 96)

    def field(lon, lat, month):
        wave = 3 * np.exp(-((lon + 44) ** 2 + lat**2) / 8) * (month == 6)
        return 35 + 0.3 * eddies(lon, lat, month) + wave

    run = fit(tmp_path, rng, 6000, lambda *at: field(*at) + rng.normal(0, 0.2, 6000), 96)
    at = run.atlas.interp(lon=-44, lat=0)
    julys = field(np.full(8, -44), np.zeros(8), np.arange(6, 96, 12))
    error = at["anomaly"][6] - (julys[0] - julys.mean())
    assert abs(error) < min(0.5, 1.96 * at["anomaly_sd"][6])
    extremes = run.joint_draws().fitted.basis.fields.extremes
    assert set(extremes.numbers // (extremes.squares.rows * extremes.squares.columns)) == {6}


def test_the_poor_side_of_a_sharp_edge_in_abundance_is_not_mapped_too_high(tmp_path):
    rng, rows = np.random.default_rng(5), 1200
    lon, lat = rng.uniform(*REGION[:2], rows), rng.uniform(*REGION[2:], rows)
    catch = (rng.random(rows) < np.where(lat > 2, 0.9, 0.05)) * rng.gamma(4, 2.5, rows)
    table = {"lon": lon, "lat": lat, "time": np.datetime64("2001-06-15"), "density": catch}
    run = dpcmpi.fit(pd.DataFrame(table), tmp_path, variable="density", **OPTIONS)
    poor = run.atlas["climatology"].sel(lat=slice(-6, 2)).mean()
    assert run.options.family == "tweedie"
    assert poor == pytest.approx(catch[lat < 2].mean(), rel=0.3)


def test_on_the_globe_a_field_and_its_prior_have_no_seam():
    fields = SdFields.flat(grid_over(Region.of(-180, 180, -90, 90), 20, 1, 2500))
    fields.values[:] = np.random.default_rng(3).normal(size=fields.values.shape)
    either_side = fields.squares.west + np.array([-1e-4, 1e-4])
    np.testing.assert_allclose(*fields.factor(NOISE, either_side, np.full(2, 33.0)), rtol=1e-3)
    matrix, values = roughness(fields.squares), fields.values[NOISE]
    turned = np.roll(values, 5, axis=1).ravel()
    assert turned @ matrix @ turned == pytest.approx(values.ravel() @ matrix @ values.ravel())
