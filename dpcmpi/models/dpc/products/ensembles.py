"""More maps from a finished run: ensemble members, and the atlas on another grid."""

import numpy as np
import pandas as pd
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.products import tables
from dpcmpi.models.dpc.products.cells import output_grid
from dpcmpi.models.dpc.products.joint import JointDraws, centred_draws
from dpcmpi.models.dpc.products.maps import (
    MAX_ANOMALY_VALUES,
    check_size,
    compact_blocks,
    make_atlas,
    with_counts,
)
from dpcmpi.models.dpc.products.options import EnsembleOptions, RemapOptions
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.atlas import axis, field, new_atlas


def _check_members(members: int, stored: int, each: int) -> None:
    if members > stored:
        raise InputError(f"--members {members}: the run keeps {stored} draws of the field")
    if members * each > MAX_ANOMALY_VALUES:
        raise InputError(
            f"the ensemble would hold {members * each:,} values, over the limit of "
            f"{MAX_ANOMALY_VALUES:,}; use fewer --members, a shorter --period, fewer --months, a "
            "smaller --region or a coarser --resolution, or one --depth of a water column"
        )


def ensemble(run: JointDraws, options: EnsembleOptions) -> xr.Dataset:
    """Draws spread evenly over the chains, each with its monthly fields, climatology and trend."""
    run = run.levels(options.depth)
    fitted, quantity = run.fitted, run.quantity
    grid, inside = output_grid(run, options)
    depths = fitted.depths if fitted.depths.size else np.array([fitted.setting.level])
    wet = inside & run.is_mapped(*grid.points(), depths[:, None, None])
    calendar = run.calendar(options.months) if options.months else np.ones(12, bool)
    months = run.shares(run.years(options.period, "period"), calendar) > 0
    kept = int(calendar.sum())
    mapped = np.append(np.resize(fitted.mapped_months[calendar], months.sum() + kept), True)
    _check_members(options.members, fitted.draw_count, mapped.size * wet.size)
    base = run.years(run.base_period, "base_period")
    in_base = run.shares(base, np.ones(12, bool)) > 0
    row, column, level = np.nonzero(wet.transpose(1, 2, 0))
    lon, lat, depth = grid.lon[column], grid.lat[row], depths[level]
    maps = np.full((options.members, mapped.size, *wet.shape), np.nan, np.float32)
    for block in compact_blocks(lon, lat, 32 * fitted.months * fitted.batch):
        batches = centred_draws(fitted, lon[block], lat[block], depth[block], options.members)
        draws = (draw for batch in batches for draw in zip(*batch, strict=True))
        for member, (series, trend) in zip(maps, draws, strict=True):
            climatology = series[:, in_base].reshape(block.size, -1, 12).mean(axis=1)
            columns = np.column_stack([series[:, months], climatology[:, calendar], trend])
            member[:, level[block], row[block], column[block]] = columns.T
    maps[:, ~mapped] = np.nan

    is_column = fitted.depths.size > 0 and options.depth is None
    name, plane = quantity.name, ("depth",) * is_column + ("lat", "lon")
    maps = maps if is_column else maps[:, :, 0]
    times = fitted.times[months].astype("datetime64[s]")
    month = np.arange(1, 13, dtype=np.int32)[calendar]
    result = new_atlas(grid, f"Joint posterior draws of {name}", time=times, month=month)
    monthly, cycle = np.split(maps[:, :-1], [times.size], axis=1)
    numbers = np.arange(options.members, dtype=np.int32)
    result.coords["member"] = "member", numbers, {"standard_name": "realization", "units": "1"}
    for key, dims, part, text, units in (
        ("field", ("time",), monthly, f"monthly mean {name}", quantity.units),
        ("climatology", ("month",), cycle, f"climatology of {name}", quantity.units),
        ("trend", (), maps[:, -1], f"linear trend of {name} per decade", quantity.per_decade),
    )[: 2 + fitted.terms.trend]:
        result[key] = field(("member", *dims, *plane), part, text, units, key == "trend")
    result = (
        result.assign_coords(depth=axis("depth", depths)) if is_column else run.labelled(result)
    )
    return result.assign_attrs(variable=name, base_period=f"{base[0]}-{base[1]}")


def remap(run: JointDraws, options: RemapOptions, rows: pd.DataFrame) -> xr.Dataset:
    """All that atlas.nc holds. `rows` is the run's table, for the counts.

    Given a base period, the boxes count only its rows.
    """
    every, run = run.fitted.depths, run.levels(options.depth)
    fitted, alone = run.fitted, Communicator()
    base = run.years(options.base_period or run.base_period, "base_period")
    grid, wet = run.grid(options.region, options.resolution)
    check_size(grid, fitted.months * max(fitted.depths.size, 1))
    atlas = make_atlas(fitted, grid, run.quantity, base, alone)
    assert atlas is not None
    for each in atlas.data_vars.values():
        if "lat" in each.dims:
            each.values[..., ~wet] = np.nan
    region = Region.of(*options.region) if options.region else run.region
    inside = rows[region.contains(rows["lon"], rows["lat"])]
    if options.depth is not None:  # the rows that count for the mapped depth nearest to it
        edges = (every[1:] + every[:-1]) / 2
        inside = inside[edges.searchsorted(inside["depth"]) == edges.searchsorted(options.depth)]
    in_base = inside[inside["time"].dt.year.between(*base)] if options.base_period else inside
    counts = tables.box_counts(in_base, grid, region, fitted.depths, alone)
    month = inside["time"].to_numpy().astype("datetime64[M]") - fitted.times[0].astype("M8[M]")
    atlas["n_observations_by_time"][:] = np.bincount(month.astype(int), minlength=fitted.months)
    atlas = with_counts(atlas, counts)
    return atlas if options.depth is None else atlas.isel(depth=0)
