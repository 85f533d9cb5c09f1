"""The atlas: maps by period, climatologies, the map of a contrast, and time series."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import MAX_GRID_POINTS, Grid
from dpcmpi.geo.land import surface_mask
from dpcmpi.models.mrf.bins import Bins, date_of
from dpcmpi.models.mrf.problem import Problem
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.atlas import field, new_atlas
from dpcmpi.results.intervals import interval

_PARTS = {
    "mean": ("", "{}"),
    "sd": ("_sd", "standard deviation of {}"),
    "lower": ("_lower", "2.5th percentile of {}"),
    "upper": ("_upper", "97.5th percentile of {}"),
}
_SERIES = {
    "transect": "mean {} along the transect",
    "transect_interior": "mean {} along the transect without its end bins",
    "box": "mean {} in the box",
    "region": "mean {} over the region",
}


def summarise(draws: NDArray) -> Arrays:
    """The mean, sd and 95% interval over the first axis."""
    lower, upper = interval(draws)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}


def output_grid(bins: Bins, resolution: float | None) -> tuple[Grid, NDArray]:
    """The grid, and for each of its points the wet bin that it shows, or -1."""
    if resolution is None:
        grid = Grid(bins.centres("lon"), bins.centres("lat"), np.nan)
        return grid, bins.number(*grid.points())
    grid = Grid.over(bins.region, resolution)
    if grid.lon.size * grid.lat.size * bins.periods > MAX_GRID_POINTS:
        raise InputError(
            f"--resolution {resolution:g} makes {bins.periods} maps of over {MAX_GRID_POINTS:,} "
            "values in all; use a coarser one"
        )
    return grid, np.where(surface_mask().at(*grid.points()), bins.number(*grid.points()), -1)


def precision_weighted(draws: NDArray) -> NDArray:
    """Draws of each bin's mean over periods, each weighted by one over its posterior variance."""
    weights = 1 / np.maximum(draws.var(axis=0), 1e-100)
    return np.einsum("dbp,bp->db", draws, weights / weights.sum(axis=1, keepdims=True))


def build_atlas(
    problem: Problem,
    draws: NDArray,
    series: Mapping[str, NDArray],
    resolution: float | None,
    variable: str,
    units: str | None,
) -> xr.Dataset:
    """From draws of the field, (draw, bin, period), and of the averages, (draw, period)."""
    bins, questions = problem.bins, problem.sampler.questions
    grid, shown = output_grid(bins, resolution)
    time = date_of(bins.centres("year"))
    atlas = new_atlas(grid, f"Markov random field maps of {variable}", time=time)

    def mapped(values: NDArray) -> tuple[tuple[str, ...], NDArray]:
        dims = ("time", "lat", "lon")[-values.ndim - 1 :]
        return dims, np.where(shown >= 0, values.T[..., shown], np.nan)

    def add(name: str, text: str, sample: NDArray) -> None:
        for part, values in summarise(sample).items():
            suffix, template = _PARTS[part]
            laid_out = (("time",), values) if name in _SERIES else mapped(values)
            difference = part == "sd" or name == "change"
            long_name = template.format(text.format(variable))
            atlas[name + suffix] = field(*laid_out, long_name, units, difference)

    add("field", "{} in each period", draws)
    add("climatology", "mean {} with periods weighted equally", draws.mean(axis=2))
    add(
        "weighted_climatology",
        "mean {} with periods weighted by precision",
        precision_weighted(draws),
    )
    if questions.periods:
        change = questions.change(draws)
        add("change", "change in {} between the periods contrasted", change)
        rose = mapped(np.mean(change > 0, axis=0))
        atlas["change_prob_positive"] = field(*rose, "probability of an increase", "1")
    for name, sample in series.items():
        add(name, _SERIES[name], sample)
    counts = mapped(problem.sampler.data.counts.reshape(draws.shape[1:]))
    atlas["n_observations"] = field(*counts, "number of observations in the bin", "1")
    return atlas
