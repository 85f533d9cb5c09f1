"""Choosing the knot spacing by a quick blocked cross-validation.

The budget counts work, not seconds, so the choice is the same on any machine and any ranks.
"""

import dataclasses
import logging
import math

import numpy as np

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.lattice.holdout import predict_held_out
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.study.squares import Squares
from dpcmpi.models.dpc.validation.holdout import Length, block_numbers
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sums import order_free_mean
from dpcmpi.results.scores import normal_crps

log = logging.getLogger(__name__)

PAPER_SPACING = 4.0
LADDER = (30, 20, 12, 8, 6, 4, 3, 2, 1.5, 1, 0.75, 0.5, 0.35, 0.25, 0.18, 0.125, 0.09, 0.06)
FIRST_SQUARES = 80
"""The search starts from the coarsest rung that has this many squares."""
KNOT_MONTH_BUDGET = 300_000
"""No finer rung is tried past this, or past one knot-month a row if that is more."""
MAX_KNOT_MONTHS = 200_000_000
MAX_TRIAL_ROWS = 300_000
WORTHWHILE = 0.01
"""The share by which each doubling of the knots must cut the held-out CRPS."""
PATIENCE = 1.75
"""The search ends at a rung that is no better than the best, with this many times its knots."""
FOLDS = 4
TRIAL = Length(warmup=60, draws=30, thin=2)


def build_lattice(study: Study, options: FitOptions, spacing: float) -> Lattice:
    squares = Squares.over(study.region, spacing)
    if (size := squares.columns * squares.rows * study.months) > MAX_KNOT_MONTHS:
        raise InputError(
            f"--spacing {spacing:g} makes about {size:,} knot-months, over the limit of "
            f"{MAX_KNOT_MONTHS:,}; use a wider spacing, or a smaller region or period"
        )
    return Lattice.build(squares, study.sea, options.reach or 1, bool(options.barriers))


def first_rung(study: Study) -> int:
    sizes = [math.prod(Squares.over(study.region, spacing)[-2:]) for spacing in LADDER]
    return next((rung for rung, size in enumerate(sizes) if size >= FIRST_SQUARES), len(LADDER) - 1)


def choose_spacing(
    study: Study, records: Records, options: FitOptions, ranks: Communicator
) -> Choice:
    """Narrow the spacing for as long as that pays. The trials use fixed kernels. Collective."""
    if options.preset == "paper":
        return Choice("spacing", PAPER_SPACING, "as in the paper")
    rungs, rows = LADDER[first_rung(study) :], sum(ranks.allgather(records.key.size))
    numbers = block_numbers(study, records, options.seed)
    used = numbers // FOLDS % np.uint64(math.ceil(rows / MAX_TRIAL_ROWS)) == 0
    held_out = numbers % FOLDS == 0
    training, held = records.subset(used & ~held_out), records.subset(used & held_out)
    sizes = ranks.total(np.array([training.key.size, held.key.size]))
    if sizes.min() < 30:
        return Choice(
            "spacing",
            rungs[0],
            "there are too few separate samples to cross-validate a finer spacing",
        )
    trial = dataclasses.replace(
        study, terms=study.terms._replace(flexible=False, seasonal_drift=False)
    )
    observed = study.scale.centre + study.scale.unit * held.value.astype(np.float64)
    scores: dict[float, float] = {}
    knots: dict[float, int] = {}
    best, limit = rungs[0], "a finer spacing hardly improves it"
    for spacing in rungs:
        lattice = build_lattice(study, options, spacing)
        if scores and lattice.knots * study.months > max(KNOT_MONTH_BUDGET, rows):
            limit = f"{spacing:g} is over the budget, though --spacing can ask for it"
            break
        found = predict_held_out(trial, lattice, training, held, TRIAL, options.seed, ranks)
        scores[spacing] = order_free_mean(normal_crps(observed - found.mean, found.sd), ranks)
        knots[spacing] = lattice.knots
        growth = lattice.knots / knots[best]
        if scores[spacing] <= scores[best] * (1 - WORTHWHILE) ** math.log2(growth):
            best = spacing
        elif growth >= PATIENCE:
            break
    tried = ", ".join(f"{score:.4g} at {spacing:g}" for spacing, score in scores.items())
    return Choice("spacing", best, f"the CRPS of held-out blocks is {tried}; {limit}")
