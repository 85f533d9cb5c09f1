"""The atlas: the estimate, its error and the first guess, at each time that was asked for."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.geo.grid import Grid
from dpcmpi.models.objmap.analysis import TARGETS_AT_ONCE, Analysis
from dpcmpi.models.objmap.covariance import DAYS, EAST, NORTH, PER_COMPONENT, VARIANCE
from dpcmpi.models.objmap.kriging import Moving
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import YEAR_DAYS, Floats, Points, as_days
from dpcmpi.parallel.blocks import fill_in_blocks
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.atlas import field, new_atlas


def time_axis(options: ObjmapOptions) -> tuple[dict[str, Any], Floats]:
    """The atlas's axis of time, if it has one, and the day of each map."""
    if options.static:
        return {}, np.zeros(1)
    if options.climatology:
        return {"month": np.arange(1, 13, dtype=np.int32)}, (np.arange(12) + 0.5) * YEAR_DAYS / 12
    dates = pd.to_datetime(options.date, utc=True, format="ISO8601").tz_localize(None)
    times = np.unique(dates.to_numpy("M8[s]"))
    return {"time": times}, as_days(times)


def make_atlas(
    analysis: Analysis, grid: Grid, sea: NDArray[np.bool_], units: str | None, ranks: Communicator
) -> xr.Dataset:
    """Collective: ranks share the points."""
    options, name = analysis.options, analysis.options.variable
    axes, days = time_axis(options)
    lon, lat = grid.points()
    wet = Points(lon[sea], lat[sea], np.zeros(sea.sum()))
    maps = np.full((4, days.size, *grid.shape), np.nan, np.float32)
    maps[:, :, sea] = _evaluate(analysis, wet, days, ranks)
    estimate, sd, error, background = maps if axes else maps[:, 0]
    if options.max_error is not None:
        estimate[error > options.max_error] = np.nan
    title = "Error of a planned survey" if options.survey else f"Objective map of {name}"
    atlas, dims = (
        new_atlas(grid, f"{title}, method {options.method}", **axes),
        (*axes, "lat", "lon"),
    )
    if not options.survey:
        atlas["estimate"] = field(dims, estimate, name, units)
        atlas["background"] = field(dims, background, f"first guess of {name}", units)
    atlas["estimate_sd"] = field(dims, sd, f"standard error of {name}", units, difference=True)
    atlas["normalised_error"] = field(dims, error, "error variance over the field's variance", "1")
    atlas["count"] = field(
        dims[-2:], _counts(analysis.points, grid), "observations in the box", "1"
    )
    if analysis.windows is not None:
        atlas.update(_local_covariance(analysis, wet, sea, units))
    return atlas


def _evaluate(analysis: Analysis, wet: Points, days: Floats, ranks: Communicator) -> NDArray:
    def layers(cells: NDArray) -> NDArray:
        targets = wet.take(cells % wet.size)._replace(days=days[cells // wet.size])
        (mean, variance, _, prior), background = analysis.estimate(targets)
        return np.array([mean, np.sqrt(variance), variance / prior, background])

    maps = np.zeros((4, days.size * wet.size), np.float32)
    maps = fill_in_blocks(maps, np.arange(maps.shape[1]), TARGETS_AT_ONCE, layers, ranks)
    return maps.reshape(4, days.size, wet.size)


def _counts(points: Points, grid: Grid) -> NDArray:
    west, south = grid.lon[0] - grid.resolution / 2, grid.lat[0] - grid.resolution / 2
    edges = [grid.resolution * np.arange(count + 1) for count in grid.shape]
    return np.histogram2d(points.lat - south, (points.lon - west) % 360, edges)[0].astype(int)


def _local_covariance(
    analysis: Analysis, wet: Points, sea: NDArray[np.bool_], units: str | None
) -> dict[str, xr.Variable]:
    """The ranges shown are those of the first component."""
    assert isinstance(analysis.kriging, Moving)
    values = np.full((*sea.shape, analysis.covariance.values.size), np.nan)
    values[sea] = analysis.kriging.values_at(wet.km())
    maps = {
        "signal_sd": (np.sqrt(values[..., 1 + VARIANCE :: PER_COMPONENT].sum(axis=-1)), units),
        "noise_sd": (np.sqrt(values[..., 0]), units),
        "length_east": (values[..., 1 + EAST], "km"),
        "length_north": (values[..., 1 + NORTH], "km"),
    }
    if not analysis.options.static:
        maps["time_scale"] = values[..., 1 + DAYS], "day"
    return {
        name: field(("lat", "lon"), each, f"local {name.replace('_', ' ')}", unit, difference=True)
        for name, (each, unit) in maps.items()
    }
