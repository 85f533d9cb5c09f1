"""One run of `cov3d`: check the profiles, remove a mean, fit a family, and map."""

import logging
from typing import Any

import numpy as np

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid, round_step
from dpcmpi.geo.masks import water_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.cov3d import model as index
from dpcmpi.models.cov3d.estimation import Estimator, Fit, Singular
from dpcmpi.models.cov3d.fitted import Fitted
from dpcmpi.models.cov3d.levels import Floats, Levels
from dpcmpi.models.cov3d.maps import make_atlas, standard_levels
from dpcmpi.models.cov3d.mean import Mean
from dpcmpi.models.cov3d.options import EXACT_LEVELS, Cov3dOptions

log = logging.getLogger(__name__)

LEAST_LEVELS, LEAST_PROFILES = 30, 3
MOST_EXACT_LEVELS = 12_000  # a matrix of 4.6 GB
GRID_COLUMNS, MOST_MAPPED = 24, 10_000_000


def fit(job: Job[Cov3dOptions]) -> Result | None:
    raw, warnings = _read(job), list[str]()
    grid, sea = _lay_grid(job, raw)
    _settle(job, raw, warnings)
    mean = Mean.fit(raw, job.options.mean_radius) if job.options.mean == "local" else None
    data, scales = scaled(raw if mean is None else raw._replace(values=raw.values - mean.at(raw)))
    estimator, best = _estimate(job, data, warnings)
    fitted = Fitted(job.options, best.model, data, scales, mean)
    atlas = make_atlas(fitted, grid, sea, job.observations.units, job.ranks)
    jitter = max(job.ranks.allgather(fitted.cokriging.jitter))
    if not job.ranks.is_root:
        return None
    fitted.save(job.folder / "model.h5")
    summary = {
        **{name: getattr(job.options, name) for name in ("family", "likelihood", "mean", "nugget")},
        **criteria(best, data, scales),
        "converged": best.optimum.converged,
        "n_profiles": data.tops().size,
        "knots": best.model.knots if best.model.operator else [],
        "estimates": _estimates(fitted),
        "stages": [_unscaled(stage, scales) for stage in estimator.stages],
        "warnings": warnings + _doubts(estimator, best, jitter),
    }
    return Result(atlas, summary)


def scaled(residuals: Levels) -> tuple[Levels, Floats]:
    """Residuals with a root mean square of one, and what they were divided by."""
    scales = np.sqrt(np.mean(residuals.values**2, axis=0))
    return residuals._replace(values=residuals.values / scales), scales


def criteria(best: Fit, data: Levels, scales: Floats) -> dict[str, float]:
    """The log-likelihood and AIC of the residuals in their own units."""
    value, count = best.optimum.value - data.size * np.log(scales).sum(), best.optimum.point.size
    return {"log_likelihood": value, "aic": 2 * (count - value), "n_parameters": count}


def _unscaled(stage: dict[str, Any], scales: Floats) -> dict[str, Any]:
    value = stage["log_likelihood"] - stage["n_levels"] * np.log(scales).sum()
    return stage | {"log_likelihood": value}


def _origin(job: Job[Cov3dOptions]) -> str:
    return ", ".join(job.observations.sources[:3]) or "the data"


def _read(job: Job[Cov3dOptions]) -> Levels:
    frame, pair = job.observations.frame, job.options.pair
    if "pressure" not in frame or frame["pressure"].isna().any():
        raise InputError(
            f"{_origin(job)}: cov3d needs a pressure or a depth on every row; "
            "name its column with --column pressure=NAME"
        )
    data = Levels.of(frame, pair)
    if data.size < LEAST_LEVELS or data.tops().size < LEAST_PROFILES or np.ptp(data.pressure) < 1:
        raise InputError(
            f"{_origin(job)}: {data.size} levels in {data.tops().size} profiles; cov3d needs "
            f"{LEAST_LEVELS} levels, at various pressures, in {LEAST_PROFILES} profiles"
        )
    for name, spread in zip(pair, np.ptp(data.values, axis=0), strict=True):
        if spread == 0:
            raise InputError(f"{_origin(job)}: {name} never varies, so it has no covariance")
    return data


def _settle(job: Job[Cov3dOptions], data: Levels, warnings: list[str]) -> None:
    """Make the choices of model that the user left open."""
    options = job.options
    likelihood = options.likelihood or ("exact" if data.size <= EXACT_LEVELS else "vecchia")
    if likelihood == "exact" and data.size > MOST_EXACT_LEVELS:
        raise InputError(
            f"{_origin(job)}: {data.size:,} levels are too many for the exact likelihood "
            f"(at most {MOST_EXACT_LEVELS:,}); use --likelihood vecchia"
        )
    centred = (np.abs(data.values.mean(axis=0)) < data.values.std(axis=0)).all()
    mean = options.mean or ("zero" if centred else "local")
    if options.mean is None and job.ranks.is_root:
        log.info("Taking the values as %s (--mean %s).", "residuals" if centred else "raw", mean)
    nugget = mean == "local" if options.nugget is None else options.nugget
    places = np.column_stack([data.km(), data.pressure]).round(6)
    if not nugget and (repeats := data.size - len(np.unique(places, axis=0))):
        cause = f"{repeats:,} levels repeat another's position and pressure"
        if options.nugget is False:
            raise InputError(f"{_origin(job)}: {cause}, which is singular; use --nugget")
        nugget = True
        warnings.append(f"{cause}, so a nugget was fitted.")
    job.settle(likelihood=likelihood, mean=mean, nugget=nugget or options.nugget)


def _lay_grid(job: Job[Cov3dOptions], data: Levels) -> tuple[Grid, np.ndarray]:
    """The output grid, and which of its boxes are water at each level."""
    options, around = job.options, Region.around(data.lon, data.lat).whole_degrees()
    region = Region.of(*options.region) if options.region else around
    span = max(region.east - region.west, region.north - region.south)
    grid = Grid.over(region, options.resolution or round_step(span / GRID_COLUMNS))
    levels = options.level or standard_levels(data.pressure)
    if outside := [level for level in levels if not data.reaches(np.array(level))]:
        raise InputError(
            f"--level {outside[0]:g}: {_origin(job)} spans only "
            f"{data.pressure.min():g} to {data.pressure.max():g} dbar"
        )
    if (size := np.prod(grid.shape) * len(levels)) > MOST_MAPPED:
        raise InputError(
            f"the maps would hold {size:,} points, over the limit of {MOST_MAPPED:,}; "
            "use a coarser --resolution or fewer levels"
        )
    masks = (water_mask(options.mask, region, level) for level in levels)
    sea = np.column_stack([mask.at(*grid.points()).ravel() for mask in masks])
    if not sea.any():
        raise InputError(
            "no box of the output grid is at sea; use a finer --resolution, or --mask lakes or none"
        )
    job.settle(resolution=grid.resolution, level=levels)
    return grid, sea


def _estimate(job: Job[Cov3dOptions], data: Levels, warnings: list[str]) -> tuple[Estimator, Fit]:
    """Fit, and if the covariance is singular and the user has not said no, add a nugget."""
    estimator = Estimator(data, job.options, job.ranks)
    try:
        best = estimator.fit(job.options.family)
    except Singular:
        if job.options.nugget is not None:
            remedy = (
                "lower --smoothness, or try a simpler --family"
                if job.options.nugget
                else "use --nugget"
            )
            raise InputError(
                f"{_origin(job)}: the covariance of family {job.options.family} is singular at "
                f"these levels; {remedy}"
            ) from None
        warnings.append("The covariance was singular, so a nugget was fitted.")
        job.settle(nugget=True)
        return _estimate(job, data, warnings)
    job.settle(nugget=best.model.nugget)
    return estimator, best


def _doubts(estimator: Estimator, best: Fit, jitter: float) -> list[str]:
    doubts = []
    if not best.optimum.converged:
        doubts.append(
            "The search stopped short of a maximum, and the maps use the best point it found. "
            "Raise --max-steps, or try --nugget or fewer --refinements."
        )
    if best.model.ranges[index.RANGE] < estimator.closest_km / 5:
        doubts.append(
            "The fitted range links no two profiles, so the maps show only the mean."
            + ("" if best.model.nugget else " --nugget often finds a longer one.")
        )
    if jitter:
        doubts.append(f"Cokriging was nearly singular; {jitter:g} of the variance became noise.")
    return doubts


def _estimates(fitted: Fitted) -> dict[str, Any]:
    """Parameters in the quantities' units. Operators are per range, so each term is an sd."""
    model = fitted.model
    rows = model.coefficients * fitted.scales[:, None]
    if not model.operator:  # a Matérn amplitude's sign belongs to the correlation
        correlation = model.kernel.correlation * np.sign(rows[:, index.AMPLITUDE].prod())
    else:
        correlation = model.kernel.correlation
    estimates: dict[str, Any] = {"range_km": model.ranges[0], "range_dbar": model.ranges[1]}
    if model.family != "B2":
        estimates["correlation"] = correlation
    estimates["profile_share"] = 1 - model.kernel.shared
    for name, row, scale in zip(fitted.options.pair, rows, fitted.scales, strict=True):
        own = estimates[name] = {"noise_sd": np.sqrt(row[index.NOISE] * scale)}
        if model.operator:
            own |= {"a": row[index.NORTH], "b": row[index.EAST], "c": row[index.SPLINE :]}
            own["d"] = row[index.AMPLITUDE]
        elif not model.empirical:
            own["sd"] = abs(row[index.AMPLITUDE])
    return estimates
