"""Choose the model, sample it, validate it and map it."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dpcmpi.engine.chains import run_chains
from dpcmpi.engine.draws import Draws
from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.joint_ts import maps, search, validation
from dpcmpi.models.joint_ts.design import Design, Lattice, Sites
from dpcmpi.models.joint_ts.gaussian import Priors, Problem
from dpcmpi.models.joint_ts.options import LAYERS, VARIABLES, JointOptions, Specification
from dpcmpi.models.joint_ts.predict import Posterior
from dpcmpi.models.joint_ts.sampler import SIGMAS, JointSampler
from dpcmpi.results.arrays import save_arrays
from dpcmpi.results.folder import plain

MIN_ROWS = 20
PAPER_HOLDOUT = 250
KEPT_DRAWS = 2000
SCATTER_ROWS = 5000
_MONITORED_SITES = 8
_LAYER_DEPTHS = {"surface": 0, "mid": 500, "deep": 1000}


def lattice_for(options: JointOptions, sites: Sites) -> Lattice:
    """Over the region and period asked, or else the whole degrees and months that hold the data."""
    if options.region:
        region = Region.of(*options.region)
    else:
        region = Region.around(sites.lon, sites.lat).whole_degrees()
    if options.period:
        first, last = (np.datetime64(year - 1970, "Y") for year in options.period)
    else:
        first, last = np.sort(sites.day)[[0, -1]].astype("datetime64[D]").astype("datetime64[M]")
    start, stop = (int(edge.astype("datetime64[D]").astype(np.int64)) for edge in (first, last + 1))
    return Lattice(region, (start, stop - 1), options.knots)


def _holdout(options: JointOptions, rows: int) -> int:
    held = min(PAPER_HOLDOUT, rows // 5) if options.holdout is None else options.holdout
    if rows < MIN_ROWS:
        raise InputError(
            f"joint-ts needs {MIN_ROWS} rows with both temperature and salinity, and has {rows}"
        )
    if held > rows // 2:
        raise InputError(f"--holdout {held}: more than half of the {rows} rows")
    return held


def _specify(job: Job[JointOptions], judge: search.Judge) -> Specification:
    """Flags first, then the layer, then the search. Collective."""
    options = job.options
    given = {name: getattr(options, name) for name in Specification._fields}
    if options.layer:
        preset = LAYERS[options.layer]._asdict() | ({"decay": None} if options.search else {})
        given = {name: preset[name] if value is None else value for name, value in given.items()}
    if None not in given.values():
        return Specification(**given)
    choice = search.choose(judge, **given)
    job.notes["search"] = plain([trial.record() for trial in judge.trials.values()])
    return choice


def _monitored(design: Design, sites: Sites) -> NDArray:
    """Both variables' means at a few sites: so few that each of the three sigmas counts too."""
    few = sites.take(slice(_MONITORED_SITES))
    rows = np.zeros((2, few.size, design.size))
    for variable, block in enumerate(rows):
        block[:, design.block(variable)] = design.matrix(variable, few)
    return rows.reshape(-1, design.size)


def _posterior(design: Design, draws: Draws) -> Posterior:
    total = len(draws.chains) * draws.length
    kept = slice(None, None, math.ceil(total / KEPT_DRAWS))

    def stacked(*names: str) -> NDArray:
        return np.hstack([draws.trace(name).reshape(total, -1)[kept] for name in names])

    return Posterior(design, stacked("temperature", "latent", "salinity"), stacked(*SIGMAS))


def _warnings(options: JointOptions, design: Design, frame: pd.DataFrame) -> list[str]:
    found = []
    if months := design.unseen_months():
        found.append(
            f"No observations in {', '.join(months)}: the maps give each the level of the nearest "
            "observed month, and their standard deviations do not allow for that."
        )
    vertical = next((frame[name] for name in ("depth", "pressure") if name in frame), None)
    if options.layer and vertical is not None:
        meant, median = _LAYER_DEPTHS[options.layer], vertical.median()
        if abs(median - meant) > 200:
            found.append(
                f"--layer {options.layer} is meant for {meant} m, but the data lie near "
                f"{median:.0f} m; choose the level with --depth or --pressure."
            )
    return found


def fit(job: Job[JointOptions]) -> Result | None:
    """Fit on one BLAS thread, so that the draws do not depend on how the ranks share the cores."""
    with threadpool_limits(1):
        return _fit(job)


def _fit(job: Job[JointOptions]) -> Result | None:
    frame, options = job.observations.frame, job.options
    held = _holdout(options, len(frame))
    order = np.random.default_rng(0).permutation(len(frame))  # so every seed fits the same model
    sites = Sites.of(frame).take(order)
    lattice, others = lattice_for(options, sites), sites.take(slice(held, None))
    grid = Grid.over(lattice.region, options.resolution)
    days = maps.map_days(lattice, grid, options.map_every)
    priors = Priors(lattice.precision(options.latent_decay), *options.variance_prior)
    widest = Design.widest(lattice, sites)
    choice = _specify(job, search.Judge(widest, priors, others, job.ranks))
    job.settle(**choice._asdict(), holdout=held, resolution=grid.resolution)
    design = widest.specified(choice)
    sampler = JointSampler(Problem.of(design, priors, sites), _monitored(design, sites))
    outcome = run_chains(sampler, job.options, job.folder, job.ranks)
    if not job.ranks.is_root:
        return None

    summary: dict[str, Any]
    summary, draws = outcome.results(dict(zip(VARIABLES, design.terms, strict=True)))
    posterior = _posterior(design, outcome.draws)
    summary |= choice._asdict() | {"search": job.notes.get("search", []), "validation": {}}
    summary["warnings"] += _warnings(options, design, frame)
    summary["warnings"] += validation.uneven_coverage(posterior, sites.take(slice(SCATTER_ROWS)))
    scatter = sites.take(slice(SCATTER_ROWS))._asdict()
    arrays = posterior.arrays() | {f"sample_{name}": each for name, each in scatter.items()}
    if held:
        trial = validation.quick_posterior(Problem.of(design, priors, others), options.seed)
        summary["validation"], intervals = validation.validate(trial, sites.take(slice(held)))
        arrays |= intervals
    save_arrays(job.folder / "model.h5", arrays)
    return Result(maps.build_atlas(posterior, grid, days, job.observations.units), summary, draws)
