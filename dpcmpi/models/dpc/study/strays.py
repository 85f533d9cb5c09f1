"""Leave out, count and name the stray rows, which would spoil a layered atlas.

A stray date or position is one outside the period or region of the other rows, and values are
judged among the rows within both. So a job that is given the options which a run settled, as a
resumed or repeated one is, uses that run's rows.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study import choices
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.isolation import departs, far_in_space, far_in_time, out_of_place
from dpcmpi.models.dpc.study.preparation import platform_names
from dpcmpi.models.dpc.study.records import platform_days_of
from dpcmpi.models.dpc.study.tracks import off_track
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

STRAY_DATE, STRAY_POSITION, STRAY_VALUE = "stray date", "stray position", "stray value"
MOST_NAMED = 5

_WHY = {
    STRAY_DATE: ("dated far from all the rest", "a --period that holds them"),
    STRAY_POSITION: ("placed far from all the rest", "a --region that holds them"),
    STRAY_VALUE: (
        "unlike those around, isolated or off their track, and so probably mislocated",
        "--keep-strays",
    ),
}

Mask = NDArray[np.bool_]
Box = tuple[float, float, float, float]


class Strays(NamedTuple):
    """What is left to tell of them."""

    rows: pd.DataFrame | None
    """This rank's, with the reason in `dropped`. None if no rank has any."""
    choices: list[Choice]
    warnings: list[str]

    def warn(self) -> None:
        for warning in self.warnings:
            log.warning("%s", warning)


def without_strays(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> tuple[Observations, FitOptions, Strays]:
    """The other rows, and options that select them. Collective, and the same on any ranks."""
    frame, sizes = observations.frame, ranks.allgather(len(observations))
    preset = {each.option: each.value for each in choices.choose_preset(options, sum(sizes))}
    if not options.replace(**preset).layered:
        return observations, options, Strays(None, [], [])
    keep = options.region is not None if options.keep_strays is None else options.keep_strays
    columns = frame["lon"], frame["lat"], frame["time"].dt.year, frame[options.variable]
    lon, lat, year, value = (np.concatenate(ranks.allgather(each.to_numpy())) for each in columns)
    if options.depths:
        depth = np.concatenate(ranks.allgather(frame["depth"].to_numpy()))
        level = np.searchsorted(np.convolve(options.mapped_depths, [0.5, 0.5], "valid"), depth)
        value = value - pd.Series(value).groupby(level).transform("median").to_numpy()
    days = np.concatenate(ranks.allgather(platform_days_of(frame, platform_names(frame, ranks))))
    period, region, found = _find(lon, lat, year, days, value, options, keep)
    mine, warnings = slice(sum(sizes[: ranks.rank]), sum(sizes[: ranks.rank + 1])), []
    found = {reason: rows for reason, rows in found.items() if rows.any()}
    for reason, rows in found.items():
        names = _named(observations, rows[mine], options.variable, ranks)
        warnings.append(_warning(reason, int(rows.sum()), names, keep))
    if keep:
        found.pop(STRAY_VALUE, None)
    if not found:
        return observations, options.replace(keep_strays=keep), Strays(None, [], warnings)

    dropped = {reason: int(rows.sum()) for reason, rows in found.items()}
    for reason, count in dropped.items():
        log.info("Dropped %d more row%s: %s", count, "s" * (count > 1), reason)
    codes = np.select([rows[mine] for rows in found.values()], range(len(found)), -1)
    strays = frame[codes >= 0].assign(dropped=pd.Categorical.from_codes(codes[codes >= 0], found))
    made = [
        Choice("region", region, "the extent of the data, less the stray rows"),
        Choice("period", period, "the years of the data, less the stray rows"),
    ]
    kept = frame[codes < 0].reset_index(drop=True)
    return (
        replace(observations, frame=kept, dropped=observations.dropped | dropped),
        options.replace(period=period, region=region, keep_strays=keep),
        Strays(strays, [each for each in made if getattr(options, each.option) is None], warnings),
    )


def _find(
    lon: NDArray,
    lat: NDArray,
    year: NDArray,
    platform_day: NDArray,
    value: NDArray,
    options: FitOptions,
    keep: bool,
) -> tuple[tuple[int, int], Box, dict[str, Mask]]:
    """The period, the region, and the stray rows by reason."""

    def extent(rows: Mask) -> Box:
        table = pd.DataFrame({"lon": lon[rows], "lat": lat[rows]})
        return options.region or choices.choose_region(table, Communicator()).value

    def judged(region: Box) -> tuple[Mask, Mask]:
        inside, odd = timely & Region.of(*region).contains(lon, lat), np.zeros(lon.size, bool)
        rows = lon[inside], lat[inside], value[inside]
        misplaced = off_track(*rows[:2], platform_day[inside])
        odd[inside] = out_of_place(*rows) | departs(*rows, misplaced)
        return inside, odd

    bulk = np.ones(lon.size, bool)
    if not (options.period or options.keep_strays):
        bulk &= ~far_in_time(year)
    if not (options.region or options.keep_strays):
        bulk &= ~far_in_space(lon, lat)
    period = options.period or (int(year[bulk].min()), int(year[bulk].max()))
    timely = (year >= period[0]) & (year <= period[1])
    inside, odd = judged(region := extent(bulk))
    if odd.any() and not keep and (smaller := extent(inside & ~odd)) != region:
        inside, odd = judged(region := smaller)
    return period, region, {STRAY_DATE: ~timely, STRAY_POSITION: timely & ~inside, STRAY_VALUE: odd}


def _named(observations: Observations, rows: Mask, variable: str, ranks: Communicator) -> list[str]:
    """The first few of some rows, in the order of the input. Collective."""
    table = observations.frame.loc[rows, ["source", "row", "time", "lon", "lat", variable]]
    mine = list(table[:MOST_NAMED].itertuples(index=False, name=None))
    first = sorted(each for part in ranks.allgather(mine) for each in part)[:MOST_NAMED]
    files = observations.sources or ("the table",)
    return [
        f"{files[source]} row {row} ({value:g} at {lon:g} {lat:g} on {time.date()})"
        for source, row, time, lon, lat, value in first
    ]


def _warning(reason: str, count: int, names: list[str], keep: bool) -> str:
    why, remedy = _WHY[reason]
    more = f" and {count - len(names):,} more" * (count > len(names))
    rows = f"{count:,} row{'s' * (count > 1)} with a {reason}, {why}: {', '.join(names)}{more}"
    if keep and reason == STRAY_VALUE:
        return f"Kept {rows}. The maps may follow such rows; --no-keep-strays drops them."
    return f"Dropped {rows}. Correct such rows or, if they are right, give {remedy}."
