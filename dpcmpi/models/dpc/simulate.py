"""A synthetic ocean with known climatology, anomalies and trend, sampled as the real one was.

The truth is analytic and is not drawn from the model, so recovering it is a fair test.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.land import surface_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import SimulateOptions
from dpcmpi.models.dpc.study.records import INSTRUMENT_VARIANCES
from dpcmpi.results.atlas import field, new_atlas

INSTRUMENT_COUNTS = {"OSD": 261_172, "CTD": 29_879, "XBT": 419_263, "MBT": 439_783}
"""Table 2 of Lemos and Sansó."""
WAVES = 24
PERSISTENCE = 0.75
ANOMALY_SD = 0.4
_CHUNK = 100_000


def _bump(distance: NDArray, width: float) -> NDArray:
    return np.exp(-((distance / width) ** 2) / 2)


def _gulf_stream(lon: NDArray, lat: NDArray) -> tuple[NDArray, NDArray]:
    """Degrees north of its axis, and its strength from 0 to 1."""
    axis = np.interp(lon, [-81, -75, -65, -50, -30, -10], [29, 35.5, 39, 42, 50, 56])
    return lat - axis, _bump(lon + 62, 17)


@dataclass(frozen=True)
class Ocean:
    """The anomaly is a sum of plane waves whose amplitudes are AR(1) from month to month."""

    first_year: int
    wavenumbers: NDArray[np.float64]
    phases: NDArray[np.float64]
    amplitudes: NDArray[np.float64]

    @classmethod
    def drawn(cls, first_year: int, months: int, rng: np.random.Generator) -> "Ocean":
        amplitudes = rng.normal(0, ANOMALY_SD * np.sqrt(2 / WAVES), (months, WAVES))
        for month in range(1, months):
            amplitudes[month] *= np.sqrt(1 - PERSISTENCE**2)
            amplitudes[month] += PERSISTENCE * amplitudes[month - 1]
        per_turn = np.rint(rng.normal(0, (5, 7), (WAVES, 2)))
        return cls(first_year, np.radians(per_turn), rng.uniform(0, 2 * np.pi, WAVES), amplitudes)

    def trend(self, lon: NDArray, lat: NDArray) -> NDArray:
        """Degrees per decade: the subtropics warm and the subpolar gyre cools."""
        warming = 0.45 * _bump(lon + 68, 14) * _bump(lat - 37, 7)
        return 0.1 + warming - 0.6 * _bump(lon + 42, 18) * _bump(lat - 57, 8)

    def value(self, lon: NDArray, lat: NDArray, time: NDArray) -> NDArray:
        """The smooth field, at a time in months from the start."""
        north, strength = _gulf_stream(lon, lat)
        mean = 29.5 * np.cos(np.radians(lat)) ** 2 - 3.5 * strength * np.tanh(north / 3)
        season = 2 * np.pi * (time - 7.6) / 12
        swing = (1 + 3 * _bump(np.abs(lat) - 42, 14)) * (1 + 0.6 * strength) * np.tanh(lat / 10)
        waves = np.cos(np.stack([lon, lat], axis=-1) @ self.wavenumbers.T + self.phases)
        anomaly = (waves * self.amplitudes[time.astype(int)]).sum(axis=-1)
        decades = (np.floor(time) - (len(self.amplitudes) - 1) / 2) / 120
        cycle = swing * (np.cos(season) + 0.15 * np.cos(2 * season))
        return mean + cycle + self.trend(lon, lat) * decades + anomaly

    def unresolved_sd(self, lon: NDArray, lat: NDArray) -> NDArray:
        """Eddies, which are strongest in the Gulf Stream."""
        north, strength = _gulf_stream(lon, lat)
        return 0.5 + 1.3 * strength * _bump(north, 3.5)


def _positions(region: Region, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """At sea, crowded along the coasts and the Gulf Stream."""
    grid = Grid.over(region, 1 / 12)
    lon, lat = grid.points()
    lon = Region(-180, 180, -90, 90).unwrap(lon)
    wet = surface_mask().at(lon, lat)
    if not wet.any():
        raise InputError("--region holds no sea")
    north, strength = _gulf_stream(lon, lat)
    near_coast = 0 if wet.all() else np.exp(-ndimage.distance_transform_edt(wet) / 18)
    density = (wet * (1 + 4 * near_coast + 9 * strength * _bump(north, 3))).ravel()
    box = rng.choice(density.size, count, p=density / density.sum())
    jitter = rng.uniform(-0.49, 0.49, (2, count)) * grid.resolution
    return (lon.flat[box] + jitter[0]).round(4), (lat.flat[box] + jitter[1]).round(4)


def simulate(options: SimulateOptions) -> tuple[pd.DataFrame, Ocean]:
    """Observations in order of time, busiest early in the period, and the ocean behind them."""
    rng, count, (first, last) = np.random.default_rng(options.seed), options.n, options.period
    months = 12 * (last - first + 1)
    ocean = Ocean.drawn(first, months, rng)
    lon, lat = _positions(Region.of(*options.region), count, rng)
    effort = 1 + 1.5 * _bump(np.arange(months) / months - 0.17, 0.12)
    time = np.sort(rng.choice(months, count, p=effort / effort.sum()) + rng.random(count))
    shares = np.array(list(INSTRUMENT_COUNTS.values())) / sum(INSTRUMENT_COUNTS.values())
    instrument = rng.choice(len(shares), count, p=shares)
    variance = np.array([INSTRUMENT_VARIANCES[name] for name in INSTRUMENT_COUNTS])[instrument]
    value = rng.normal(0, np.sqrt(variance + ocean.unresolved_sd(lon, lat) ** 2))
    for start in range(0, count, _CHUNK):
        part = slice(start, start + _CHUNK)
        value[part] += ocean.value(lon[part], lat[part], time[part])
    month = np.datetime64(f"{first:04d}-01") + time.astype(int)
    start_of, end_of = month.astype("datetime64[s]"), (month + 1).astype("datetime64[s]")
    table = {
        "lon": lon,
        "lat": lat,
        "time": start_of + (end_of - start_of) * (time % 1),
        "temperature": value.round(3),
        "instrument": pd.Categorical.from_codes(instrument, list(INSTRUMENT_COUNTS)),
    }
    return pd.DataFrame(table), ocean


def true_fields(ocean: Ocean, grid: Grid) -> xr.Dataset:
    """The truth under the names of an atlas. A month's field is its mean over the month."""
    lon, lat = grid.points()
    lon, months = Region(-180, 180, -90, 90).unwrap(lon), len(ocean.amplitudes)
    land = np.where(surface_mask().at(lon, lat), 0, np.nan)
    nodes = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # Gauss-Legendre
    monthly = [
        np.mean([ocean.value(lon, lat, t) for t in month + nodes], axis=0)
        for month in range(months)
    ]
    years = (np.array(monthly) + land).reshape(-1, 12, *grid.shape)
    times = (np.datetime64(f"{ocean.first_year:04d}-01") + np.arange(months)).astype(
        "datetime64[D]"
    ) + 14
    axes = {"month": np.arange(1, 13, dtype=np.int32), "time": times.astype("datetime64[s]")}
    plane, units = ("lat", "lon"), "degree_Celsius"
    anomaly = (years - years.mean(axis=0)).reshape(months, *grid.shape)
    return new_atlas(grid, "The simulated truth", **axes).assign(
        climatology=field(("month", *plane), years.mean(axis=0), "true climatology", units),
        anomaly=field(("time", *plane), anomaly, "true anomaly", units, True),
        trend=field(plane, ocean.trend(lon, lat) + land, "true trend", f"{units}/(10 year)", True),
        unresolved_sd=field(
            plane, ocean.unresolved_sd(lon, lat) + land, "true eddy sd", units, True
        ),
    )
