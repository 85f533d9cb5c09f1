"""Averages of the field over places and times, with intervals from the joint draws.

Each is computed within every stored draw and then summarised, so its interval allows for the
correlation between places and between months, which the maps' own intervals cannot give.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.engine.draws import Draws
from dpcmpi.errors import InputError
from dpcmpi.geo import areas
from dpcmpi.geo.distance import great_circle_km
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region, wrap_longitude
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.models.dpc.products import support
from dpcmpi.models.dpc.products.maps import blocks
from dpcmpi.models.dpc.study.fitted import FittedModel, Quantity
from dpcmpi.options import flag
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.atlas import axis, field, new_atlas
from dpcmpi.results.intervals import summarise

log = logging.getLogger(__name__)

_SHORE_DEGREES = 0.25
"""A place this near the sea counts as in it, since harbours fall on the raster's land."""


@dataclass(frozen=True)
class JointDraws:
    """A finished run of the main model. `most` limits the draws that are read."""

    fitted: FittedModel
    draws: Draws
    quantity: Quantity
    region: Region
    resolution: float
    base_period: asked.Years | None
    most: int | None = None

    def fields(self) -> Iterator[Arrays]:
        """The draws as the sampler stored them."""
        return self.draws.fields(most=self.most)

    def years(self, years: asked.Years | None, option: str) -> asked.Years:
        """The years asked for, checked; all of them for None."""
        first = self.fitted.first_year
        last = first + self.fitted.months // 12 - 1
        if years and not first <= years[0] <= years[1] <= last:
            raise InputError(
                f"{flag(option)} {years[0]} {years[1]}: give a first and a last year within the "
                f"run's period, {first} to {last}"
            )
        return years or (first, last)

    def calendar(self, months: str | None) -> NDArray[np.bool_]:
        """Which of the twelve months are meant."""
        mapped = self.fitted.mapped_months
        chosen = np.isin(range(1, 13), np.array(months.split(","), int)) if months else mapped
        if (chosen & ~mapped).any():
            names = ",".join(map(str, np.flatnonzero(mapped) + 1))
            raise InputError(f"--months {months}: the run has no seasons, and maps only {names}")
        return chosen

    def shares(self, years: asked.Years, calendar: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The weight of each month of the run in an average."""
        year = self.fitted.first_year + np.arange(self.fitted.months // 12)
        chosen = np.outer((year >= years[0]) & (year <= years[1]), calendar).ravel()
        return chosen / chosen.sum()

    def seasons(self, months: str | None) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
        """The years whose season lies wholly in the run, and their months as (year, month).

        Months such as 12,1,2 cross the new year, and count under the year in which they end.
        """
        month = np.flatnonzero(self.calendar(months))
        listed = np.array(months.split(","), int) - 1 if months else month
        if (np.diff(listed) < 0).sum() == 1 and listed[-1] < listed[0]:
            month = np.where(month >= listed[0], month - 12, month)
        year = np.arange(int(month.min() < 0), self.fitted.months // 12, dtype=np.int32)
        if not year.size:
            raise InputError(f"--months {months}: the run holds no whole season across a new year")
        return self.fitted.first_year + year, 12 * year[:, None] + month

    def season_shares(self, years: asked.Years, months: str | None) -> NDArray[np.float64]:
        """The weight of each month of the run in the average of some years' seasons."""
        year, month = self.seasons(months)
        chosen = np.isin(range(self.fitted.months), month[(year >= years[0]) & (year <= years[1])])
        if not chosen.any():
            raise InputError(f"--months {months}: the season of {years[0]} begins before the run")
        return chosen / chosen.sum()

    def is_mapped(self, lon: NDArray, lat: NDArray) -> NDArray[np.bool_]:
        water = self.fitted.sea.at(lon, lat) & self.fitted.above_bed(lon, lat)
        return water & self.region.contains(lon, lat) & self.fitted.has_covariates(lon, lat)

    def grid(self, region: asked.Box | None, resolution: float | None) -> tuple[Grid, NDArray]:
        """An output grid, by default the atlas's, and which of its points are mapped."""
        box = Region.of(*region) if region else self.region
        grid = Grid.over(box, resolution or self.resolution)
        wet, known = self.is_mapped(*grid.points()), _spelled(self.region)
        if not wet.any():
            raise InputError(
                f"--region {_spelled(box)}: no point of a {grid.resolution:g} degree grid on it "
                f"is at sea within the run's region, {known}"
            )
        if not self.region.contains(*grid.points()).all():
            log.warning("Only the part of --region within the run's region, %s, is used.", known)
        return grid, wet

    def summary(self, dims: tuple[str, ...], values: NDArray, text: str, change: bool) -> dict:
        """`describe`, in the units of the field."""
        return describe(dims, values, text, self.quantity.units, change)


def _spelled(numbers: tuple[float, ...]) -> str:
    return " ".join(f"{number:g}" for number in numbers)


def describe(
    dims: tuple[str, ...], values: NDArray, text: str, units: str | None, change: bool
) -> dict[str, xr.Variable]:
    """What `summarise` gives, as variables. Only a change has a probability of being positive."""
    variables = {
        "mean": field(dims, values[0], text, units, change),
        "sd": field(dims, values[1], f"standard deviation of the {text}", units, True),
        "lower": field(dims, values[2], f"2.5% point of the {text}", units, change),
        "upper": field(dims, values[3], f"97.5% point of the {text}", units, change),
    }
    positive = field(dims, values[4], f"probability that the {text} is positive", "1")
    return variables | {"prob_positive": positive} if change else variables


def _prefixed(name: str, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    return {name if key == "mean" else f"{name}_{key}": each for key, each in variables.items()}


def _wet_points(grid: Grid, wet: NDArray) -> areas.Points:
    lon, lat = (each[wet] for each in grid.points())
    return areas.Points(lon, lat, np.cos(np.radians(lat)))


def _area_points(run: JointDraws, options: asked.AreaMeanOptions) -> dict[str, areas.Points]:
    """The mapped points of each area asked for. Some may have none, with a warning."""
    if (file := options.polygon or options.mask) is None:
        fine = Grid.over(Region.of(*options.region)).resolution if options.region else np.inf
        return {"": _wet_points(*run.grid(options.region, min(fine, run.resolution)))}
    found, known = {}, f"the run's region, {_spelled(run.region)}"
    for name, parts in (areas.read_polygons if options.polygon else areas.read_mask)(file).items():
        points = areas.tile(parts, run.region, run.resolution)
        if not (wet := run.is_mapped(points.lon, points.lat)).any():
            log.warning("%s: %r has no sea within %s, and is left out.", file, name, known)
        elif areas.reaches_beyond(parts, run.region):
            log.warning("%s: only the part of %r within %s, is used.", file, name, known)
        found[name] = areas.Points(*(each[wet] for each in points))
    if not any(points.lon.size for points in found.values()):
        raise InputError(f"{file}: no area has sea within {known}")
    return found


def _area_draws(run: JointDraws, points: areas.Points) -> tuple[NDArray, NDArray]:
    """Draws of the mean over some points: of each month's field, and of the trend."""
    lon, lat, area = points
    batches = run.fitted.field_draws(lon, lat, area=area / area.sum(), most=run.most)
    series, trend = (np.concatenate(each, dtype=np.float64) for each in zip(*batches, strict=True))
    return series[:, 0], trend[:, 0]


def _at_places(run: JointDraws, lon: NDArray, lat: NDArray, shares: NDArray) -> NDArray:
    """The summary, as (part, place, sum), of sums over time with the weights (month, sum)."""
    parts = []
    for block in blocks(lon.size, 8 * run.fitted.draw_count * shares.shape[1]):
        batches = run.fitted.field_draws(lon[block], lat[block], weights=shares, most=run.most)
        parts.append(summarise(np.concatenate([batch.field for batch in batches])))
    return np.concatenate(parts, axis=1)


def _placed(values: NDArray, where: NDArray[np.bool_]) -> NDArray[np.float64]:
    """NaN elsewhere."""
    whole = np.full(where.shape, np.nan)
    whole[where] = values
    return whole


def area_mean(run: JointDraws, options: asked.AreaMeanOptions) -> xr.Dataset:
    """The trend is the area mean of the trend map, over the whole run, whatever the months.

    Several areas lie along the dimension `area`.
    """
    if options.annual and (year := run.seasons(options.months)[0][0]) > run.fitted.first_year:
        log.info("Each season counts under the year of its end; the first whole one is %d.", year)
    found = _area_points(run, options)
    answers = {
        name: _mean_over(run, options, each) for name, each in found.items() if each.lon.size
    }
    if len(found) == 1:
        name, answer = answers.popitem()
        return answer.assign_attrs(area=name) if name else answer
    names = xr.Variable("area", np.array(list(answers), object), {"long_name": "name of the area"})
    return xr.concat(answers.values(), "area").assign_coords(area=names)


def _mean_over(run: JointDraws, options: asked.AreaMeanOptions, points: areas.Points) -> xr.Dataset:
    fitted, quantity = run.fitted, run.quantity
    base = run.years(options.base_period or run.base_period, "base_period")
    series, trend = _area_draws(run, points)
    if options.anomaly:
        in_base = slice(base[0] - fitted.first_year, base[1] - fitted.first_year + 1)
        climatology = series.reshape(len(series), -1, 12)[:, in_base].mean(axis=1)
        series -= np.tile(climatology, fitted.months // 12)
    if options.annual:
        year, month = run.seasons(options.months)
        about_year = "year in which the season ends" if year[0] > fitted.first_year else ""
        name, labels = "year", field(["year"], year, about_year or "calendar year", None)
    else:
        chosen = np.tile(run.calendar(options.months), fitted.months // 12)
        name, labels = "time", axis("time", fitted.times[chosen].astype("datetime64[s]"))
        month = np.flatnonzero(chosen)[:, None]
    series = series[:, month].mean(axis=2)
    text = f"area mean of {'the anomaly of ' * options.anomaly}{quantity.name}"
    variables = run.summary((name,), summarise(series), text, options.anomaly)
    if (lacking := support.unsupported(fitted, points.lon, points.lat)) is not None:
        share = np.average(lacking, axis=1, weights=points.weight)[month % 12].mean(axis=1)
        variables["unsupported"] = support.share_variable((name,), share, "the area")
    if fitted.terms.trend:
        about = f"area-mean trend of {quantity.name} per decade", quantity.per_decade
        variables |= _prefixed("trend", describe((), summarise(trend), *about, True))
    attrs = {"title": f"The {text}", "region": _spelled(options.region or run.region)}
    attrs |= {"base_period": f"{base[0]}-{base[1]}"} if options.anomaly else {}
    return xr.Dataset(variables, {name: labels}, attrs)


def _position(dims: tuple[str, ...], lon: NDArray, lat: NDArray) -> dict[str, xr.Variable]:
    def located(name: str, values: NDArray) -> xr.Variable:
        attrs = axis(name, [0]).attrs
        return xr.Variable(dims, values, {key: attrs[key] for key in ("standard_name", "units")})

    return {"lon": located("lon", lon), "lat": located("lat", lat)}


def _check_inside(run: JointDraws, place: asked.Place, option: str) -> None:
    if not run.region.contains(*place):
        raise InputError(
            f"{flag(option)} {_spelled(place)}: give the longitude and then the latitude of a "
            f"place in the run's region, {_spelled(run.region)}"
        )


def transect(run: JointDraws, options: asked.TransectOptions) -> xr.Dataset:
    """NaN over land. In a global run the line goes the shorter way round."""
    _check_inside(run, options.start, "start")
    _check_inside(run, options.end, "end")
    years = run.years(options.period or run.base_period, "period")
    shares = run.shares(years, run.calendar(options.months))  # as in the atlas's climatology
    if options.period:
        shares = run.season_shares(years, options.months)
    west, east = run.region.unwrap([options.start[0], options.end[0]])
    east = west + wrap_longitude(east - west) if run.region.periodic else east
    lon, lat = np.linspace((west, options.start[1]), (east, options.end[1]), options.points).T
    steps, wet = (
        great_circle_km(lon[:-1], lat[:-1], lon[1:], lat[1:]),
        run.is_mapped(lon, lat),
    )
    if not steps.all() or not wet.any():
        raise InputError("--start and --end must be apart, with some sea between them")
    values = np.full((5, lon.size), np.nan)
    values[:, wet] = _at_places(run, lon[wet], lat[wet], shares[:, None])[..., 0]
    dims, text = ("distance",), f"mean {run.quantity.name} of {years[0]}-{years[1]}"
    distance = field(dims, np.append(0, steps.cumsum()), "distance along the transect", "km")
    variables = run.summary(dims, values, text, False)
    if (lacking := support.unsupported(run.fitted, lon[wet], lat[wet])) is not None:
        share = _placed(lacking[run.calendar(options.months)].mean(axis=0), wet)
        variables["unsupported"] = support.share_variable(dims, share, "the months")
    return xr.Dataset(
        variables,
        {"distance": distance} | _position(dims, lon, lat),
        {"title": f"A transect of the {text}", "months": options.months or "all"},
    )


def seasonal_cycle(run: JointDraws, options: asked.SeasonalCycleOptions) -> xr.Dataset:
    """NaN in months that the run does not map."""
    _check_inside(run, options.at, "at")
    lon, lat = np.array(options.at)[:, None]
    near = np.linspace(-_SHORE_DEGREES, _SHORE_DEGREES, 7)
    if not run.fitted.sea.at(lon + near, lat + near[:, None]).any():
        raise InputError(f"--at {_spelled(options.at)}: that is on land; give a place at sea")
    years = run.years(options.period or run.base_period, "period")
    shares = np.column_stack([run.shares(years, month) for month in np.eye(12, dtype=bool)])
    values = _at_places(run, lon, lat, shares)[:, 0]
    values[:, ~run.fitted.mapped_months] = np.nan
    text = f"monthly mean {run.quantity.name} of {years[0]}-{years[1]}"
    variables, mapped = run.summary(("month",), values, text, False), run.fitted.mapped_months
    if (lacking := support.unsupported(run.fitted, lon, lat)) is not None:
        share = _placed(lacking[mapped, 0], mapped)
        variables["unsupported"] = support.share_variable(("month",), share, "the month")
    return xr.Dataset(
        variables,
        {"month": axis("month", np.arange(1, 13, dtype=np.int32))} | _position((), lon[0], lat[0]),
        {"title": f"The {text} at one place"},
    )


def difference(run: JointDraws, options: asked.DifferenceOptions) -> xr.Dataset:
    """`after` less `before`, at each grid point and as `area_mean`."""
    before, after = (run.years(getattr(options, key), key) for key in ("before", "after"))
    shares = run.season_shares(after, options.months) - run.season_shares(before, options.months)
    grid, wet = run.grid(options.region, options.resolution)
    lon, lat = (each[wet] for each in grid.points())
    values = np.full((5, *grid.shape), np.nan)
    values[:, wet] = _at_places(run, lon, lat, shares[:, None])[..., 0]
    overall = summarise(_area_draws(run, _wet_points(grid, wet))[0] @ shares)
    text = "change in {} from {}-{} to {}-{}".format(run.quantity.name, *before, *after)
    maps = run.summary(("lat", "lon"), values, text, True)
    maps |= _prefixed("area_mean", run.summary((), overall, f"area-mean {text}", True))
    if (lacking := support.unsupported(run.fitted, lon, lat)) is not None:
        share = lacking[run.calendar(options.months)].mean(axis=0)
        whole = float(np.average(share, weights=np.cos(np.radians(lat))))
        maps["unsupported"] = support.share_variable(
            ("lat", "lon"), _placed(share, wet), "the months"
        )
        maps["area_mean_unsupported"] = support.share_variable((), whole, "the area")
    return new_atlas(grid, f"The {text}").assign(maps).assign_attrs(months=options.months or "all")
