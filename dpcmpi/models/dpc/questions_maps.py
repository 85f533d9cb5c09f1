"""More maps from a finished run: ensemble members, and the atlas on another grid."""

import numpy as np
import pandas as pd
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc import tables
from dpcmpi.models.dpc.fitted import Sites
from dpcmpi.models.dpc.maps import (
    MAX_ANOMALY_VALUES,
    check_size,
    convolve,
    knot_climatology,
    make_atlas,
)
from dpcmpi.models.dpc.priors import TREND
from dpcmpi.models.dpc.questions import Posterior
from dpcmpi.models.dpc.questions_options import EnsembleOptions, RemapOptions
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.atlas import field, new_atlas


def _check_members(members: int, stored: int, each: int) -> None:
    if members > stored:
        raise InputError(f"--members {members}: the run keeps {stored} draws of the field")
    if members * each > MAX_ANOMALY_VALUES:
        raise InputError(
            f"the ensemble would hold {members * each:,} values, over the limit of "
            f"{MAX_ANOMALY_VALUES:,}; use fewer --members, a shorter --period, a smaller --region "
            "or a coarser --resolution"
        )


def ensemble(posterior: Posterior, options: EnsembleOptions) -> xr.Dataset:
    """Draws spread evenly over the chains, each with its monthly fields, climatology and trend."""
    fitted, quantity, (centre, unit) = posterior.fitted, posterior.quantity, posterior.fitted.scale
    grid, wet = posterior.grid(options.region, options.resolution)
    months = posterior.shares(posterior.years(options.period, "period"), np.ones(12, bool)) > 0
    mapped = np.append(np.resize(fitted.mapped_months, months.sum() + 12), True)
    _check_members(options.members, len(posterior.draws.field_files()), mapped.size * wet.size)
    sites = Sites(fitted.lattice, *(each[wet] for each in grid.points()))
    maps = np.full((options.members, mapped.size, *grid.shape), np.nan, np.float32)
    values = np.empty((wet.sum(), mapped.size), np.float32)
    for member, draw in zip(maps, posterior.draws.fields(most=options.members), strict=True):
        climatology = knot_climatology(fitted, draw, posterior.base_period)
        columns = [draw["field"][:, months], climatology, draw["coefficients"][:, TREND]]
        by_knot = np.ascontiguousarray(np.column_stack(columns))
        convolve(sites.corners, sites.weights(draw["mean_shapes"]), by_knot, values)
        member[:, wet] = unit * values.T
    maps[:, :-1] += centre
    maps[:, ~mapped] = np.nan

    name, plane = quantity.name, ("lat", "lon")
    times, calendar = fitted.times[months].astype("datetime64[s]"), np.arange(1, 13, dtype=np.int32)
    result = new_atlas(grid, f"Joint posterior draws of {name}", time=times, month=calendar)
    numbers = np.arange(options.members, dtype=np.int32)
    result.coords["member"] = "member", numbers, {"standard_name": "realization", "units": "1"}
    for key, dims, part, text, units in (
        ("field", ("time",), maps[:, :-13], f"monthly mean {name}", quantity.units),
        ("climatology", ("month",), maps[:, -13:-1], f"climatology of {name}", quantity.units),
        ("trend", (), maps[:, -1], f"linear trend of {name} per decade", quantity.per_decade),
    )[: 2 + fitted.terms.trend]:
        result[key] = field(("member", *dims, *plane), part, text, units, key == "trend")
    base = posterior.years(posterior.base_period, "base_period")
    return result.assign_attrs(variable=name, base_period=f"{base[0]}-{base[1]}")


def remap(posterior: Posterior, options: RemapOptions, rows: pd.DataFrame) -> xr.Dataset:
    """All that atlas.nc holds. `rows` is the run's table, for the counts."""
    fitted, alone = posterior.fitted, Communicator()
    base = posterior.years(options.base_period or posterior.base_period, "base_period")
    grid, wet = posterior.grid(options.region, options.resolution)
    check_size(grid, fitted.months)
    atlas = make_atlas(fitted, posterior.draws, grid, posterior.quantity, base, alone)
    assert atlas is not None
    for each in atlas.data_vars.values():
        if "lat" in each.dims:
            each.values[..., ~wet] = np.nan
    region = Region.of(*options.region) if options.region else posterior.region
    inside = rows[region.contains(rows["lon"], rows["lat"])]
    used, extreme = tables.box_counts(inside, grid, region, alone)
    month = inside["time"].to_numpy().astype("datetime64[M]") - fitted.times[0].astype("M8[M]")
    atlas["n_observations_by_time"][:] = np.bincount(month.astype(int), minlength=fitted.months)
    plane = "lat", "lon"
    return atlas.assign(
        n_observations=field(plane, used, "observations used", "1"),
        n_extreme=field(plane, extreme, "observations with an extreme predictive p-value", "1"),
    )
