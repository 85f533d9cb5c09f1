"""Blocked k-fold cross-validation of the main model. The result is the same on any ranks."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products.options import CrossValidateOptions
from dpcmpi.models.dpc.study.admission import admit
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.models.dpc.study.preparation import Study, platform_names
from dpcmpi.models.dpc.study.records import Records, bounds_of, platform_days_of
from dpcmpi.models.dpc.validation.holdout import Length, Refittable, block_numbers
from dpcmpi.numerics.random import hash_integers
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sums import order_free_sum
from dpcmpi.results.scores import Predictive, losses

log = logging.getLogger(__name__)


def _blocks(
    study: Study, records: Records, frame: pd.DataFrame, kind: str, seed: int, ranks: Communicator
) -> NDArray[np.uint64]:
    """A pseudo-random number that all the rows of a block share. Collective."""
    # Even for a model without offsets, so that the folds do not depend on its terms.
    platform_day = platform_days_of(frame, platform_names(frame, ranks))
    if kind == "legs":
        return block_numbers(study, records._replace(platform_day=platform_day), seed)
    platform, nothing = platform_of(platform_day), np.zeros_like(platform_day)
    if kind.startswith("platform") and not ranks.any(bool(platform.any())):
        raise InputError(
            f"--blocks {kind}: the data name no platform; name their column with "
            "--column platform=NAME, or choose other blocks"
        )
    step = {"days": "D", "years": "Y"}.get(kind, "M")
    time = frame["time"].to_numpy().astype(f"datetime64[{step}]").astype(np.int64)
    who = platform if kind.startswith("platform") else nothing
    return hash_integers(seed, who, nothing if kind == "platforms" else time)


def assign_folds(blocks: NDArray, folds: int, ranks: Communicator) -> tuple[NDArray, int]:
    """Each row's fold, and the number of blocks, which are dealt out in turn. Collective."""
    every = np.unique(np.concatenate(ranks.allgather(np.unique(blocks))))
    if every.size < folds:
        raise InputError(
            f"--folds {folds}: the data make only {every.size} block(s); use fewer folds or "
            "smaller --blocks"
        )
    return np.searchsorted(every, blocks) % folds, every.size


def _sums(found: Predictive, observed: NDArray, ranks: Communicator) -> list[float]:
    """Over the rows that have a value."""
    terms = np.ones(observed.size), *losses(found, observed)
    return [order_free_sum(each[np.isfinite(observed)], ranks) for each in terms]


def _scores(sums: Any) -> dict[str, float]:
    square, absolute, crps, covered = (float(each / sums[0]) for each in sums[1:])
    errors = {"rmse": square**0.5, "mae": absolute, "crps": crps}
    return {"n": int(sums[0])} | errors | {"coverage95": covered}


def cross_validate(
    observations: Observations,
    options: CrossValidateOptions,
    lay_out: Callable[[Study, Records, FitOptions, Communicator], Refittable],
    ranks: Communicator,
) -> dict[str, Any]:
    """Scores over all rows and by fold. An open spacing is chosen once, on all rows. Collective."""
    observations, settled, study, records, _, strays = admit(observations, options, ranks)
    strays.warn()
    frame = observations.frame
    blocks = _blocks(study, records, frame, options.blocks, options.seed, ranks)
    fold_of, count = assign_folds(blocks, options.folds, ranks)
    model = lay_out(study, records, settled, ranks)
    observed = np.where(bounds_of(frame), np.nan, frame[options.variable].to_numpy(np.float64))
    length, sums = Length(options.warmup, options.draws, options.thin), []
    for fold in range(options.folds):
        held = fold_of == fold
        parts = records.subset(~held), records.subset(held)
        found = model.predict_held_out(*parts, length)
        sums.append(_sums(found, observed[held], ranks))
        line = "Fold %d of %d: %d rows, RMSE %.4g, MAE %.4g, CRPS %.4g, coverage %.3f"
        log.info(line, fold + 1, options.folds, *_scores(sums[-1]).values())
    by_fold = [_scores(each) for each in sums]
    spread = np.std([each["crps"] for each in by_fold], ddof=1)
    return _scores(np.sum(sums, axis=0)) | {
        "crps_se": float(spread / np.sqrt(options.folds)),
        "spacing": model.spacing,
        "blocks": options.blocks,
        "n_blocks": count,
        "folds": by_fold,
    }
