"""The paper's checks of adequacy (section 5.1) and of sensitivity (section 5.2)."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.diagnostics import describe
from dpcmpi.engine.sampler import Step
from dpcmpi.errors import InputError
from dpcmpi.geo.distance import great_circle_km
from dpcmpi.models.mrf.bins import Readings
from dpcmpi.models.mrf.options import MrfOptions
from dpcmpi.models.mrf.problem import Problem
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.arrays import Arrays

log = logging.getLogger(__name__)

SENSITIVITY_CHAINS = 2
SENSITIVITY_DRAWS = 2000


def describe_contrast(draws: NDArray) -> dict[str, Any]:
    """The summary of a (chain, draw) array of changes."""
    return describe(draws) | {"prob_positive": float(np.mean(draws > 0))}


def residuals(problem: Problem, points: Readings, mean: NDArray) -> tuple[dict[str, Any], Arrays]:
    """Residuals against distance from the bin's centre: by quintile, and one by one.

    If they grow with distance, the bins are too coarse for the field's gradients.
    """
    centres = (each[problem.site // problem.bins.periods] for each in problem.bins.places())
    distance = great_circle_km(points.lon, points.lat, *centres)
    residual = points.value - mean.ravel()[problem.site]
    groups = np.array_split(np.argsort(distance, kind="stable"), min(5, distance.size))
    table = {
        "distance_km": [np.median(distance[rows]) for rows in groups],
        "median_absolute": [np.median(np.abs(residual[rows])) for rows in groups],
        "seasonal_share": _seasonal_share(points.year, residual),
    }
    rows = points._asdict() | {"site": problem.site, "distance": distance, "residual": residual}
    return table, {f"observed_{name}": values for name, values in rows.items()}


def _seasonal_share(year: NDArray, residual: NDArray) -> float:
    """The share of the residuals' squares that an annual harmonic explains, beyond chance."""
    waves = np.column_stack([np.cos(2 * np.pi * year), np.sin(2 * np.pi * year)])
    fitted = waves @ np.linalg.lstsq(waves, residual)[0]
    return max(float(np.sum(fitted**2) / np.sum(residual**2)) - 2 / residual.size, 0.0)


def variants(options: MrfOptions) -> dict[str, dict[str, Any]]:
    """The changes of the paper's Figure 15, and the other choice of period levels."""
    assert options.nu
    assert options.bins
    lat, lon, time = options.nu
    return {
        "as fitted": {},
        "space nu / 10": {"nu": (lat / 10, lon / 10, time)},
        "time nu x 100": {"nu": (lat, lon, time * 100)},
        "bins x 2, nu / 2": {
            "nu": (lat / 2, lon / 2, time / 2),
            "bins": tuple(2 * count for count in options.bins),
        },
        f"period levels {'off' if options.period_levels else 'on'}": {
            "period_levels": not options.period_levels
        },
    }


def _short_chain(problem: Problem, options: MrfOptions, chain: int) -> Arrays:
    """A chain in memory: its traces, and its mean field."""
    sampler, traces, total = problem.sampler, [], np.zeros(problem.bins.sites)
    warmup = sampler.default_warmup if options.warmup is None else options.warmup
    draws = min(SENSITIVITY_DRAWS, (options.draws or SENSITIVITY_DRAWS) * options.thin)
    sampler.start(Step(options.seed, chain, 0, warmup))
    for sweep in range(1, warmup + draws + 1):
        sampler.sweep(Step(options.seed, chain, sweep, warmup))
        if sweep > warmup:
            traces.append(sampler.trace())
            total += sampler.state.field.ravel()
    stacked = {name: np.array([each[name] for each in traces]) for name in traces[0]}
    return stacked | {"field": total / draws}


def sensitivity(
    options: MrfOptions, points: Readings, ranks: Communicator
) -> tuple[list[dict[str, Any]], Arrays]:
    """A table with a row for each variant, and their contrasts' draws and mean maps. Collective."""
    table: list[dict[str, Any]] = []
    cases, arrays = [], {}
    for name, changes in variants(options).items():
        table.append({"variant": name})
        try:
            changed = options.replace(**changes)
            cases.append((len(table) - 1, changed, Problem.of(changed, points)))
        except InputError as error:
            table[-1]["skipped"] = str(error)
    log.info("Sensitivity: %d short fits", len(cases))
    tasks = [(*case, chain) for case in cases for chain in range(SENSITIVITY_CHAINS)]
    mine = {
        (row, chain): _short_chain(problem, changed, chain)
        for row, changed, problem, chain in tasks[ranks.rank :: ranks.size]
    }
    done = {key: chain for part in ranks.gather(mine) for key, chain in part.items()}
    for row, changed, problem in cases if ranks.is_root else ():
        chains = [done[row, chain] for chain in range(SENSITIVITY_CHAINS)]
        draws = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
        table[row] |= changed.model_dump(include={"bins", "nu", "period_levels"})
        table[row]["sigma_data"] = draws["sigma_data"].mean()
        table[row]["series"] = draws[problem.sampler.questions.main].mean(axis=(0, 1))
        maps = np.full(problem.bins.shape, np.nan, np.float32)
        maps[problem.bins.wet] = draws["field"].mean(axis=0).reshape(-1, problem.bins.periods)
        arrays[f"sensitivity_{row}_field"] = maps
        if "contrast" in draws:
            table[row]["contrast"] = describe_contrast(draws["contrast"])
            arrays[f"sensitivity_{row}_contrast"] = draws["contrast"]
    return table, arrays
