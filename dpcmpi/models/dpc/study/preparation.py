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
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.records import (
    Records,
    Scale,
    bounds_of,
    coordinates_of,
    error_variances,
    is_celsius,
    scale_of,
    to_records,
)
from dpcmpi.models.dpc.study.skew import choose_transform
from dpcmpi.models.dpc.study.squares import check_spacing
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.models.dpc.study.transform import Transform
from dpcmpi.models.dpc.study.waters import water_for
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


def prepare(
    observations: Observations,
    options: FitOptions,
    ranks: Communicator,
    setting: Setting | None = None,
) -> tuple[Study, Records, FitOptions, list[Choice]]:
    """The study, this rank's records, the options as settled, and what was chosen. Collective."""
    frame, variable = observations.frame, options.variable
    calendar, platforms = Calendar.of(frame, ranks), platform_names(frame, ranks)
    made = choices.choose_preset(options)
    options = options.replace(**{choice.option: choice.value for choice in made})
    made += [] if options.region else [choices.choose_region(frame, ranks)]
    made += [] if options.period else [choices.choose_period(calendar.months)]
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
    (transform, chosen), setting = (
        choose_transform(observations, options, ranks),
        setting or Setting(),
    )
    options = options.replace(**{choice.option: choice.value for choice in chosen})
    observed = frame[variable].to_numpy(np.float64)
    scale = scale_of(values := transform.forward(observed), ranks)
    platforms = platforms if options.platform_offsets else platforms[:0]
    errors = error_variances(frame, is_celsius(variable, observations.units), options.error)
    errors, bound = (
        errors * transform.slope(observed) ** 2,
        transform.bounds(observed, bounds_of(frame)),
    )
    where = coordinates_of(frame, first, platforms, setting.axes)
    records = to_records(frame, where, values, scale, errors, bound)
    terms, paper = choices.terms_of(options), options.preset == "paper"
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
