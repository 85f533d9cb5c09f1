"""Leave out, count and name the stray rows, which would spoil a layered atlas.

A stray date or position is simply one outside the period or region of the other rows, and values
are judged among the rows within both. So a job that is given the period and region which a run
settled, as a resumed or repeated one is, uses that run's rows.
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
from dpcmpi.models.dpc.study.isolation import cut_off, out_of_place, to_cells
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

STRAY_DATE, STRAY_POSITION, STRAY_VALUE = "stray date", "stray position", "stray value"
LEAST_YEARS, LEAST_KM = 5.0, 250.0
"""No shorter gap cuts a row off, however compact the rest are."""
MOST_NAMED = 5

_WHY = {
    STRAY_DATE: ("dated far from all the rest", "give a --period that holds them"),
    STRAY_POSITION: ("placed far from all the rest", "give --keep-strays or a wider --region"),
    STRAY_VALUE: ("isolated, and unlike all that is measured around", "give --keep-strays"),
}


class Screened(NamedTuple):
    observations: Observations
    options: FitOptions
    """With the period and the region of the rows that are left, if any were dropped."""
    choices: list[Choice]
    warnings: list[str]


def without_strays(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> Screened:
    """Collective, and the same on any number of ranks."""
    frame, rows = observations.frame, sum(ranks.allgather(len(observations)))
    if options.keep_strays or not options.layered or choices.choose_preset(options, rows):
        return Screened(observations, options, [], [])
    period, region, found = _find(frame, options, ranks)
    counts = ranks.total(np.array([each.sum() for each in found.values()])).tolist()
    dropped = {reason: count for reason, count in zip(found, counts, strict=True) if count}
    if not dropped:
        return Screened(observations, options, [], [])
    warnings = [
        _warning(reason, count, _named(observations, found[reason], options.variable, ranks))
        for reason, count in dropped.items()
    ]
    for warning in warnings if ranks.is_root else ():
        log.warning("%s", warning)
    made = [
        Choice("region", region, "the extent of the data, less the stray rows"),
        Choice("period", period, "the years of the data, less the stray rows"),
    ]
    kept = frame[~np.any(list(found.values()), axis=0)].reset_index(drop=True)
    return Screened(
        replace(observations, frame=kept, dropped=observations.dropped | dropped),
        options.replace(period=period, region=region),
        [choice for choice in made if getattr(options, choice.option) is None],
        warnings,
    )


def _find(
    frame: pd.DataFrame, options: FitOptions, ranks: Communicator
) -> tuple[tuple[int, int], tuple[float, ...], dict[str, NDArray[np.bool_]]]:
    """The period, the region, and this rank's stray rows by reason."""
    sizes = ranks.allgather(len(frame))
    mine = slice(sum(sizes[: ranks.rank]), sum(sizes[: ranks.rank + 1]))
    columns = frame["lon"], frame["lat"], frame["time"].dt.year, frame[options.variable]
    lon, lat, year, value = (np.concatenate(ranks.allgather(each.to_numpy())) for each in columns)
    places, cell = to_cells(lon, lat)

    def extent(rows: NDArray[np.bool_]) -> tuple[float, ...]:
        table = pd.DataFrame({"lon": lon[rows], "lat": lat[rows]})
        return options.region or choices.choose_region(table, Communicator()).value

    def judged(region: tuple[float, ...]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        inside, odd = timely & Region.of(*region).contains(lon, lat), np.zeros(lon.size, bool)
        odd[inside] = out_of_place(places, cell[inside], value[inside])
        return inside, odd

    bulk = np.ones(lon.size, bool)
    if options.period is None:
        years, index, counts = np.unique(year, return_inverse=True, return_counts=True)
        bulk &= ~cut_off(years[:, None].astype(float), counts, LEAST_YEARS)[index]
    if options.region is None:
        bulk &= ~cut_off(places, np.bincount(cell), LEAST_KM)[cell]
    period = options.period or (int(year[bulk].min()), int(year[bulk].max()))
    timely = (year >= period[0]) & (year <= period[1])
    inside, odd = judged(region := extent(bulk))
    if odd.any() and (smaller := extent(inside & ~odd)) != region:
        inside, odd = judged(region := smaller)
    found = {STRAY_DATE: ~timely, STRAY_POSITION: timely & ~inside, STRAY_VALUE: odd}
    return period, region, {reason: rows[mine] for reason, rows in found.items()}


def _named(
    observations: Observations, rows: NDArray[np.bool_], variable: str, ranks: Communicator
) -> list[str]:
    """The first few of some rows, in the order of the input. Collective."""
    table = observations.frame.loc[rows, ["source", "row", "time", "lon", "lat", variable]]
    mine = list(table[:MOST_NAMED].itertuples(index=False, name=None))
    first = sorted(each for part in ranks.allgather(mine) for each in part)[:MOST_NAMED]
    return [
        f"{observations.sources[source]} row {row} ({value:g} at {lon:g} {lat:g} on {time.date()})"
        for source, row, time, lon, lat, value in first
    ]


def _warning(reason: str, count: int, names: list[str]) -> str:
    why, remedy = _WHY[reason]
    more = f" and {count - len(names):,} more" * (count > len(names))
    return (
        f"Dropped {count:,} row{'s' * (count > 1)} with a {reason}, {why}: {', '.join(names)}"
        f"{more}. Correct such rows or, if they are right, {remedy}."
    )
