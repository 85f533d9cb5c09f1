"""Maps from the stored draws. Ranks take blocks of sea points, and the root gathers them.

The climatology is the mean over years of each calendar month's field, all years weighted alike,
and the anomaly is the field less that. Intervals describe the smooth field.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.engine.draws import Draws
from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.models.dpc.fitted import Fitted, Sites
from dpcmpi.models.dpc.priors import TREND
from dpcmpi.numerics.jit import jit, loop
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.atlas import field, new_atlas

MAX_ANOMALY_VALUES = 500_000_000
_BLOCK_BYTES = 100_000_000
_NEEDED = ("field", "coefficients", "discount", "mean_shapes", "noise_shapes", "knot_variance")


def check_size(grid: Grid, months: int) -> None:
    values = months * grid.lon.size * grid.lat.size
    if values > MAX_ANOMALY_VALUES:
        raise InputError(
            f"--resolution {grid.resolution:g} makes {values:,} monthly values, over the limit of "
            f"{MAX_ANOMALY_VALUES:,}; use a coarser resolution, or a smaller region or period"
        )


def interval(draws: NDArray) -> NDArray:
    """The central 95% along the first axis, with the coverage exact for any number of draws."""
    return np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")


def knot_climatology(fitted: Fitted, draw: Arrays, base: tuple[int, int] | None) -> NDArray:
    """(knot, calendar month), over the base years or all."""
    years = draw["field"].reshape(fitted.lattice.knots, -1, 12)
    if base:
        years = years[:, base[0] - fitted.first_year : base[1] - fitted.first_year + 1]
    return years.mean(axis=1, dtype=np.float64).astype(np.float32)


@loop
def convolve(corners: NDArray, weights: NDArray, by_knot: NDArray, out: NDArray) -> None:
    """Rows of float32 values, from knots to sites."""
    for site in range(corners.shape[0]):
        total = out[site]
        total[:] = 0
        for corner in range(corners.shape[1]):
            weight, values = weights[site, corner], by_knot[corners[site, corner]]
            for k in range(total.size):
                total[k] += weight * values[k]


@jit
def _add_moments(
    corners: NDArray, weights: NDArray, by_knot: NDArray, count: int, moments: NDArray
) -> None:
    """Welford's update of (site, mean or squares, month), a site at a time to stay in the cache."""
    share, values = np.float32(1 / count), np.empty((1, by_knot.shape[1]), np.float32)
    for site in range(corners.shape[0]):
        convolve(corners[site : site + 1], weights[site : site + 1], by_knot, values)
        mean, squares = moments[site, 0], moments[site, 1]
        for month in range(mean.size):
            value = values[0, month]
            change = value - mean[month]
            mean[month] += share * change
            squares[month] += change * (value - mean[month])


def _ellipse(xx: NDArray, yy: NDArray, xy: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Semi-major and semi-minor axes, and the major's angle in degrees, from a kernel's shape."""
    mean, half = (xx + yy) / 2, np.hypot(xx - yy, xy) / 2
    return (mean - half) ** -0.5, (mean + half) ** -0.5, np.degrees(np.arctan2(-xy, yy - xx)) / 2


def _summarise(
    fitted: Fitted, draws: Draws, sites: Sites, base: tuple[int, int] | None
) -> dict[str, NDArray]:
    """Every map at some sites, which are the last axis, in the data's units."""
    (centre, unit), size, count = fitted.scale, len(sites.corners), len(draws.field_files())
    steady = np.empty((count, size, 13), np.float32)
    moments = np.zeros((size, 2, fitted.months), np.float32)
    others = np.zeros((7, size))
    for index, draw in enumerate(draws.fields(_NEEDED)):
        weights = sites.weights(draw["mean_shapes"])
        climatology = knot_climatology(fitted, draw, base)
        by_knot = np.column_stack([climatology, draw["coefficients"][:, TREND]])
        convolve(sites.corners, weights, by_knot, steady[index])
        departure = draw["field"] - np.tile(climatology, fitted.months // 12)
        _add_moments(sites.corners, weights, departure, index + 1, moments)
        shape = [sites.average(sites.blending, each) for each in draw["mean_shapes"].T]
        major, minor, _ = _ellipse(*shape[1:])
        others += [
            np.log(sites.average(draw["noise_shapes"], draw["knot_variance"])),
            sites.average(sites.blending, draw["discount"]),
            np.sqrt(np.maximum(1 - (minor / major) ** 2, 0)),
            *shape,
        ]
    unresolved, discount, eccentricity, power, *matrix = others / count
    major, minor, angle = _ellipse(*matrix)
    mean, squares = moments.transpose(1, 2, 0)
    maps = {
        "anomaly": unit * mean,
        "anomaly_sd": unit * np.sqrt(squares / max(count - 1, 1)),
        "trend_prob_positive": (steady[:, :, 12] > 0).mean(axis=0),
        "unresolved_sd": unit * np.exp(unresolved / 2),  # a geometric mean: the tail is long
        "discount": discount,
        "kernel_eccentricity": eccentricity,
        "kernel_angle": angle,
        "kernel_power": power,
        "kernel_major": major * fitted.lattice.squares.height,
        "kernel_minor": minor * fitted.lattice.squares.height,
    }
    for name, columns, origin in [
        *(("climatology", k, centre) for k in range(12)),
        ("trend", 12, 0),
    ]:
        values = origin + unit * steady[:, :, columns].astype(np.float64)
        found = values.mean(axis=0), values.std(axis=0, ddof=count > 1), *interval(values)
        for suffix, each in zip(("", "_sd", "_lower", "_upper"), found, strict=True):
            if name == "trend":
                maps[name + suffix] = each
            else:
                maps.setdefault(name + suffix, np.empty((12, size)))[columns] = each
    return {name: values.astype(np.float32) for name, values in maps.items()}


@dataclass(frozen=True)
class Quantity:
    """The name and the units, if known, of what is mapped."""

    name: str
    units: str | None

    @property
    def per_decade(self) -> str | None:
        return self.units and f"{self.units}/(10 year)"


def _descriptions(quantity: Quantity) -> dict[str, tuple[str, str | None, bool]]:
    """Each map's long name and units, and whether it is a difference."""
    name, units = quantity.name, quantity.units
    table = {}
    for key, text, unit in (
        ("climatology", f"monthly climatology of {name}", units),
        ("anomaly", f"anomaly of {name}", units),
        ("trend", f"linear trend of {name} per decade", quantity.per_decade),
    ):
        table[key] = text, unit, key != "climatology"
        table[f"{key}_sd"] = f"posterior standard deviation of the {text}", unit, True
        for end, point in (("lower", 2.5), ("upper", 97.5)) if key != "anomaly" else ():
            table[f"{key}_{end}"] = f"{point}% point of the {text}", unit, key != "climatology"
    return table | {
        "trend_prob_positive": ("probability that the trend is positive", "1", False),
        "unresolved_sd": (f"standard deviation of {name} about the smooth field", units, True),
        "discount": ("discount factor of the seasonal cycle", "1", False),
        "kernel_eccentricity": ("eccentricity of the kernel", "1", False),
        "kernel_angle": (
            "angle of the kernel's long axis, anticlockwise from east",
            "degree",
            False,
        ),
        "kernel_power": ("exponent of the kernel", "1", False),
        "kernel_major": ("semi-major axis of the kernel", "degree", False),
        "kernel_minor": ("semi-minor axis of the kernel", "degree", False),
    }


def make_atlas(
    fitted: Fitted,
    draws: Draws,
    grid: Grid,
    quantity: Quantity,
    base: tuple[int, int] | None,
    ranks: Communicator,
) -> xr.Dataset | None:
    """The maps, on the root. Collective. Land, and what the terms cannot give, is NaN."""
    lon, lat = (each.ravel() for each in grid.points())
    wet = np.flatnonzero(fitted.sea.at(lon, lat) & fitted.lattice.covers(lon, lat))
    fits = _BLOCK_BYTES // (4 * (13 * len(draws.field_files()) + 4 * fitted.months))
    rounds = max(1, -(-wet.size // (fits * ranks.size)))
    axes = {"month": np.arange(1, 13, dtype=np.int32), "time": fitted.times.astype("datetime64[s]")}
    descriptions = _descriptions(quantity)
    leading = {"climatology": ("month",), "anomaly": ("time",)}
    dims = {name: leading.get(name.partition("_")[0], ()) for name in descriptions}
    maps = {
        name: np.full((*(axes[axis].size for axis in dims[name]), lon.size), np.nan, np.float32)
        for name in (descriptions if ranks.is_root else ())
    }
    for block in np.array_split(wet, rounds * ranks.size)[ranks.rank :: ranks.size]:
        sites = Sites(fitted.lattice, lon[block], lat[block])
        found = _summarise(fitted, draws, sites, base) if block.size else {}
        for their_block, theirs in ranks.gather((block, found)):
            for name, values in theirs.items():
                maps[name][..., their_block] = values
    if not ranks.is_root:
        return None
    atlas = new_atlas(grid, f"Climatology, anomalies and trend of {quantity.name}", **axes)
    for name, values in maps.items():
        if dims[name]:
            values[~np.resize(fitted.mapped_months, len(values))] = np.nan
        if name.startswith("trend") and not fitted.terms.trend:
            values[:] = np.nan
        shaped = values.reshape(*values.shape[:-1], *grid.shape)
        atlas[name] = field((*dims[name], "lat", "lon"), shaped, *descriptions[name])
    atlas["n_observations_by_time"] = field(["time"], fitted.month_counts, "observations used", "1")
    years = base or (fitted.first_year, fitted.first_year + fitted.months // 12 - 1)
    return atlas.assign_attrs(variable=quantity.name, base_period=f"{years[0]}-{years[1]}")
