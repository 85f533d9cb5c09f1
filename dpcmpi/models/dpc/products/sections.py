"""The mean field along a line, down the water column and round the year, from the joint draws."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import great_circle_km
from dpcmpi.geo.region import wrap_longitude
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.models.dpc.products import support
from dpcmpi.models.dpc.products.joint import JointDraws, at_places, placed, spelled
from dpcmpi.options import flag
from dpcmpi.results.atlas import axis, field

_SHORE_DEGREES = 0.25
"""A place this near the sea counts as in it, since harbours fall on the raster's land."""


def _position(dims: tuple[str, ...], lon: NDArray, lat: NDArray) -> dict[str, xr.Variable]:
    def located(name: str, values: NDArray) -> xr.Variable:
        attrs = axis(name, [0]).attrs
        return xr.Variable(dims, values, {key: attrs[key] for key in ("standard_name", "units")})

    return {"lon": located("lon", lon), "lat": located("lat", lat)}


def _check_inside(run: JointDraws, place: asked.Place, option: str) -> None:
    if not run.region.contains(*place):
        raise InputError(
            f"{flag(option)} {spelled(place)}: give the longitude and then the latitude of a "
            f"place in the run's region, {spelled(run.region)}"
        )


def _place_at_sea(run: JointDraws, at: asked.Place) -> tuple[NDArray, NDArray]:
    """With water at the run's level."""
    _check_inside(run, at, "at")
    lon, lat = np.array(at)[:, None]
    near = np.linspace(-_SHORE_DEGREES, _SHORE_DEGREES, 7)
    if not run.fitted.sea.at(lon + near, lat + near[:, None]).any():
        raise InputError(f"--at {spelled(at)}: that is on land; give a place at sea")
    if run.fitted.depths.size and not run.fitted.above_bed(lon, lat).all():
        level = run.fitted.setting.level
        raise InputError(f"--at {spelled(at)}: the sea bed there lies above {level:g} m")
    return lon, lat


def _period_mean(
    run: JointDraws,
    options: asked.TransectOptions | asked.ProfileOptions,
    dims: tuple[str, ...],
    wet: NDArray[np.bool_],
    *where: NDArray,
) -> tuple[dict[str, xr.Variable], str]:
    """The mean over the months and years asked for, and its name. The longitudes, latitudes and
    depths broadcast to the shape of `wet`."""
    years = run.years(options.period or run.base_period, "period")
    shares = run.shares(years, run.calendar(options.months))  # as in the atlas's climatology
    if options.period:
        shares = run.season_shares(years, options.months)
    lon, lat, depth = (np.broadcast_to(each, wet.shape)[wet] for each in where)
    values = np.full((5, *wet.shape), np.nan)
    values[:, wet] = at_places(run, lon, lat, shares[:, None], depth)[..., 0]
    level = "" if "depth" in dims else run.where
    text = f"mean {run.quantity.name}{level} of {years[0]}-{years[1]}"
    variables = run.summary(dims, values, text, False)
    if (lacking := support.unsupported(run.fitted, years, lon, lat, depth)) is not None:
        share = placed(lacking[run.calendar(options.months)].mean(axis=0), wet)
        variables["unsupported"] = support.share_variable(dims, share, "the months")
    return variables, text


def transect(run: JointDraws, options: asked.TransectOptions) -> xr.Dataset:
    """NaN over land and below the sea bed. In a global run the line goes the shorter way round.

    A water column gives a section through its mapped depths, unless one depth is asked for.
    """
    _check_inside(run, options.start, "start")
    _check_inside(run, options.end, "end")
    is_section = options.depth is None and run.fitted.depths.size > 0
    run = run if is_section else run.at_depth(options.depth)
    west, east = run.region.unwrap([options.start[0], options.end[0]])
    east = west + wrap_longitude(east - west) if run.region.periodic else east
    lon, lat = np.linspace((west, options.start[1]), (east, options.end[1]), options.points).T
    steps = great_circle_km(lon[:-1], lat[:-1], lon[1:], lat[1:])
    depth = run.fitted.depths if is_section else np.array(run.fitted.setting.level)
    where = (lon[:, None], lat[:, None], depth) if is_section else (lon, lat, depth)
    if not steps.all() or not (wet := run.is_mapped(*where)).any():
        raise InputError(f"--start and --end must be apart, with some sea between them{run.where}")
    along = ("distance",)
    variables, text = _period_mean(run, options, along + ("depth",) * is_section, wet, *where)
    distance = field(along, np.append(0, steps.cumsum()), "distance along the transect", "km")
    answer = xr.Dataset(
        variables,
        {"distance": distance} | _position(along, lon, lat),
        {"title": f"A transect of the {text}", "months": options.months or "all"},
    )
    if not is_section:
        return run.labelled(answer)
    if bed := run.fitted.setting.bed:
        answer.coords["sea_bed"] = field(along, bed.at(lon, lat), "depth of the sea bed", "m")
    return answer.assign_coords(depth=axis("depth", depth))


def profile(run: JointDraws, options: asked.ProfileOptions) -> xr.Dataset:
    """At the mapped depths. NaN below the sea bed, and beyond the casts."""
    run.check_depths("profile")
    (lon, lat), depth = _place_at_sea(run, options.at), run.fitted.depths
    wet = run.fitted.above_bed(lon, lat, depth) & run.fitted.setting.is_sampled(depth)
    variables, text = _period_mean(run, options, ("depth",), wet, lon, lat, depth)
    return xr.Dataset(
        variables,
        {"depth": axis("depth", depth)} | _position((), lon[0], lat[0]),
        {"title": f"A profile of the {text}", "months": options.months or "all"},
    )


def seasonal_cycle(run: JointDraws, options: asked.SeasonalCycleOptions) -> xr.Dataset:
    """NaN in months that the run does not map."""
    run = run.at_depth(options.depth)
    lon, lat = _place_at_sea(run, options.at)
    years = run.years(options.period or run.base_period, "period")
    shares = np.column_stack([run.shares(years, month) for month in np.eye(12, dtype=bool)])
    values = at_places(run, lon, lat, shares)[:, 0]
    values[:, ~run.fitted.mapped_months] = np.nan
    text = f"monthly mean {run.quantity.name}{run.where} of {years[0]}-{years[1]}"
    variables, mapped = run.summary(("month",), values, text, False), run.fitted.mapped_months
    if (lacking := support.unsupported(run.fitted, years, lon, lat)) is not None:
        share = placed(lacking[mapped, 0], mapped)
        variables["unsupported"] = support.share_variable(("month",), share, "the month")
    answer = xr.Dataset(
        variables,
        {"month": axis("month", np.arange(1, 13, dtype=np.int32))} | _position((), lon[0], lat[0]),
        {"title": f"The {text} at one place"},
    )
    return run.labelled(answer)
