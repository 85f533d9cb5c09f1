"""Daily and annual maps of both variables (the paper's section 4.2).

The kernels are separable, so on any day a variable's map is a few spatial patterns times weights
that depend on the day and the draw. Only those weights are averaged over draws.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import MAX_GRID_POINTS, Grid
from dpcmpi.geo.land import surface_mask
from dpcmpi.models.joint_ts.design import MONTHS, SALINITY, SPATIAL, TEMPERATURE, Design, Lattice
from dpcmpi.models.joint_ts.options import VARIABLES
from dpcmpi.models.joint_ts.predict import Posterior
from dpcmpi.results.atlas import field, new_atlas

DAILY_VALUES = 2_500_000
"""The default spacing of daily maps keeps each variable to about this many values."""
ANNUAL_DRAWS = 500


def map_days(lattice: Lattice, grid: Grid, every: int | None) -> NDArray:
    """The days that get a map."""
    days, points = np.arange(lattice.span[0], lattice.span[1] + 1), math.prod(grid.shape)
    days = days[:: every or math.ceil(days.size * points / DAILY_VALUES)]
    if days.size * points > MAX_GRID_POINTS:
        raise InputError(
            f"--map-every {every} makes {days.size:,} maps of {points:,} points, over the limit of "
            f"{MAX_GRID_POINTS:,} values; raise it, or use a coarser --resolution"
        )
    return days


def _patterns(design: Design, variable: int, lon: NDArray, lat: NDArray) -> NDArray:
    """Points by patterns: the spatial regressors, then each place's kernel."""
    kernels = design.lattice.in_space(design.rates(variable)[0], lon, lat)
    return np.column_stack([*design.spatial_terms(lon, lat).values(), kernels])


def _weights(posterior: Posterior, variable: int, days: NDArray) -> NDArray:
    """Draws by patterns by days. Salinity's leave out its quadratic in temperature."""
    design, draws = posterior.design, len(posterior.unknowns)
    named = dict(
        zip(
            design.terms[variable],
            posterior.unknowns[:, design.coefficients(variable)].T,
            strict=True,
        )
    )
    spatial, monthly = (
        np.column_stack([named.get(term, np.zeros(draws)) for term in terms])
        for terms in (SPATIAL, MONTHS)
    )
    regression = np.repeat(spatial[:, :, None], days.size, axis=2)
    regression[:, 0] += monthly @ np.array(list(design.monthly_terms(days).values()))
    latent = posterior.unknowns[:, design.latent].reshape(-1, design.lattice.shape[2])
    smoothed = latent @ design.lattice.in_time(design.rates(variable)[1], days).T
    return np.concatenate([regression, smoothed.reshape(draws, -1, days.size)], axis=1)


def _row_products(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("ij,ij->i", first, second)


class Mapper(NamedTuple):
    """The posterior, and both variables' patterns at some points."""

    posterior: Posterior
    patterns: tuple[NDArray, ...]

    @classmethod
    def at(cls, posterior: Posterior, lon: NDArray, lat: NDArray) -> "Mapper":
        both = (_patterns(posterior.design, v, lon, lat) for v in (TEMPERATURE, SALINITY))
        return cls(posterior, tuple(both))

    def daily(self, day: int) -> NDArray:
        """The mean and sd of the temperature field, then of the salinity field, on one day.

        Salinity is expanded to second order about the posterior mean of the temperature field.
        """
        heat, salt = (_weights(self.posterior, v, np.array([day]))[..., 0] for v in (0, 1))
        linear, square = self.posterior.quadratic
        salt[:, 0] += square * self.posterior.sigmas[:, TEMPERATURE] ** 2
        weights = np.column_stack([heat, salt, linear, square])
        mean, covariance = weights.mean(axis=0), np.cov(weights.T, bias=True)
        own = slice(heat.shape[1])
        temperature = self.patterns[TEMPERATURE] @ mean[own]
        against = self.patterns[TEMPERATURE] @ covariance[own]
        variance = _row_products(against[:, own], self.patterns[TEMPERATURE])
        slope = mean[-2] + 2 * mean[-1] * temperature
        terms = np.column_stack([self.patterns[SALINITY], temperature, temperature**2])
        rest = slice(own.stop, None)
        salinity = terms @ mean[rest] + mean[-1] * variance
        salinity += against[:, -2] + 2 * temperature * against[:, -1]
        spread = _row_products(terms @ covariance[rest, rest], terms)
        spread += 2 * slope * _row_products(against[:, rest], terms)
        spread += slope**2 * variance + 2 * (mean[-1] * variance) ** 2
        return np.array([temperature, _root(variance), salinity, _root(spread)])

    def average(self, days: NDArray) -> NDArray:
        """For each variable, the mean over `days`, its sd, and its sd with each day's noise.

        The mean of the squared temperature is exact; the paper approximates it from four days.
        """
        total = len(self.posterior.unknowns)
        picks = np.linspace(0, total - 1, min(total, ANNUAL_DRAWS)).astype(int)
        sums = np.zeros((2, 3, len(self.patterns[0])))
        for batch in np.array_split(picks, math.ceil(picks.size / 25)):
            design, unknowns, sigmas = self.posterior
            means, noise = self._draw_averages(
                Posterior(design, unknowns[batch], sigmas[batch]), days
            )
            sums += np.stack([means, means**2, noise / days.size], axis=1).sum(axis=2)
        mean, square, noise = np.moveaxis(sums / picks.size, 1, 0)
        spreads = _root(square - mean**2), _root(square - mean**2 + noise)
        return np.stack([mean, *spreads], axis=1).reshape(6, -1)

    def _draw_averages(self, some: Posterior, days: NDArray) -> tuple[NDArray, NDArray]:
        """Averages over days of the fields and their noise variances: variable, draw, point."""
        heat, salt = (_weights(some, variable, days) for variable in (TEMPERATURE, SALINITY))
        patterns = self.patterns[TEMPERATURE]
        temperature = heat.mean(axis=2) @ patterns.T
        squared = (
            np.array([_row_products(patterns @ (w @ w.T), patterns) for w in heat]) / days.size
        )
        linear, square = (each[:, None] for each in some.quadratic)
        first, second = (some.sigmas[:, [variable]] ** 2 for variable in (TEMPERATURE, SALINITY))
        salinity = salt.mean(axis=2) @ self.patterns[SALINITY].T
        salinity += linear * temperature + square * (squared + first)
        slope_squared = linear**2 + 4 * square * (linear * temperature + square * squared)
        noise = second + first * slope_squared + 2 * (square * first) ** 2
        return np.array([temperature, salinity]), np.array(np.broadcast_arrays(first, noise))


def _root(variance: NDArray) -> NDArray:
    return np.sqrt(np.maximum(variance, 0))


_DAILY = {"{}": "{}", "{}_sd": "standard deviation of {}"}
_ANNUAL = {
    "annual_{}": "annual mean {}",
    "annual_{}_sd": "standard deviation of annual mean {}",
    "annual_{}_predictive_sd": "standard deviation of the annual mean of daily {} observations",
}


def build_atlas(
    posterior: Posterior, grid: Grid, days: NDArray, units: dict[str, str]
) -> xr.Dataset:
    """Maps on `days`, and the mean of each calendar year's days within the lattice's span."""
    sea = surface_mask().at(*grid.points())
    mapper = Mapper.at(posterior, *(each[sea] for each in grid.points()))
    first, last = posterior.design.lattice.span
    spanned = np.arange(first, last + 1)
    year_of = spanned.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int32) + 1970
    years, lengths = np.unique(year_of, return_counts=True)
    time = days.astype("datetime64[D]").astype("datetime64[s]")
    atlas = new_atlas(grid, "Joint maps of temperature and salinity", time=time)
    atlas.coords["year"] = field(["year"], years, "calendar year", None)
    atlas["days_in_mean"] = field(["year"], lengths, "number of days in the annual mean", "1")
    for axis, names, maps in (
        ("time", _DAILY, map(mapper.daily, days)),
        ("year", _ANNUAL, (mapper.average(spanned[year_of == year]) for year in years)),
    ):
        values = np.full((2 * len(names), atlas.sizes[axis], *grid.shape), np.nan, np.float32)
        for index, each in enumerate(maps):
            values[:, index, sea] = each
        labels = [(v, name, text) for v in VARIABLES for name, text in names.items()]
        for (variable, name, text), layer in zip(labels, values, strict=True):
            atlas[name.format(variable)] = field(
                (axis, "lat", "lon"),
                layer,
                text.format(variable),
                units.get(variable),
                name.endswith("_sd"),
            )
    return atlas
