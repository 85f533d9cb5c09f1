"""Criteria of several runs side by side, and cross-validation."""

import logging
from collections.abc import Iterator
from os import PathLike
from typing import Any, Unpack

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.products.options import CrossValidateOptions
from dpcmpi.models.registry import MODELS
from dpcmpi.observations.read import Source, read_share
from dpcmpi.parallel.world import world
from dpcmpi.results.config import PROVENANCE, read_config
from dpcmpi.workflow import spreading
from dpcmpi.workflow.fetching import fetch_inputs
from dpcmpi.workflow.fitting import configure
from dpcmpi.workflow.keywords import CrossValidateKeywords
from dpcmpi.workflow.run import Run

log = logging.getLogger(__name__)

_CRITERIA = ("dic", "effective_parameters", "pplc", "dic_theta", "pplc_theta")
_OTHERS = ("log_likelihood", "n_parameters", "aic")


def _criteria(assessment: dict[str, Any]) -> dict[str, float]:
    found = {name: assessment[name] for name in _CRITERIA if name in assessment}
    if shares := assessment.get("p_values"):
        found["extreme_share"] = shares["share"]
        for group in ("by_season", "by_instrument"):
            for name, entry in shares.get(group, {}).items():
                found[f"extreme_share[{name}]"] = entry["share"]
    return found


def _entry(run: Run) -> dict[str, Any]:
    summary = run.summary
    entry = {"run": str(run.path)} | {key: summary[key] for key in ("model", "n_used", "converged")}
    entry |= _criteria(summary.get("assessment", {}))
    entry |= {name: summary[name] for name in _OTHERS if name in summary}
    for name, scores in summary.get("validation", {}).items():
        if isinstance(scores, dict) and "crps" in scores:
            entry[f"holdout_crps[{name}]"] = scores["crps"]
    return entry


def _same_rows(one: Run, other: Run) -> bool:
    """By the rows themselves where both runs keep them; else by their counts and input files."""
    if any(one.summary[key] != other.summary[key] for key in ("n_used", "variables")):
        return False
    if all((run.folder / "rows.parquet").exists() for run in (one, other)):
        columns = ["lon", "lat", "time", "value"]
        hashes = (
            pd.util.hash_pandas_object(r.used_rows[columns], index=False) for r in (one, other)
        )
        first, second = (np.sort(each) for each in hashes)
        return np.array_equal(first, second)

    def origin(run: Run) -> tuple[Any, ...]:
        saved = read_config(run.folder / "config.toml")
        level = (saved.get(key) for key in ("depth", "pressure", "isopycnal"))
        return sorted(saved[PROVENANCE]["inputs"].values()), run.summary["dropped"], *level

    return origin(one) == origin(other)


def _doubts(runs: list[Run]) -> Iterator[str]:
    for run in runs[1:]:
        if not _same_rows(runs[0], run):
            yield (
                f"{run.path} and {runs[0].path} used different rows ({run.summary['n_used']:,} "
                f"and {runs[0].summary['n_used']:,}), so their criteria cannot be compared. Refit "
                "with one selection, or use `dpcmpi score` on one test file."
            )
    if len({run.summary["model"] for run in runs}) > 1:
        yield "Different models share no criterion; use `dpcmpi score` on one test file."
    for run in runs:
        if not run.summary["converged"]:
            yield f"{run.path} has not converged, so its criteria may be off."


def _baselines(run: Run, choice: str, warnings: list[str]) -> Iterator[dict[str, Any]]:
    """The time-stationary model on a run's rows: with the paper's sd, then with the best."""
    from dpcmpi.geo import climatology, lookup
    from dpcmpi.geo.gridnames import downloaded
    from dpcmpi.models.dpc.study.records import error_variances, is_celsius
    from dpcmpi.models.dpc.validation import baseline

    fitted, rows, variable = run.joint_draws().fitted, run.used_rows, run.options.variable
    choice, level = downloaded(choice), climatology.Level.of(run.options)
    maps = climatology.open_climatology(choice, variable, "--baseline", level)
    month = rows["time"].dt.month
    expected, distance = lookup.look_up(maps, rows["lon"], rows["lat"], month.to_numpy() - 1)
    values = rows["value"].to_numpy(np.float64)
    residual = values - expected
    if np.median(distance) > lookup.FAR_KM:
        raise InputError(f"--baseline {choice}: does not cover the region of {run.path}")
    if bias := lookup.differs_in_units(values, expected):
        raise InputError(
            f"--baseline {choice}: differs from the {variable} of {run.path} by {bias:.4g} "
            "throughout; convert it to the same units"
        )
    if filled := np.count_nonzero(distance):
        warnings.append(
            f"{choice} has no value at {filled:,} of {len(rows):,} rows, which take its nearest, "
            f"up to {distance.max():.0f} km away."
        )
    celsius = is_celsius(variable, run.summary["units"])
    error = error_variances(rows, celsius, getattr(run.options, "error", None)).astype(np.float64)
    square = fitted.scale.unit**2
    error = np.nan_to_num(error, nan=fitted.error_variance * square).clip(min=1e-6 * square)
    best = baseline.best_sd(residual, error)
    for name, sd, parameters in (("baseline, sd 1", 1.0, 0), ("baseline, best sd", best, 1)):
        entry = {"run": name, "model": "time-stationary", "n_used": len(rows), "converged": True}
        yield entry | _criteria(baseline.assess(rows, residual, error, sd, parameters)) | {"sd": sd}


def compare(*runs: Any, baseline: str | PathLike[str] | None = None) -> pd.DataFrame:
    """Set the information criteria of several runs side by side.

    Lower DIC, PPLC and AIC are better. They compare only runs of one model on the same rows.

    Parameters
    ----------
    *runs : Run, str or path
        The runs, or their folders.
    baseline : str or path, optional
        A gridded climatology, as `FILE` or `FILE:VARIABLE`, to assess on the first run's rows.

    Returns
    -------
    pandas.DataFrame
        A row for each run. Warnings are logged, and kept in its `attrs["warnings"]`.

    Examples
    --------
    >>> steady = dpcmpi.fit(casts, "steady", resolution=1, spacing=3, draws=4, seasons=False)
    >>> dpcmpi.compare(run, steady)[["dic", "pplc"]].shape
    (2, 2)
    """
    given = runs[0] if len(runs) == 1 and isinstance(runs[0], list | tuple) else runs
    opened = [run if isinstance(run, Run) else Run(run) for run in given]
    if not opened:
        raise InputError("give at least one run to compare")
    entries, warnings = [_entry(run) for run in opened], list(_doubts(opened))
    if baseline is not None:
        entries += _baselines(opened[0], str(baseline), warnings)
    for warning in warnings:
        log.warning("%s", warning)
    table = pd.DataFrame(entries).set_index("run")
    table.attrs["warnings"] = warnings
    return table


def cross_validate(
    source: Source,
    *,
    config: str | PathLike[str] | None = None,
    ranks: int | None = None,
    **options: Unpack[CrossValidateKeywords],
) -> dict[str, Any]:
    """Score the main model on blocks of the data that each fit has not seen.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    config : str or path, optional
        A TOML file of options, such as a run's config.toml. Keywords override it.
    ranks : int, optional
        How many processes to use on this machine. By default, as many as its cores, its memory and
        the data allow. The result is the same on any number.
    **options
        The number of `folds`, the kind of `blocks` to hold out, and the options of `fit`.

    Returns
    -------
    dict
        `n`, `rmse`, `mae`, `crps`, `crps_se` and `coverage95`, and each fold's scores in `folds`.

    Examples
    --------
    >>> scores = dpcmpi.cross_validate(casts, folds=2, blocks="days", spacing=3, draws=16)
    >>> scores["n"], len(scores["folds"])
    (400, 2)
    """
    return spreading.cross_validate(source, ranks, config=config, **options)


def cross_validate_here(
    source: Source, *, config: str | PathLike[str] | None = None, **options: Any
) -> dict[str, Any]:
    """On the ranks that there are. Collective."""
    from dpcmpi.models.dpc.samplers import lay_out
    from dpcmpi.models.dpc.validation import folds

    ranks, values = world(), dict(options)
    own = {key: values.pop(key) for key in ("folds", "blocks") if key in values}
    source, values, _ = configure(MODELS["dpc"], source, values, config, ranks)
    settings = CrossValidateOptions.parse(values | own, str(config or ""))
    source, values, _ = fetch_inputs(MODELS["dpc"], source, values, ranks)
    settings = settings.replace(**values)
    observations = read_share(source, settings, ranks)
    spreading.announce()
    return folds.cross_validate(observations, settings, lay_out, ranks)
