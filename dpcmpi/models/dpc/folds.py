"""Blocked k-fold cross-validation of the main model. The result is the same on any ranks."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.holdout import Length, block_numbers, predict_held_out
from dpcmpi.models.dpc.questions_options import CrossValidateOptions
from dpcmpi.models.dpc.records import voyages_of
from dpcmpi.models.dpc.sampler import Study
from dpcmpi.models.dpc.spacing import build_lattice, choose_spacing
from dpcmpi.models.dpc.strip import Records
from dpcmpi.models.dpc.study import on_water, platform_names, prepare
from dpcmpi.models.dpc.voyages import platform_of
from dpcmpi.numerics.random import hash_integers
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.scores import Prediction, normal_crps

log = logging.getLogger(__name__)

_QUANTA = 2**28
"""Scores are summed as integers, in standard units times this, so the order does not matter."""


def _blocks(
    study: Study, records: Records, frame: pd.DataFrame, kind: str, seed: int, ranks: Communicator
) -> NDArray[np.uint64]:
    """A pseudo-random number that all the rows of a block share. Collective."""
    # Even for a model without offsets, so that the folds do not depend on its terms.
    voyage = voyages_of(frame, platform_names(frame, ranks))
    if kind == "legs":
        return block_numbers(study, records._replace(voyage=voyage), seed)
    platform, nothing = platform_of(voyage), np.zeros_like(voyage)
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


def _sums(found: Prediction, observed: NDArray, unit: float, ranks: Communicator) -> NDArray:
    error, covered = (observed - found.mean) / unit, found.lower <= observed
    covered &= observed <= found.upper
    crps = normal_crps(error, found.sd / unit)
    terms = np.array([np.ones(error.size), error**2, np.abs(error), crps, covered])
    return ranks.total(np.rint(terms * _QUANTA).astype(np.int64).sum(axis=1))


def _scores(sums: NDArray, unit: float) -> dict[str, float]:
    square, absolute, crps, covered = (sums[1:] / sums[0]).tolist()
    return {
        "n": int(sums[0] // _QUANTA),
        "rmse": unit * square**0.5,
        "mae": unit * absolute,
        "crps": unit * crps,
        "coverage95": covered,
    }


def cross_validate(
    observations: Observations, options: CrossValidateOptions, ranks: Communicator
) -> dict[str, Any]:
    """Scores over all rows and by fold. An open spacing is chosen once, on all rows. Collective."""
    observations, settled = on_water(observations, options, ranks)
    study, records, settled, made = prepare(observations, settled, ranks)
    for choice in made:
        choice.announce()
    frame, unit = observations.frame, study.scale.unit
    blocks = _blocks(study, records, frame, options.blocks, options.seed, ranks)
    fold_of, count = assign_folds(blocks, options.folds, ranks)
    spacing = settled.spacing or choose_spacing(study, records, settled, ranks).announce()
    lattice = build_lattice(study, settled, spacing)
    length, sums = Length(options.warmup, options.draws, options.thin), []
    for fold in range(options.folds):
        held = fold_of == fold
        parts = records.subset(~held), records.subset(held)
        found = predict_held_out(study, lattice, *parts, length, options.seed, ranks)
        sums.append(_sums(found, frame[options.variable].to_numpy(np.float64)[held], unit, ranks))
        line = "Fold %d of %d: %d rows, RMSE %.4g, MAE %.4g, CRPS %.4g, coverage %.3f"
        log.info(line, fold + 1, options.folds, *_scores(sums[-1], unit).values())
    by_fold = [_scores(each, unit) for each in sums]
    spread = np.std([each["crps"] for each in by_fold], ddof=1)
    return _scores(np.sum(sums, axis=0), unit) | {
        "crps_se": float(spread / np.sqrt(options.folds)),
        "spacing": spacing,
        "blocks": options.blocks,
        "n_blocks": count,
        "folds": by_fold,
    }
