"""Whether a variable is a catch or a count, and the effort that each row took."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.options import LOG_LINKS, FitOptions
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.covariates import without
from dpcmpi.models.dpc.study.families import FAMILIES
from dpcmpi.models.dpc.study.records import bounds_of, is_celsius
from dpcmpi.models.dpc.study.skew import MANY_ZEROS, SKEWED, choose_transform, skewness_of
from dpcmpi.models.dpc.study.transform import LogLink, Transform
from dpcmpi.observations.batch import covariate_column
from dpcmpi.observations.table import Observations
from dpcmpi.observations.tabular.names import quantity_of
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sums import order_free_mean


def effort_of(frame: pd.DataFrame, options: FitOptions) -> NDArray[np.float64]:
    """Each row's: 1 without `--effort`, and NaN where it is not a positive number."""
    if not options.effort:
        return np.broadcast_to(1.0, len(frame))
    effort = frame[covariate_column(options.effort)].to_numpy(np.float64)
    return np.where((effort > 0) & np.isfinite(effort), effort, np.nan)


def with_effort(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> Observations:
    """Less the rows that have none, which are counted. Collective."""
    if not options.effort:
        return observations
    lacking = np.isnan(effort_of(observations.frame, options))
    return without(observations, {f"without a positive {options.effort}": lacking}, ranks)


def _refuse_any(
    rows: NDArray[np.bool_], problem: str, observations: Observations, ranks: Communicator
) -> None:
    """Collective."""
    places = observations.frame.loc[rows, ["source", "row"]]
    found = ranks.allgather(
        (len(places), min(places.itertuples(index=False, name=None), default=()))
    )
    if count := sum(count for count, _ in found):
        source, row = min(place for _, place in found if place)
        raise InputError(
            f"{observations.sources[source]}: data row {row}, the first of {count:,}: {problem}"
        )


def _check(observations: Observations, options: FitOptions, ranks: Communicator) -> None:
    """That the values can be of the family that is asked for. Collective."""
    frame, name, asked = observations.frame, options.variable, f"--family {options.family}"
    values = frame[name].to_numpy(np.float64)
    _refuse_any(values < 0, f"{name} is negative, which {asked} forbids", observations, ranks)
    problem = f"{name} is only a bound, which {asked} cannot use; give --family lognormal"
    _refuse_any(bounds_of(frame) != 0, problem, observations, ranks)
    if options.family == "negative-binomial":
        problem = (
            f"{name} is not a whole number, as {asked} needs; give the counts themselves with "
            "--effort, or --family tweedie"
        )
        _refuse_any(values % 1 != 0, problem, observations, ranks)
    if not ranks.any(bool(values.any())):
        raise InputError(f"{asked}: {name} is zero in every row, so there is nothing to map")


def _suggested(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> Choice | None:
    """A family with a log link, unless there is a sign that the values were read from an
    instrument, whose zeros are only small values. Collective."""
    frame, name = observations.frame, options.variable
    values = frame[name].to_numpy(np.float64)
    if options.transform != "auto" or options.outliers or options.error is not None:
        return None
    if quantity_of(name) or is_celsius(name, observations.units) or "error" in frame:
        return None
    if ranks.any(bool((values < 0).any() or bounds_of(frame).any())):
        return None
    if np.unique(np.concatenate(ranks.allgather(np.unique(values)[:2]))).size < 2:
        return None
    zeros = order_free_mean(1.0 * (values == 0), ranks)
    is_whole = not ranks.any(bool((values % 1).any()))
    link = "so the logarithm of its mean is modelled; answers are in the data's units"
    if is_whole and (options.effort or zeros >= MANY_ZEROS or skewness_of(values, ranks) >= SKEWED):
        reason = f"{name} is a whole number in every row, and zero in {zeros:.0%}, {link}"
        return Choice("family", "negative-binomial", reason)
    if zeros >= MANY_ZEROS:
        reason = f"{name} is never negative, and zero in {zeros:.0%} of the rows, {link}"
        return Choice("family", "tweedie", reason)
    return None


def _link(catch: NDArray, rate: NDArray, family: str, ranks: Communicator) -> LogLink:
    """With the family's parameters where their search starts. Collective."""
    largest = max(ranks.allgather(float(rate.max(initial=0))))
    kind = FAMILIES[family]
    start = kind(order_free_mean(catch, ranks), (0.0,) * kind.size)
    return LogLink(0.0, order_free_mean(rate, ranks) / 10, largest, start)


def choose_family(
    observations: Observations, options: FitOptions, ranks: Communicator
) -> tuple[Transform, list[Choice]]:
    """The scale on which the field is normal, and the options that settle it. Collective."""
    if not options.layered:
        return Transform(), []
    catch = observations.frame[options.variable].to_numpy(np.float64)
    rate, made = catch / effort_of(observations.frame, options), []
    if options.family in LOG_LINKS:
        _check(observations, options, ranks)
    elif options.family == "auto" and (choice := _suggested(observations, options, ranks)):
        made.append(choice)
    family = made[0].value if made else options.family
    if family in LOG_LINKS:
        made += [Choice("transform", "none", ""), Choice("outliers", False, "")]
        return _link(catch, rate, family, ranks), made
    implied = {"normal": "none", "lognormal": "log"}.get(family, "auto")
    asked = implied if options.transform == "auto" else options.transform
    transform, made = choose_transform(observations, options.replace(transform=asked), ranks, rate)
    return transform, made or [Choice("transform", asked, "")]
