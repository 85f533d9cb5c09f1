"""Averages of the field over places and times, with intervals from the joint draws.

Each is computed within every stored draw and then summarised, so its interval allows for the
correlation between places and between months, which the maps' own intervals cannot give.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.models.dpc.products import options as asked
from dpcmpi.models.dpc.products import support
from dpcmpi.models.dpc.products.area_sums import has_slope, slope_per_decade
from dpcmpi.models.dpc.products.cells import Cells, at_level, for_each_area, unsupported_share
from dpcmpi.models.dpc.products.joint import JointDraws, describe, draws_at, placed, prefixed
from dpcmpi.models.dpc.products.maps import compact_blocks
from dpcmpi.models.dpc.products.steps import Steps
from dpcmpi.results.atlas import new_atlas
from dpcmpi.results.intervals import summarise


def _area_draws(run: JointDraws, cells: Cells) -> tuple[NDArray, NDArray]:
    """Draws of the mean over some cells: of each month's field, and of the trend."""
    sums, whole = [], cells.size.sum()
    for block in compact_blocks(cells.lon, cells.lat, 4 * run.fitted.months * run.fitted.batch):
        lon, lat, depth, size = cells.subset(block)
        batches = run.fitted.field_draws(lon, lat, depth=depth, area=size / whole, most=run.most)
        sums.append([np.concatenate(x, dtype=np.float64) for x in zip(*batches, strict=True)])
    series, trend = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
    return series[:, 0], trend[:, 0]


def area_mean(run: JointDraws, options: asked.AreaMeanOptions) -> xr.Dataset:
    """`field_trend` is the least-squares slope of the series, beside a mean for each calendar
    month. `trend` is the area mean of the trend term, whatever the months.

    Several areas lie along the dimension `area`. A layer's mean is by volume.
    """
    steps = Steps.of(run, options)
    return for_each_area(run, options, lambda level, cells: _mean(level, cells, steps, options))


def _mean(
    run: JointDraws, cells: Cells, steps: Steps, options: asked.AreaMeanOptions
) -> xr.Dataset:
    fitted, quantity = run.fitted, run.quantity
    monthly, trend = _area_draws(run, cells)
    series = steps.means(monthly)
    text = f"area mean of {steps.subject(quantity)}{at_level(run, options)}"
    variables = run.summary((steps.name,), summarise(series), text, options.anomaly)
    variables |= unsupported_share(fitted, cells, steps)
    if fitted.terms.yearly:
        variables["n_observations"] = steps.rows_used(fitted.month_counts)
    years = series.shape[1] if steps.name == "year" else fitted.months // 12
    if has_slope(fitted) and years > 1:
        slope = slope_per_decade(series.reshape(len(series), years, -1).mean(axis=2))
        about = f"least-squares slope of the {text} per decade", quantity.per_decade
        variables |= prefixed("field_trend", describe((), summarise(slope), *about, True))
    if fitted.terms.trend:
        about = f"area-mean trend of {quantity.name} per decade", quantity.per_decade
        variables |= prefixed("trend", describe((), summarise(trend), *about, True))
    return xr.Dataset(variables, steps.coords, {"title": f"The {text}"} | steps.attrs)


def difference(run: JointDraws, options: asked.DifferenceOptions) -> xr.Dataset:
    """`after` less `before`, at each grid point and as `area_mean` if no covariate is held."""
    run = run.at_depth(options.depth)
    before, after = (run.years(getattr(options, key), key) for key in ("before", "after"))
    shares = run.season_shares(after, options.months) - run.season_shares(before, options.months)
    grid, wet = run.grid(options.region, options.resolution)
    lon, lat = (each[wet] for each in grid.points())
    area = np.cos(np.radians(lat)) / np.cos(np.radians(lat)).sum()
    values, sums = np.full((5, *grid.shape), np.nan), []
    row, column = np.nonzero(wet)
    for block, draws in draws_at(run, lon, lat, shares[:, None]):
        values[:, row[block], column[block]] = summarise(draws[..., 0])
        sums.append(draws[..., 0] @ area[block])
    overall = summarise(np.sum(sums, axis=0))
    text = "change in {} from {}-{} to {}-{}".format(run.quantity.name + run.where, *before, *after)
    maps = run.summary(("lat", "lon"), values, text, True)
    if not run.fitted.setting.held:
        maps |= prefixed("area_mean", run.summary((), overall, f"area-mean {text}", True))
    earlier, later = (support.unsupported(run.fitted, years, lon, lat) for years in (before, after))
    if earlier is not None and later is not None:
        share = (earlier | later)[run.calendar(options.months)].mean(axis=0)
        whole = float(share @ area)
        maps["unsupported"] = support.share_variable(
            ("lat", "lon"), placed(share, wet), "the months"
        )
        maps["area_mean_unsupported"] = support.share_variable((), whole, "the area")
    answer = new_atlas(grid, f"The {text}").assign(maps)
    return run.labelled(answer.assign_attrs(months=options.months or "all"))
