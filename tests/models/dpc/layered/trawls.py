"""Trawl surveys of stocks that are not drawn from the model, each with its true totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

REGION, YEARS = (-50, -46, 40, 43), np.array([2010, 2011, 2012, 2014, 2016, 2017])
NETS = ("lumps", "delta-lognormal", "delta-gamma", "clumped counts", "plain counts")


def waves(rng, length):
    """A smooth surface with an sd of about 1, whose features are about so many degrees across."""
    east, north = rng.normal(0, 2 / length, (2, 8, 1))
    phase = rng.uniform(0, 2 * np.pi, (8, 1))
    return lambda lon, lat: np.cos(east * lon + north * lat + phase).sum(axis=0) / 2


class Stock:
    """It fills a habitat with sharp edges, which shifts each year, and gathers in a few shoals."""

    def __init__(self, rng):
        self.habitat, self.richness = waves(rng, rng.uniform(0.6, 2)), waves(rng, 1.5)
        self.shifts = [waves(rng, 1.0) for _ in YEARS]
        self.sharpness = rng.uniform(1, 4)
        self.sizes = rng.lognormal(0, 0.4, YEARS.size)
        self.shoals = rng.uniform(REGION[::2], REGION[1::2], (YEARS.size, 3, 2))

    def density(self, year, lon, lat):
        """In the `year`-th survey."""
        suits = self.sharpness * (self.habitat(lon, lat) + 0.5 * self.shifts[year](lon, lat) - 0.3)
        shoals = sum(
            np.exp(-((lon - x) ** 2 + (lat - y) ** 2) / (2 * 0.25**2)) for x, y in self.shoals[year]
        )
        spread = expit(suits) * np.exp(0.5 * self.richness(lon, lat))
        return 4 * self.sizes[year] * spread * (1 + 3 * shoals)


def caught(net, mean, rng):
    """Every net has this mean."""
    if net == "lumps":
        lumps = rng.poisson(0.7 * mean**0.5)
        return rng.gamma(lumps) * mean**0.5 / 0.7
    if net.endswith("counts"):
        return rng.poisson(mean * (rng.gamma(0.7, 1 / 0.7, mean.size) if "clumped" in net else 1))
    chance = -0.9 * np.expm1(-(mean**0.7))
    size = rng.lognormal(-0.5, 1, mean.size) if "lognormal" in net else rng.gamma(1, 1, mean.size)
    return (rng.random(mean.size) < chance) * size * mean / chance


class Survey(NamedTuple):
    tows: pd.DataFrame
    cells: pd.DataFrame
    totals: pd.Series
    """By year."""


def survey(seed, tows_a_year=150):
    """The area swept varies from tow to tow, and from year to year."""
    rng = np.random.default_rng(seed)
    stock, net = Stock(rng), NETS[seed % len(NETS)]
    lon, lat = np.meshgrid(np.arange(*REGION[:2], 0.125), np.arange(*REGION[2:], 0.125))
    cells = pd.DataFrame({"lon": lon.ravel() + 0.0625, "lat": lat.ravel() + 0.0625})
    cells["area_km2"] = 13.9**2 * np.cos(np.radians(cells.lat))
    tables, totals = [], {}
    for k, year in enumerate(YEARS):
        lon, lat = rng.uniform(REGION[::2], REGION[1::2], (tows_a_year, 2)).T
        swept = rng.lognormal(rng.normal(0, 0.3), 0.5, tows_a_year)
        catch = caught(net, swept * stock.density(k, lon, lat), rng)
        table = pd.DataFrame({"year": year, "lon": lon, "lat": lat})
        tables.append(table.assign(swept=swept, catch=catch))
        totals[year] = stock.density(k, cells.lon.values, cells.lat.values) @ cells.area_km2
    return Survey(pd.concat(tables, ignore_index=True), cells, pd.Series(totals))
