"""Maps from the stored draws. Ranks take blocks of sea points, and the root gathers them.

The climatology is the mean over years of each calendar month's field, all years weighted alike,
and the anomaly is the field less that. Intervals describe the smooth field.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.models.dpc.products.area_sums import AreaSums, has_slope
from dpcmpi.models.dpc.study.fitted import FieldDraws, FittedModel, MapDescription, Quantity
from dpcmpi.numerics.jit import jit, vectorised
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.atlas import field, new_atlas
from dpcmpi.results.conventions import as_monthly_means
from dpcmpi.results.intervals import summarise, summarise_normal

MAX_ANOMALY_VALUES = 500_000_000
BLOCK_BYTES = 250_000_000


def check_size(grid: Grid, months: int) -> None:
    """`months` counts each once for every depth."""
    values = months * grid.lon.size * grid.lat.size
    if values > MAX_ANOMALY_VALUES:
        raise InputError(
            f"--resolution {grid.resolution:g} makes {values:,} monthly values, over the limit of "
            f"{MAX_ANOMALY_VALUES:,}; use a coarser resolution, or a smaller region or period"
        )


@jit
def _add_draws(
    field: NDArray,
    centre: float,
    base: tuple[int, int],
    done: int,
    climatology: NDArray,
    moments: NDArray,
) -> None:
    """Split draws of the field, (draw, place, month), into climatology and anomaly.

    climatology[draw, place, m] = mean over the base years y of field[draw, place, 12 y + m], less
    `centre`. The n-th anomaly a updates `moments`, (place, mean or squares, month), by Welford's
    mean += (a - mean) / n,  squares += (a - old mean) (a - new mean).
    """
    normal, anomaly = np.empty(12), np.empty(field.shape[2], np.float32)
    for place in range(field.shape[1]):
        mean, squares = moments[place, 0], moments[place, 1]
        for draw in range(field.shape[0]):
            series, share = field[draw, place], np.float32(1 / (done + draw + 1))
            for month in range(12):
                total = 0.0
                for year in range(base[0], base[1]):
                    total += series[np.uint32(12 * year + month)]
                normal[month] = total / (base[1] - base[0])
                climatology[draw, place, month] = normal[month] - centre
            for year in range(series.size // 12):
                for month in range(12):
                    at = np.uint32(12 * year + month)
                    anomaly[at] = series[at] - normal[month]
            for month in range(series.size):
                change = anomaly[month] - mean[month]
                mean[month] += share * change
                squares[month] += change * (anomaly[month] - mean[month])


def slope_weights(mapped: NDArray[np.bool_], months: int) -> NDArray[np.float64]:
    """Those of a monthly series in its least-squares slope per decade, beside a mean for each of
    the `mapped` calendar months. Zero for a single year."""
    decades = (np.arange(months) // 12 - (months // 12 - 1) / 2) / 10 * np.resize(mapped, months)
    return decades / ((decades**2).sum() or 1)


@vectorised
def _slopes(field: NDArray, weights: NDArray, out: NDArray) -> None:
    """out = field @ weights, in double precision and rounded alike in any block of places."""
    for draw in range(field.shape[0]):
        for place in range(field.shape[1]):
            total = 0.0
            for month in range(weights.size):
                total += weights[month] * field[draw, place, month]
            out[draw, place] = total


def blocks(count: int, bytes_each: int, ranks: int = 1) -> list[NDArray[np.intp]]:
    """Indices of places, in blocks that fit in memory, and as many blocks for each rank."""
    rounds = max(1, -(-count // (max(1, BLOCK_BYTES // bytes_each) * ranks)))
    return np.array_split(np.arange(count), rounds * ranks)


def in_tiles(parts: list[NDArray[np.intp]], lon: NDArray, lat: NDArray) -> list[NDArray[np.intp]]:
    """Blocks of the same sizes that are about square, so that few knots and rows reach each."""
    if len(parts) == 1 or not lon.size:
        return parts
    aspect = (np.ptp(lon) + 1e-9) / (np.ptp(lat) + 1e-9)
    strips = int(np.clip(round(np.sqrt(len(parts) * aspect)), 1, len(parts)))
    strip = np.concatenate([np.full(x.size, k * strips // len(parts)) for k, x in enumerate(parts)])
    eastwards = np.argsort(lon, kind="stable")
    order = eastwards[np.lexsort((lat[eastwards], strip))]
    return [np.sort(order[each]) for each in parts]


def compact_blocks(lon: NDArray, lat: NDArray, bytes_each: int) -> list[NDArray[np.intp]]:
    """Indices of places, in blocks that fit in memory and are about square."""
    return in_tiles(blocks(lon.size, bytes_each), lon, lat)


def _split(
    fitted: FittedModel, batches: Iterable[FieldDraws], count: int, base: tuple[int, int]
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]]:
    """Of `count` draws: the twelve months' climatology less the centre, the trend and the slope, as
    (draw, place, 14); and the anomaly's mean and sd, as (month, place)."""
    years = base[0] - fitted.first_year, base[1] - fitted.first_year + 1
    weights = slope_weights(fitted.mapped_months, fitted.months)
    done = 0
    for batch in batches:
        size, places = batch.trend.shape
        if not done:
            steady = np.empty((count, places, 14), np.float32)
            moments = np.zeros((places, 2, fitted.months), np.float32)
        _add_draws(batch.field, fitted.scale.centre, years, done, steady[done:], moments)
        steady[done : done + size, :, 12] = batch.trend
        _slopes(batch.field, weights, steady[done:, :, 13])
        done += size
    mean, squares = moments.transpose(1, 2, 0)
    return steady, mean, np.sqrt(squares / max(done - 1, 1))


def _summarise(
    fitted: FittedModel,
    places: tuple[NDArray, NDArray, NDArray],
    base: tuple[int, int],
    watch: Callable[[int, FieldDraws], None],
) -> dict[str, NDArray]:
    """Every map at some longitudes, latitudes and depths, which are the last axis.

    `watch` sees each batch, after the number of its first draw; and last, any known mean.
    """

    def watched(batches: Iterable[FieldDraws], done: int) -> Iterator[FieldDraws]:
        for batch in batches:
            watch(done, batch)
            done += len(batch.trend)
            yield batch

    lon, lat, depth = places
    draws = watched(fitted.field_draws(lon, lat, depth=depth), 0)
    steady, anomaly, anomaly_sd = _split(fitted, draws, fitted.draw_count, base)
    if mean := fitted.field_mean(lon, lat, depth):
        steady_mean, anomaly, _ = _split(fitted, watched([mean], fitted.draw_count), 1, base)
        found = summarise_normal(steady, steady_mean[0]).swapaxes(1, 2)
    else:
        found = np.stack([summarise(steady[:, :, column]) for column in range(14)], axis=1)
    maps = {"anomaly": anomaly, "anomaly_sd": anomaly_sd}
    for suffix, values in zip(("", "_sd", "_lower", "_upper"), found, strict=False):
        maps[f"climatology{suffix}"] = values[:12] + fitted.scale.centre * (suffix != "_sd")
        maps[f"trend{suffix}"], maps[f"field_trend{suffix}"] = values[12:]
    return maps | {"trend_prob_positive": found[4, 12]}


def _descriptions(quantity: Quantity) -> dict[str, MapDescription]:
    name, units = quantity
    table = {}
    for key, text, unit, dims in (
        ("climatology", f"monthly climatology of {name}", units, ("month",)),
        ("anomaly", f"anomaly of {name}", units, ("time",)),
        ("trend", f"linear trend of {name} per decade", quantity.per_decade, ()),
        ("field_trend", f"least-squares slope of {name} per decade", quantity.per_decade, ()),
    ):
        mean = table[key] = MapDescription(text, unit, key != "climatology", dims)
        spread = f"posterior standard deviation of the {text}"
        table[f"{key}_sd"] = MapDescription(spread, unit, True, dims)
        for end, point in (("lower", 2.5), ("upper", 97.5)) if key != "anomaly" else ():
            table[f"{key}_{end}"] = mean._replace(long_name=f"{point}% point of the {text}")
    positive = MapDescription("probability that the trend is positive", "1")
    return table | {"trend_prob_positive": positive}


def make_atlas(
    fitted: FittedModel,
    grid: Grid,
    quantity: Quantity,
    base: tuple[int, int] | None,
    ranks: Communicator,
    held: NDArray[np.bool_] | bool = False,
) -> xr.Dataset | None:
    """The maps, on the root. Collective. Land, and what the terms cannot give, is NaN.

    `held` marks the boxes that hold rows, which are mapped even if their centres are on land or
    below the sea bed. In a water column its first axis is depth.
    """
    (lon, lat), column = grid.points(), ("depth",) * bool(fitted.depths.size)
    levels = fitted.depths if column else np.array([fitted.setting.level])
    at_sea = fitted.sea.at(lon, lat) & fitted.above_bed(lon, lat, levels[:, None, None])
    water = (at_sea | held) & fitted.covers(lon, lat) & fitted.has_covariates(lon, lat)
    water &= fitted.setting.is_sampled(levels)[:, None, None]
    row, box, level = np.nonzero(water.transpose(1, 2, 0))
    wet = np.ravel_multi_index((level, row, box), water.shape)
    area = np.cos(np.radians(grid.lat[row])) * at_sea.ravel()[wet]
    sums = AreaSums(fitted, level, area, levels.size)
    base = base or (fitted.first_year, fitted.first_year + fitted.months // 12 - 1)
    axes = {"month": np.arange(1, 13, dtype=np.int32), "time": fitted.times.astype("datetime64[s]")}
    axes, extras = axes | dict.fromkeys(column, levels), fitted.extras(quantity, base)
    described = _descriptions(quantity) | extras.maps
    maps = {
        name: np.full((*(axes[axis].size for axis in about.dims), water.size), np.nan, np.float32)
        for name, about in (described.items() if ranks.is_root else ())
    }
    each = 4 * 14 * fitted.draw_count + 8 * fitted.months * (2 + fitted.batch)
    tiles = in_tiles(blocks(wet.size, each, ranks.size), grid.lon[box], grid.lat[row])
    for block in tiles[ranks.rank :: ranks.size]:
        places = grid.lon[box[block]], grid.lat[row[block]], levels[level[block]]
        watch = partial(sums.add, block)
        found = _summarise(fitted, places, base, watch) | extras.at(*places) if block.size else {}
        for their_block, theirs in ranks.gather((wet[block], found)):
            for name, values in theirs.items():
                maps[name][..., their_block] = values
    area_means = sums.variables(quantity, base, ranks)
    if not ranks.is_root:
        return None
    atlas = new_atlas(grid, f"Climatology, anomalies and trend of {quantity.name}", **axes)
    for name, values in maps.items():
        text, units, difference, dims = described[name]
        if dims:
            values[~np.resize(fitted.mapped_months, len(values))] = np.nan
        if name.startswith("trend") and not fitted.terms.trend:
            values[:] = np.nan
        if name.startswith("field_trend") and not has_slope(fitted):
            values[:] = np.nan
        shaped = values.reshape(*values.shape[:-1], *water.shape[not column :])
        atlas[name] = field((*dims, *column, "lat", "lon"), shaped, text, units, difference)
    atlas["n_observations_by_time"] = field(["time"], fitted.month_counts, "observations used", "1")
    atlas = as_monthly_means(atlas.assign(area_means), base)
    return atlas.assign_attrs(variable=quantity.name, base_period=f"{base[0]}-{base[1]}")


def with_counts(atlas: xr.Dataset, counts: NDArray) -> xr.Dataset:
    """With those of `tables.box_counts`."""
    dims = ("depth", "lat", "lon")[4 - counts.ndim :]
    return atlas.assign(
        n_observations=field(dims, counts[0], "observations used", "1"),
        n_extreme=field(dims, counts[1], "observations with an extreme predictive p-value", "1"),
    )
