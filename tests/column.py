"""A small stratified sea with a shelf in the west, whose upper waters warm steadily."""

import numpy as np
import pandas as pd
import xarray as xr

REGION, PERIOD, DEPTHS = (-40, -34, 30, 34), (2001, 2004), (0, 20, 50, 100, 200)
WARMING = 3.0
"""Degrees a decade, at the surface."""


def bed(lon):
    """70 m west of 39 W, and 1,000 m from 38 W."""
    return np.interp(lon, [-39, -38], [70, 1000])


def temperature(lon, lat, depth, year):
    """`year` is such as 2001.5. The seasons die out quickly with depth."""
    season = 1.5 * np.cos(2 * np.pi * (year - 0.62)) * np.exp(-depth / 40)
    change = WARMING * (year - 2003) / 10 * np.exp(-depth / 150)
    return 10 + (10 - 0.5 * (lat - 32) + 0.2 * (lon + 37)) * np.exp(-depth / 120) + season + change


def salinity(lon, lat, depth, year):
    return 35.2 + 0.6 * np.exp(-depth / 150) + 0.03 * (lon + 37) - 0.02 * (lat - 32) + 0 * year


def stations(count, rng):
    lon, lat = rng.uniform(*REGION[:2], count), rng.uniform(*REGION[2:], count)
    days = np.sort(rng.uniform(0, 1460, count))
    time = (pd.Timestamp("2001-01-01") + pd.to_timedelta(days, "D")).round("min")
    return pd.DataFrame({"lon": lon.round(3), "lat": lat.round(3), "time": time}), days / 365.25


def casts(count=150):
    """Each has the mapped depths that lie above the bed, and a bottle 3 m above a shallow bed."""
    rng = np.random.default_rng(0)
    table, years = stations(count, rng)
    table = table.assign(year=2001 + years).merge(pd.DataFrame({"depth": DEPTHS}), how="cross")
    table = table[table["depth"] < bed(table["lon"])]
    where = [table[name] for name in ("lon", "lat", "depth", "year")]
    return table.drop(columns="year").assign(
        temperature=(temperature(*where) + rng.normal(0, 0.1, len(table))).round(3),
        salinity=(salinity(*where) + rng.normal(0, 0.02, len(table))).round(3),
    )


def bathymetry():
    """As GEBCO lays it out: heights, so negative at sea."""
    lon, lat = np.arange(-42, -32, 0.1), np.arange(28, 36, 0.1)
    height = np.tile(-bed(lon), (lat.size, 1))
    attrs = {"units": "m", "standard_name": "height_above_mean_sea_level"}
    return xr.Dataset({"elevation": (("lat", "lon"), height, attrs)}, {"lon": lon, "lat": lat})
