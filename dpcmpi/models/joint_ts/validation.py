"""Hold-out intervals (the paper's Figure 4 and Table 2), from a short fit to the other rows."""

from typing import Any

import numpy as np
import pandas as pd

from dpcmpi.engine.sampler import Step
from dpcmpi.models.joint_ts.design import SALINITY, TEMPERATURE, Sites
from dpcmpi.models.joint_ts.gaussian import Problem
from dpcmpi.models.joint_ts.options import VARIABLES
from dpcmpi.models.joint_ts.predict import Posterior
from dpcmpi.models.joint_ts.sampler import JointSampler
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.scores import score

WARMUP, DRAWS = 20, 200
BOXES = 4  # along each side of the data's extent
_FEWEST_IN_BOX, _POOR_COVERAGE = 50, 0.8


def quick_posterior(problem: Problem, seed: int) -> Posterior:
    """One short chain in memory, which is enough because its draws are nearly independent."""
    sampler, states = JointSampler(problem, np.empty((0, problem.design.size))), []
    sampler.start(Step(seed, 0, 0, WARMUP))
    for sweep in range(1, WARMUP + DRAWS + 1):
        sampler.sweep(Step(seed, 0, sweep, WARMUP))
        states.append(sampler.state)
    unknowns, variances, _ = (np.array(each) for each in zip(*states[WARMUP:], strict=True))
    return Posterior(problem.design, unknowns, np.sqrt(variances))


def validate(posterior: Posterior, held: Sites) -> tuple[dict[str, Any], Arrays]:
    """Scores for summary.json, and the held rows with their intervals for model.h5."""
    blind = held._replace(temperature=np.full(held.size, np.nan))
    cases = {
        "temperature": (TEMPERATURE, held),
        "salinity": (SALINITY, held),
        "salinity_without_temperature": (SALINITY, blind),
    }
    scores, arrays = {}, {f"holdout_{name}": column for name, column in held._asdict().items()}
    for name, (variable, sites) in cases.items():
        prediction = posterior.at(sites, variable)
        scores[name] = score(prediction, held.value(variable))
        arrays |= {f"holdout_{name}_{part}": each for part, each in prediction._asdict().items()}
    return scores, arrays


def uneven_coverage(posterior: Posterior, sites: Sites) -> list[str]:
    """A warning for each variable whose intervals miss many of the fitted rows of some box."""
    lon = posterior.design.lattice.region.unwrap(sites.lon)
    boxes, found = [pd.cut(each, BOXES, labels=False) for each in (lon, sites.lat)], []
    for variable, name in enumerate(VARIABLES):
        prediction, value = posterior.at(sites, variable), sites.value(variable)
        covered = (prediction.lower <= value) & (value <= prediction.upper)
        grouped = pd.DataFrame({"lon": lon, "lat": sites.lat, "covered": covered}).groupby(boxes)
        means = grouped.mean()[grouped.size() >= _FEWEST_IN_BOX]
        if means["covered"].min() < _POOR_COVERAGE:
            east, north, share = means.loc[means["covered"].idxmin()]
            found.append(
                f"Around longitude {east:.1f}, latitude {north:.1f}, the 95% intervals of {name} "
                f"cover only {share:.0%} of the rows: this model has one noise variance for the "
                "whole region. Fit that part with its own --region, or use `dpcmpi fit`."
            )
    return found
