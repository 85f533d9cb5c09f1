"""From observations and options to a `Study`: every open choice made, bar the knot spacing."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.land import SeaMask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study import choices
from dpcmpi.models.dpc.study.axes import Setting
from dpcmpi.models.dpc.study.calendar import LONGEST_GAP, Calendar
from dpcmpi.models.dpc.study.catches import choose_family, effort_of
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.records import (
    Coordinates,
    Records,
    Scale,
    bounds_of,
    coordinates_of,
    error_variances,
    is_celsius,
    scale_of,
    to_records,
)
from dpcmpi.models.dpc.study.squares import check_spacing
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.models.dpc.study.transform import LogLink, Transform
from dpcmpi.models.dpc.study.waters import water_for
from dpcmpi.observations import reasons
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator

MAX_YEARS = 400
MONITORED_POINTS = 300
"""A single lattice's convergence is judged at up to this many sea points."""
TRACE_BYTES = 12 * MONITORED_POINTS + 400
"""Of its draw: three values in single precision at each of those points, and the parameters."""
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Study:
    """Everything about a fit but its rows and its sampler. The same on every rank."""

    region: Region
    sea: SeaMask
    first_year: int
    months: int
    scale: Scale
    platforms: NDArray[np.str_]
    terms: Terms
    paper_priors: bool
    transform: Transform = field(default_factory=Transform)
    """`scale` is that of the transformed values."""
    setting: Setting = field(default_factory=Setting)
    calendar: Calendar | None = None
    longest_gap: int = LONGEST_GAP

    @property
    def monthly(self) -> bool:
        """Whether the rows are taken as monthly means."""
        return bool(self.calendar and self.calendar.is_monthly and not self.terms.dates)


def monitored_places(
    region: Region, sea: SeaMask, most: int = MONITORED_POINTS
) -> tuple[NDArray, NDArray]:
    """Longitudes and latitudes, spread evenly over the region's sea."""
    lon, lat = Grid.over(region).points()
    wet = sea.at(lon, lat)
    candidates = np.flatnonzero(wet if wet.any() else ~wet)
    chosen = np.unique((np.arange(most) * GOLDEN % 1 * candidates.size).astype(int))
    return lon.flat[candidates[chosen]], lat.flat[candidates[chosen]]


def platform_names(frame: pd.DataFrame, ranks: Communicator) -> np.ndarray:
    """The names in use on any rank, sorted. Collective."""
    names = frame["platform"].dropna().unique().astype(str) if "platform" in frame else []
    return np.array(sorted({name for part in ranks.allgather(list(names)) for name in part}), str)


def _scaled_records(
    observations: Observations,
    options: FitOptions,
    where: Coordinates,
    transform: Transform,
    ranks: Communicator,
) -> tuple[Scale, Records]:
    """Their values are for an effort of 1, and transformed. Collective."""
    frame, variable = observations.frame, options.variable
    observed, effort = frame[variable].to_numpy(np.float64), effort_of(frame, options)
    rate = observed / effort
    if isinstance(transform, LogLink):
        values, errors = transform.rough(rate), np.full(rate.size, np.nan, np.float32)
        scale = scale_of(values, ranks)._replace(unit=1.0)
    else:
        values = transform.forward(rate)
        errors = error_variances(frame, is_celsius(variable, observations.units), options.error)
        errors = errors * (transform.slope(rate) / effort) ** 2
        scale = scale_of(values, ranks)
    has_catches = options.effort or isinstance(transform, LogLink)
    catches = np.column_stack([observed, effort]) if has_catches else np.zeros((rate.size, 0))
    bound = transform.bounds(rate, bounds_of(frame))
    return scale, to_records(frame, where, values, scale, errors, bound, catches)


def prepare(
    observations: Observations,
    options: FitOptions,
    ranks: Communicator,
    setting: Setting | None = None,
) -> tuple[Study, Records, FitOptions, list[Choice]]:
    """The study, this rank's records, the options as settled, and what was chosen. Collective."""
    frame = observations.frame
    calendar, platforms = Calendar.of(frame, ranks), platform_names(frame, ranks)
    if options.layered and reasons.WHOLE_YEAR in observations.assumed:
        calendar = calendar.of_years()
    made = choices.choose_preset(options)
    options = options.replace(**{choice.option: choice.value for choice in made})
    made += [] if options.region else [choices.choose_region(frame, ranks)]
    made += [] if options.period else [choices.choose_period(calendar.months)]
    transform, chosen = choose_family(observations, options, ranks)
    options = options.replace(**{choice.option: choice.value for choice in chosen})
    made += choices.choose_terms(options, calendar, platforms.size)
    options = options.replace(**{choice.option: choice.value for choice in made})
    assert options.region is not None
    assert options.period is not None
    region, (first, last) = Region.of(*options.region), options.period
    if last - first >= MAX_YEARS:
        raise InputError(
            f"the period {first}-{last} is longer than {MAX_YEARS} years; check the dates with "
            "`dpcmpi inspect`, or narrow it with --period"
        )
    if options.spacing:
        check_spacing(region, options.spacing, sum(ranks.allgather(len(frame))))
    check_base_period(options.base_period, first, last)
    sea = water_for(frame, options, ranks)
    setting = setting or Setting()
    platforms = platforms if options.platform_offsets else platforms[:0]
    where = coordinates_of(frame, first, platforms, setting.axes)
    scale, records = _scaled_records(observations, options, where, transform, ranks)
    terms = choices.terms_of(options)._replace(yearly=calendar.is_yearly)
    paper = options.preset == "paper"
    length = 12 * (last - first + 1)
    study = Study(
        region, sea, first, length, scale, platforms, terms, paper, transform, setting, calendar
    )
    return study, records, options, [choice for choice in made + chosen if choice.reason]


def check_base_period(years: tuple[int, int] | None, first: int, last: int) -> None:
    if years and not first <= years[0] <= years[1] <= last:
        raise InputError(
            f"the years {years[0]} to {years[1]} must be in order and within the run's period, "
            f"{first} to {last}"
        )
