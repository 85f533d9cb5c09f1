"""Bin, sample, check and map."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dpcmpi.engine.chains import run_chains
from dpcmpi.engine.draws import Draws
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.mrf import checks, maps
from dpcmpi.models.mrf.bins import Readings
from dpcmpi.models.mrf.graph import KINDS
from dpcmpi.models.mrf.local_regression import cross_check
from dpcmpi.models.mrf.options import MrfOptions
from dpcmpi.models.mrf.problem import Problem
from dpcmpi.results.arrays import Arrays, save_arrays

log = logging.getLogger(__name__)

_FIELD_VALUES_IN_MEMORY = 25_000_000
_FEWEST_FIELD_DRAWS = 50
_SEASONAL = 0.2


def _read_fields(problem: Problem, draws: Draws) -> tuple[NDArray, NDArray]:
    """The stored draws of the field, and each edge's geometric mean precision."""
    most = max(_FIELD_VALUES_IN_MEMORY // problem.bins.sites, _FEWEST_FIELD_DRAWS)
    fields = np.empty(
        (len(draws.field_files(most)), int(problem.bins.wet.sum()), problem.bins.periods)
    )
    logs = np.zeros(problem.sampler.graph.edges)
    for index, stored in enumerate(draws.fields(most=most)):
        fields[index] = stored["field"]
        logs += np.log(np.maximum(stored["precision"][:-1], 1e-37))
    return fields, np.exp(logs / len(fields))


def _precision_maps(problem: Problem, precision: NDArray) -> Arrays:
    """For each kind, the precision of the edge from each site to the next."""
    graph, values = (
        problem.sampler.graph,
        np.full((len(KINDS), problem.bins.sites), np.nan, np.float32),
    )
    values[graph.kind, graph.ends[0]] = precision
    named = zip(KINDS, values.reshape(len(KINDS), -1, graph.periods), strict=True)
    return {f"precision_{kind}": each for kind, each in named}


def _contrasts(problem: Problem, options: MrfOptions, series: Arrays) -> dict[str, Any]:
    questions, bounds = problem.sampler.questions, problem.bins.edges("year")
    if not questions.periods:
        return {}
    each = {name: checks.describe_contrast(questions.change(s)) for name, s in series.items()}
    periods = [bounds[period : period + 2] for period in questions.periods]
    about = {"of": questions.main, "years": options.contrast, "periods": periods}
    return {"contrast": each[questions.main] | about, "contrasts": each}


def _pinned(problem: Problem) -> str:
    """The warning for a time nu that leaves the data no say in how a bin changes."""
    cause = f"A time nu of {problem.nu[2]:g} ties the periods so tightly that"
    remedy = f"Leave out --nu to use the {problem.freer_time_nu:g} that the data suggest"
    if problem.sampler.priors.step:
        return (
            f"{cause} only a change shared by the whole region can show, through the period "
            f"levels, and its interval ignores regional differences. {remedy}."
        )
    return (
        f"{cause} the prior freezes the field, and almost no change can show, whatever the data "
        f"say. {remedy}, or add --period-levels to let the whole map rise or fall."
    )


def _warnings(problem: Problem, seasonal_share: float) -> list[str]:
    found = [_pinned(problem)] if problem.freer_time_nu else []
    if seasonal_share > _SEASONAL:
        found.append(
            f"A seasonal cycle, which this model lacks, makes up {seasonal_share:.0%} of the "
            "residual variance and may pass for change between periods; use `dpcmpi fit`."
        )
    return found


def fit(job: Job[MrfOptions]) -> Result | None:
    """Fit on one BLAS thread, so that the results do not depend on how ranks share the cores."""
    with threadpool_limits(1):
        return _fit(job)


def _fit(job: Job[MrfOptions]) -> Result | None:
    points = Readings.of(job.observations.frame, job.options.variable)
    problem = Problem.of(job.options, points)
    maps.output_grid(problem.bins, job.options.resolution)  # refuses a bad one before sampling
    levels = problem.sampler.priors.step is not None
    job.settle(bins=problem.bins.shape, nu=problem.nu, period_levels=levels)
    options, bins, questions = job.options, problem.bins, problem.sampler.questions
    log.info("%d x %d x %d bins, nu %g %g %g", *bins.shape, *problem.nu)
    outcome = run_chains(problem.sampler, options, job.folder, job.ranks)
    table, arrays = (
        checks.sensitivity(options, points, job.ranks) if options.sensitivity else ([], {})
    )
    if not job.ranks.is_root:
        return None

    summary, posterior = outcome.results()
    fields, precision = _read_fields(problem, outcome.draws)
    series = {name: outcome.draws.trace(name) for name in questions.averages}
    arrays |= bins.arrays() | maps.summarise(fields) | _precision_maps(problem, precision)
    arrays["noise"] = np.mean(outcome.draws.trace("sigma_data") ** 2)
    arrays["percentiles_10_50_90"] = np.percentile(fields, [10, 50, 90], axis=0)
    summary["residuals"], observed = checks.residuals(problem, points, arrays["mean"])
    save_arrays(job.folder / "model.h5", arrays | observed)
    summary |= _contrasts(problem, options, series) | {
        "bins": bins.shape,
        "sea_bins": bins.wet.sum(),
        "nu": problem.nu,
        "period_levels": options.period_levels,
        "period_bounds": bins.edges("year"),
        "series_of": questions.main,
        "local_regression": cross_check(points, bins, questions, options.span),
        "sensitivity": table,
    }
    summary["warnings"] += _warnings(problem, summary["residuals"]["seasonal_share"])
    if questions.periods:
        line = "Change from %d to %d (%s): %+.3g +- %.2g; probability of an increase %.2f"
        values = (summary["contrast"][key] for key in ("of", "mean", "sd", "prob_positive"))
        log.info(line, *summary["contrast"]["years"], *values)
    pooled = {name: each.reshape(-1, bins.periods) for name, each in series.items()}
    units = job.observations.units.get(options.variable)
    atlas = maps.build_atlas(problem, fields, pooled, options.resolution, options.variable, units)
    return Result(atlas, summary, posterior)
