"""What the model chooses for itself from the data: extent, terms and strips. Each says why."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import round_step
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import LATTICE_ONLY, FitOptions, lattice_flags
from dpcmpi.models.dpc.study.calendar import Calendar
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.options import flag
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

WIDEST_CLOSED_GAP = 20.0
"""Data that leave no wider gap in longitude are taken to go round the globe."""
TREND_MONTHS = 48
"""In a shorter record the slow anomalies hold any trend, and `field_trend` reports it."""
DRIFT_MONTHS = 24
STRIP_OVERHEAD = 5_000
"""What a further strip costs each rank in messages, in observations' worth of work."""

_PAPER_LACKS = ("dates", "anomalies", "platform_offsets", "daily_offsets", "outliers", "barriers")


class Choice(NamedTuple):
    """A value for an option that the user left open."""

    option: str
    value: Any
    reason: str

    def announce(self) -> Any:
        """Log the choice, and return its value."""
        value = self.value
        if isinstance(value, bool):
            text = "on" if value else "off"
        elif isinstance(value, str):
            text = value
        else:
            text = " ".join(f"{each:g}" for each in np.atleast_1d(value))
        log.info("%s %s: %s", self.option.replace("_", " ").capitalize(), text, self.reason)
        return value


def choose_preset(options: FitOptions) -> list[Choice]:
    """The default gives way to the single lattice only for options that it alone has.

    A run records the model by name, so its config.toml does not depend on what the default is.
    """
    if options.preset != "default":
        return []
    if names := lattice_flags(options.model_dump()):
        return [Choice("preset", "lattice", f"only it has {' and '.join(map(flag, names))}")]
    return [Choice("preset", "layered", "")]


def choose_region(frame: pd.DataFrame, ranks: Communicator) -> Choice:
    """The data's extent, rounded outwards. Collective."""
    lon = np.unique(np.floor(frame["lon"].to_numpy() * 100 + 1e-6)) / 100
    lat = frame["lat"].agg(["min", "max"]).dropna().to_numpy()
    lon, lat = (np.concatenate(ranks.allgather(each)) for each in (lon, lat))
    west, east, south, north = Region.around(lon, lat)
    east += 0.01
    step = min(1.0, round_step(max(east - west, north - south, 1) / 20))
    west, south = (round(math.floor(edge / step) * step, 6) for edge in (west, south))
    east, north = (round(math.ceil(edge / step) * step, 6) for edge in (east, north))
    if north == south:
        south, north = max(south - step, -90), min(north + step, 90)
    if east - west >= 360 - WIDEST_CLOSED_GAP:
        return Choice("region", (-180, 180, south, north), "the data go round the globe")
    return Choice("region", (west, east, south, north), "the extent of the data")


def months_with_data(frame: pd.DataFrame, ranks: Communicator) -> NDArray[np.int64]:
    """Months since January of year 0, ascending. Collective."""
    return Calendar.of(frame, ranks).months


def choose_period(months: NDArray[np.int64]) -> Choice:
    return Choice("period", (int(months[0] // 12), int(months[-1] // 12)), "the years of the data")


def _lacks(options: FitOptions, calendar: Calendar, platforms: int) -> dict[str, str | bool]:
    """Why the data cannot have a term, or False.

    The seasons and the anomalies go only if all the rows are alike in what they depend on. However
    few the differences, any other term would be bent to explain them.
    """
    months = calendar.months
    span = months[-1] - months[0] + 1
    if options.layered and not calendar.is_monthly:
        unit, times, seasons = "day", calendar.days.size, calendar.days_of_year.size
    else:
        unit, times, seasons = "month", months.size, np.unique(months % 12).size
    asked_for_seasons = options.dates or options.seasonal_drift
    no_dates = "the rows have years but no dates"
    yearly = dict.fromkeys(("seasons", "dates", "daily_offsets"), no_dates)
    if calendar.is_yearly:
        unit, span = "year", span + 11
        if given := [name for name in yearly if getattr(options, name)]:
            raise InputError(f"{flag(given[0])}: {no_dates}")
    return {
        "trend": span < TREND_MONTHS
        and f"the record spans {span} of the {TREND_MONTHS} months needed",
        "seasons": seasons == 1
        and not asked_for_seasons
        and f"all rows are of one calendar {unit}",
        "seasonal_drift": span < DRIFT_MONTHS
        and f"the record spans {span} of the {DRIFT_MONTHS} months needed",
        "dates": calendar.is_monthly
        and "each month's rows have one time, so they are taken as its means",
        "anomalies": times == 1 and f"all rows are of one {unit}",
        "platform_offsets": platforms < 2 and "the data do not name two platforms",
    } | (yearly if calendar.is_yearly else {})


def choose_terms(options: FitOptions, calendar: Calendar, platforms: int) -> list[Choice]:
    """A value for every open switch. Only one that the data turn off has a reason."""
    if platforms < 2 and (options.daily_offsets or options.platform_offsets):
        raise InputError("offsets need a platform column that names at least two platforms")
    unsupported = _lacks(options, calendar, platforms)
    needs = {"seasonal_drift": "seasons", "dates": "seasons", "daily_offsets": "platform_offsets"}
    settled, paper = options.model_dump(), options.preset == "paper"
    choices = [Choice("kernel", options.kernel or ("flexible" if paper else "round"), "")]
    choices.append(Choice("reach", options.reach or 1, ""))
    for name in ("trend", "seasons", "seasonal_drift", *_PAPER_LACKS, "block_moves"):
        if settled[name] is None:
            wanted = name not in (_PAPER_LACKS if paper else ("seasonal_drift",))
            wanted |= name == "platform_offsets" and bool(options.daily_offsets)
            wanted &= settled.get(needs.get(name, ""), True)
            reason = (wanted and unsupported.get(name)) or ""
            settled[name] = wanted and not reason
            choices.append(Choice(name, settled[name], str(reason)))
    return [each for each in choices if not (options.layered and each.option in LATTICE_ONLY)]


def terms_of(options: FitOptions) -> Terms:
    """Of options whose switches are all settled."""
    switches = {name: bool(value) for name, value in options if name in Terms._fields}
    paper = options.preset == "paper"
    return Terms(
        options.kernel == "flexible", options.kernel == "bezier", **switches, spherical=not paper
    )


def choose_strips(work: float, chains: int, ranks: int, asked: int | None) -> int:
    """The number of ranks to a chain with which the last chain finishes soonest."""
    if asked and asked > ranks:
        raise InputError(
            f"--strips {asked} needs at least as many ranks, and there "
            f"{'is 1' if ranks == 1 else f'are {ranks}'}; add --ranks {asked} or use mpiexec"
        )

    def duration(strips: int) -> float:
        turns = math.ceil(chains / (ranks // strips))
        return turns * (
            work / strips * (1.1 if strips > 1 else 1) + STRIP_OVERHEAD * math.log2(strips)
        )

    return asked or min(range(1, ranks + 1), key=duration)
