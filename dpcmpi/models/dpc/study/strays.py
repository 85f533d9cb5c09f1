"""Leave out, count and name the stray rows, which would spoil a layered atlas.

A stray date or position is one outside the period or region of the other rows. So a job that is
given the options which a run settled, as a resumed or repeated one is, uses that run's rows.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study import choices
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.isolation import Mask, isolated_in_space, isolated_in_time
from dpcmpi.models.dpc.study.plausibility import implausible
from dpcmpi.models.dpc.study.records import bounds_of, is_celsius
from dpcmpi.observations.listing import extended
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

STRAY_DATE, STRAY_POSITION, STRAY_VALUE = "stray date", "stray position", "stray value"
MOST_NAMED = 5

_WHY = {
    STRAY_DATE: ("dated far from all the rest", "a --period that holds them"),
    STRAY_POSITION: ("placed far from all the rest", "a --region that holds them"),
    STRAY_VALUE: (
        "far too warm or too cold for the sea at that latitude, and so probably mislocated",
        "--keep-strays",
    ),
}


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
    frame = observations.frame
    if not options.layered:
        return observations, options, Strays(None, [], [])
    keep = bool(options.keep_strays)
    odd = _stray_values(observations, options, ranks)
    settled = _with_extent(frame if keep else frame[~odd], options, ranks)
    found = _by_reason(frame, odd, settled)
    counts = ranks.total(np.array([rows.sum() for rows in found.values()])).tolist()
    dropped = {reason: count for reason, count in zip(found, counts, strict=True) if count}
    warnings = [
        _warning(reason, count, _named(observations, found[reason], options.variable, ranks), keep)
        for reason, count in dropped.items()
    ]
    if keep:
        dropped.pop(STRAY_VALUE, None)
    if not dropped:
        return observations, options.replace(keep_strays=keep), Strays(None, [], warnings)

    for reason, count in dropped.items():
        log.info("Dropped %d more row%s: %s", count, "s" * (count > 1), reason)
    codes = np.select([found[reason] for reason in dropped], range(len(dropped)), -1)
    reasons = pd.Categorical.from_codes(codes[codes >= 0], list(dropped))
    made = [
        Choice("region", settled.region, "the extent of the data, less the stray rows"),
        Choice("period", settled.period, "the years of the data, less the stray rows"),
    ]
    made = [each for each in made if getattr(options, each.option) is None]
    kept = frame[codes < 0].reset_index(drop=True)
    marks = {reason: codes == code for code, reason in enumerate(dropped)}
    listed = extended(observations.dropped_rows, frame, marks, ranks)
    return (
        replace(
            observations, frame=kept, dropped=observations.dropped | dropped, dropped_rows=listed
        ),
        settled.replace(keep_strays=keep),
        Strays(frame[codes >= 0].assign(dropped=reasons), made, warnings),
    )


def _stray_values(observations: Observations, options: FitOptions, ranks: Communicator) -> Mask:
    frame = observations.frame
    if not is_celsius(options.variable, observations.units):
        return np.zeros(len(frame), bool)
    levels = options.depth, options.pressure, options.isopycnal, options.depths, options.bottom
    at_surface = options.variable == "temperature" and not any(levels)
    lon, lat, value = (frame[name].to_numpy() for name in ("lon", "lat", options.variable))
    return implausible(lon, lat, value, at_surface, ranks) & (bounds_of(frame) == 0)


def _with_extent(rows: pd.DataFrame, options: FitOptions, ranks: Communicator) -> FitOptions:
    """With the period and the region of the rows that are not isolated, unless they are given."""
    rows = rows[["time", "lon", "lat"]]
    isolated = np.zeros(len(rows), bool)
    if not (options.period or options.keep_strays):
        isolated |= isolated_in_time(rows, ranks)
    if not (options.region or options.keep_strays):
        isolated |= isolated_in_space(rows, ranks)
    rows = rows[~isolated]
    return options.replace(
        period=options.period or choices.choose_period(choices.months_with_data(rows, ranks)).value,
        region=options.region or choices.choose_region(rows, ranks).value,
    )


def _by_reason(frame: pd.DataFrame, odd: Mask, settled: FitOptions) -> dict[str, Mask]:
    """The stray rows, each under one reason. `odd` are those with a stray value."""
    assert settled.period is not None
    assert settled.region is not None
    timely = frame["time"].dt.year.between(*settled.period).to_numpy()
    inside = Region.of(*settled.region).contains(frame["lon"].to_numpy(), frame["lat"].to_numpy())
    return {
        STRAY_DATE: ~timely,
        STRAY_POSITION: timely & ~inside & ~odd,
        STRAY_VALUE: timely & odd,
    }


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
        return f"Kept {rows}. The maps may follow such rows."
    return f"Dropped {rows}. Correct such rows or, if they are right, give {remedy}."
