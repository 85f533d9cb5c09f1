"""Small data sets with a sea bed, a covariate, bounds or depth, and the grids that go with them."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.models.dpc.end_to_end.cases import BOX, BRIEF

SHORT = BRIEF | {"region": BOX, "warmup": 4}
STEADY = SHORT | {"anomalies": False, "seasons": False, "trend": False}
DEPTHS = [0, 100, 300, 600]


def stations(count, rng, years=2):
    lon, lat = rng.uniform(*BOX[:2], count), rng.uniform(*BOX[2:], count)
    days = pd.to_timedelta(rng.integers(365 * years, size=count), "D")
    return pd.DataFrame({"lon": lon, "lat": lat, "time": pd.Timestamp("2001-01-01") + days})


def gridded(path, name, field, step=0.05, **attributes):
    """A file of `field(lon, lat)`, over the box and a margin."""
    lon, lat = (np.arange(low - 1, high + 1.01, step) for low, high in (BOX[:2], BOX[2:]))
    values = field(*np.meshgrid(lon, lat)).astype(np.float32)
    axes = {"lat": ("lat", lat, {"units": "degrees_north"})}
    axes |= {"lon": ("lon", lon, {"units": "degrees_east"})}
    xr.Dataset({name: (("lat", "lon"), values, attributes)}, axes).to_netcdf(path)
    return str(path)


def bathymetry(folder, bed, step=0.05):
    """As heights, like GEBCO's."""
    heights = {"units": "m", "positive": "up"}
    return gridded(folder / "bed.nc", "elevation", lambda lon, lat: -bed(lon, lat), step, **heights)


def off_the_break(lon, lat):
    """Degrees east of a shelf break that winds from south to north."""
    return lon + 40 - np.sin(2 * lat)


def shelf(lon, lat):
    """From 60 m down to 2,000 m, within a fifth of a degree."""
    return 60 * (2000 / 60) ** (0.5 + 5 * off_the_break(lon, lat)).clip(0, 1)


def eddies(lon, lat):
    """From -1 to 1, and too fine for knots that are 2 degrees apart."""
    return np.sin(5 * lon) * np.cos(4 * lat)


def with_limit(values, limit):
    """As a laboratory writes them."""
    return np.where(values < limit, f"<{limit:g}", np.char.mod("%.5g", values))


def casts(count, bed, field, noise=0.1):
    """With a row near each of `DEPTHS` that is above the bed, of `field(lon, lat, depth)`."""
    rng = np.random.default_rng(0)
    table = stations(count, rng).merge(pd.DataFrame({"depth": DEPTHS}), "cross")
    table["depth"] = (table.depth * rng.uniform(0.95, 1.05, len(table))).round()
    table = table[table.depth < bed(table.lon, table.lat)].reset_index(drop=True)
    values = field(table.lon, table.lat, table.depth) + rng.normal(0, noise, len(table))
    return table.assign(temperature=values)


def thermocline(lon, lat, depth):
    return 5 + (13 - 0.4 * (lat - 34)) * np.exp(-depth / 250)


def a_column(folder):
    """Casts on and off the shelf, and the options that fit them."""
    options = {"depths": ",".join(map(str, DEPTHS)), "bathymetry": bathymetry(folder, shelf)}
    return casts(160, shelf, thermocline), options


def a_plankton_survey(folder):
    """With the sea bed, a covariate, a logarithm and bounds, and the options that fit it."""
    table = stations(400, rng := np.random.default_rng(0))
    level = eddies(table.lon, table.lat) - 0.3 * np.log(shelf(table.lon, table.lat) / 300)
    table["biomass"] = with_limit(np.exp(level + rng.normal(0, 0.3, len(table))), 0.5)
    options = {"variable": "biomass", "transform": "log", "bathymetry": bathymetry(folder, shelf)}
    return table, options | {"covariate": [gridded(folder / "eddies.nc", "eddies", eddies)]}
