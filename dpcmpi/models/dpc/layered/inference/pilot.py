"""The pilot, which comes before the chains: it finds the variances' mode, the outliers, and the
readings that stand in for the rows that are not normal.

The variances are theta and the fields of log sd. Each of these depends on the others, so they are
updated in turn. The pilot depends on the data alone: not on the seed, the chains or the ranks.
Every function is collective.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.geometry.sd_fields import SdFields
from dpcmpi.models.dpc.layered.inference import (
    held_out,
    local_variance,
    mode,
    outliers,
    propagation,
)
from dpcmpi.models.dpc.layered.inference.extremes import find_extremes
from dpcmpi.models.dpc.layered.inference.information import average_information
from dpcmpi.models.dpc.layered.inference.local_variance import FieldSearch, FieldStep
from dpcmpi.models.dpc.layered.inference.outliers import Mixture
from dpcmpi.models.dpc.layered.inference.posterior import DRAW_TOLERANCE, Posterior, Preconditioned
from dpcmpi.models.dpc.layered.inference.propagation import Readings

log = logging.getLogger(__name__)

LEAST_ROUNDS, MAX_ROUNDS = 2, 30
NEAR = 2.5
"""A step near the mode has at most this squared length a parameter, in posterior sds."""
SETTLED_FIELDS, PATIENCE = 0.5, 6
"""While a field of log sd takes longer steps anywhere, the search waits, for up to so many rounds.
A small plume takes several to be told from noise, and hardly moves theta."""
EFFORT = 0.35
"""Of a preconditioner that serves only a few solves."""
STALE = 0.2
"""A smaller change of the outliers' log variances is worth neither a preconditioner nor a trial."""
FIRST_LOG_SD = -1.5
"""The least from which a layer starts under a log link. Catches are slow to raise a small one."""
MOVED = 0.4
"""Nor is a smaller change of theta worth a preconditioner."""
SLOWER = 10
"""But it is built again if its solves come to need so many more iterations."""
TRIAL_ONE_IN = 4
"""Of the blocks, in the trial of moderate outliers."""


class Pilot(NamedTuple):
    """What the pilot found."""

    theta: NDArray[np.float64]
    last_step: NDArray[np.float64]
    """About how far that may be from the true mode."""
    information: NDArray[np.float64]
    fields: SdFields
    preconditioned: Preconditioned
    """What the chains' preconditioner is built for. They keep the pilot's own, if that will do."""
    mixture: NDArray[np.float64]
    """The outliers': see `Mixture`."""
    gross: bool
    """Whether only gross outliers are discounted."""
    misfit: float
    """The typical size of a row's noise and local layers: the standard unit."""
    inflation: NDArray[np.float64]
    """The variance that each of the strip's rows gains as a reading or as a possible outlier."""
    shift: NDArray[np.float64]
    """What is added to the value of each reading."""
    parameters: NDArray[np.float64] = np.zeros(0)
    """The likelihood's, if it has any."""


class Round(NamedTuple):
    """The state of the pilot after a round, from which a later job can carry on."""

    sample: int
    """Which of the ever larger samples of the rows it has reached."""
    gross: bool
    turn: int
    """How many rounds it has made on that sample, with that treatment of outliers."""
    search: mode.Search
    field_search: FieldSearch
    information: NDArray[np.float64]
    mixture: Mixture
    preconditioned: Preconditioned
    iterations: NDArray[np.int64]
    """Of the first solve with that, and of the last."""
    weights: NDArray[np.float64]
    """K^-1 y, a step before."""
    inflation: NDArray[np.float64]
    shift: NDArray[np.float64]
    parameters: NDArray[np.float64] = np.zeros(0)

    def anew(self, posterior: Posterior, sample: int, gross: bool) -> Self:
        """The first that follows this one on another sample, or with outliers treated otherwise."""
        return self.first(posterior, self.search.theta, self.field_search, sample, gross)

    @classmethod
    def first(
        cls, posterior: Posterior, theta: NDArray, fields: FieldSearch, sample: int, gross: bool
    ) -> Self:
        """It builds the preconditioner."""
        posterior.take_fields(fields.applied_to(posterior.fields))
        posterior.precondition(theta, _effort(posterior, sample, gross))
        return cls(
            sample=sample,
            gross=gross,
            turn=0,
            search=mode.Search.starting_at(theta),
            field_search=fields,
            information=np.zeros((theta.size, theta.size)),
            mixture=Mixture.prior(posterior.priors, 1),
            preconditioned=posterior.preconditioned,
            iterations=np.zeros(2, np.int64),
            weights=np.zeros(posterior.error.size),
            inflation=posterior.inflation,
            shift=posterior.shift,
            parameters=np.array(posterior.likelihood.parameters),
        )

    def take_up(self, posterior: Posterior) -> None:
        """Put a posterior of this sample in the state that the round left it in."""
        posterior.precondition_for(self.preconditioned)
        posterior.take_fields(self.field_search.applied_to(posterior.fields))
        posterior.take_readings(Readings(self.shift, self.inflation), self.parameters)

    @property
    def is_last(self) -> bool:
        return self.search.is_done or self.turn == MAX_ROUNDS


def _has_moved(posterior: Posterior, last: Round) -> bool:
    """Whether theta has, far from the preconditioner's. Layers that matter little to a row may
    move further."""
    change, information = last.search.theta - last.preconditioned.theta, last.information
    squared_change = 2 * change @ information @ change / posterior.strip.total_rows
    return bool(squared_change > MOVED**2 or np.mean(change**2) > 4 * MOVED**2)


def begin(posterior: Posterior, sample: int, before: Round | None) -> Round:
    """The state before the first round on a sample, from the last one on the sample `before`.

    A catch's own logarithm is no reading to start from, so it gets one against a vague cavity.
    """
    theta = before.search.theta if before else posterior.prior.mean.copy()
    if posterior.likelihood.parameters:
        parameters = before.parameters if before else np.array(posterior.likelihood.parameters)
        vague = propagation.Cavity(-posterior.observed, np.ones(posterior.observed.size))
        first = propagation.matched(posterior.likelihood.at(parameters), vague, posterior.readings)
        posterior.take_readings(first, parameters)
        if not before:
            layers = theta[: posterior.prior.sds - 1]
            np.maximum(layers, FIRST_LOG_SD, out=layers)
    if before:
        return before.anew(posterior, sample, before.gross)
    fields = FieldSearch.starting_at(posterior.fields, posterior.priors)
    return Round.first(posterior, theta, fields, sample, gross=True)


def _propagate(posterior: Posterior, theta: NDArray, weights: NDArray, turn: int) -> None:
    """Give the rows that are not normal their next readings, and the likelihood its parameters.

    `weights` is K^-1 y for the present readings, and the preconditioner must be built for those.
    """
    noise = posterior.error + posterior.at(theta).lane(0).unresolved
    total = posterior.solver.preconditioner.leave_one_out_variance()
    cavity = propagation.cavity_of(posterior.readings, weights, total, noise)
    likelihood = posterior.likelihood.refitted(cavity, posterior.strip, turn)
    share = propagation.DAMPING if turn else 1.0
    readings = propagation.matched(likelihood, cavity, posterior.readings, share)
    posterior.take_readings(readings, np.array(likelihood.parameters))
    log.debug("The likelihood's parameters: %s", np.round(likelihood.parameters, 2))


def _has_readings(posterior: Posterior) -> bool:
    return posterior.strip.team.any(bool(posterior.likelihood.rows.any()))


def _effort(posterior: Posterior, sample: int, gross: bool) -> float:
    """A preconditioner lasts once theta has a good start, unless many rows' variances change in
    every round: those of readings, or of moderate outliers."""
    return 1.0 if sample > 0 and gross and not _has_readings(posterior) else EFFORT


def _is_reweighed(posterior: Posterior) -> bool:
    return posterior.reweighing(posterior.inflation) > STALE


def _is_stale(posterior: Posterior, last: Round) -> bool:
    """Whether the preconditioner is, after a round. One of full effort costs a hundred iterations,
    so it is kept for as long as it works."""
    first, latest = last.iterations.tolist()
    if _has_readings(posterior) or _is_reweighed(posterior) or latest > first + SLOWER:
        return True
    return bool(last.preconditioned.effort < 1) and _has_moved(posterior, last)


def _move_fields(
    posterior: Posterior, step: FieldStep, search: mode.Search
) -> tuple[FieldSearch, mode.Search]:
    """The sds take over the step's mean. The last step is halved, to average out noise."""
    fields, change = step.taken(1 / (1 + search.averaged), posterior.covariance.basis)
    posterior.take_fields(fields.applied_to(posterior.fields))
    return fields, search._replace(theta=search.theta + change)


def _next_round(
    posterior: Posterior, last: Round, seen: NDArray | bool, learn_fields: bool
) -> Round:
    """Update the mode, the readings, and the outliers among the `seen` rows."""
    theta, turn, information, mixture = last.search.theta, last.turn, last.information, last.mixture
    has_readings, is_reweighed = _has_readings(posterior), _is_reweighed(posterior)
    is_stale = bool(turn) and _is_stale(posterior, last)
    if is_stale:
        posterior.precondition(theta, _effort(posterior, last.sample, last.gross))
    # The fields stop a round early, so that theta's last step is for their final values.
    learn_fields &= math.isfinite(posterior.priors.field_precision) and not last.search.averaged
    score = mode.score(posterior, theta, turn, last.weights, learn_fields)
    is_new = is_stale or turn == 0
    iterations = np.array([score.iterations if is_new else last.iterations[0], score.iterations])
    if is_new or (turn == 1 and _has_moved(posterior, last)):
        information = average_information(posterior, theta, score)
    may_close = turn >= LEAST_ROUNDS and not is_reweighed
    if has_readings:
        _propagate(posterior, theta, score.weights, turn)
        moved = np.abs(posterior.likelihood.parameters - last.parameters).max(initial=0)
        may_close = turn >= propagation.ROUNDS and bool(moved < propagation.SETTLED)
    fields, squares, step = last.field_search, posterior.fields.squares, None
    if score.by_cell:
        step = local_variance.newton_step(fields, score.by_cell, squares, posterior.priors)
        may_close &= step.longest < SETTLED_FIELDS or turn >= PATIENCE
    near = NEAR * max(theta.size, DRAW_TOLERANCE * posterior.strip.total_rows)
    curvature = information + posterior.prior.curvature(theta)
    search = mode.advance(last.search, score.gradient, curvature, near * may_close)
    if posterior.outliers and turn < outliers.ROUNDS and not search.is_done:
        mixture = outliers.update(posterior, theta, score.weights, mixture, turn, last.gross, seen)
    if step:
        fields, search = _move_fields(posterior, step, search)
    log.debug(
        "Pilot round %d%s: %d iterations, squared distance from the mode %.0f",
        *(turn, ", preconditioned anew" * is_stale, score.iterations, search.distance),
    )
    return last._replace(
        turn=turn + 1,
        search=search,
        field_search=fields,
        information=information,
        mixture=mixture,
        preconditioned=posterior.preconditioned,
        iterations=iterations,
        weights=score.weights,
        inflation=posterior.inflation,
        shift=posterior.shift,
        parameters=np.array(posterior.likelihood.parameters),
    )


def settling(
    posterior: Posterior, state: Round, seen: NDArray | bool = True, learn_fields: bool = True
) -> Iterator[Round]:
    """The rounds that follow one, until nothing moves."""
    while not state.is_last:
        yield (state := _next_round(posterior, state, seen, learn_fields))


def _discounting_pays(posterior: Posterior, plain: Round, blocks: NDArray) -> bool:
    """Whether hidden blocks are predicted better if moderate outliers are discounted too.

    The variances must be fitted again: at the old ones, any added noise would seem to help.
    """
    theta = plain.search.theta
    moderate, _ = outliers.reweigh(posterior, theta, plain.weights, False, 1.0)
    if posterior.reweighing(moderate) < STALE:
        return False
    hidden = blocks % np.uint64(TRIAL_ONE_IN) == 0

    def errors(theta: NDArray) -> NDArray:
        predicted = held_out.predict(posterior, theta, posterior.value, hidden)
        return np.abs(posterior.observed[hidden] - predicted[:, 0])

    gain = np.zeros(hidden.size)
    with held_out.hiding(posterior, hidden):
        first = plain.anew(posterior, plain.sample, gross=False)
        gain[hidden] = errors(theta)
        (last,) = deque(settling(posterior, first, ~hidden, learn_fields=False), maxlen=1)
        gain[hidden] -= errors(last.search.theta)
    return outliers.is_significant(posterior.strip, gain, blocks)


class Sample(NamedTuple):
    """Some of the rows, for the pilot to search."""

    posterior: Posterior
    blocks: NDArray[np.uint64] | None
    """Random numbers, shared by rows that err together. Only gross outliers are discounted, unless
    the first sample has these, and a trial on it shows a gain."""


def rounds(sample: Sample, state: Round) -> Iterator[Round]:
    """Those that follow one on the same sample, whose posterior is as it left it."""
    posterior, blocks = sample
    for state in settling(posterior, state):  # noqa: B020
        yield state
    may_discount = posterior.outliers and state.gross
    if may_discount and blocks is not None and _discounting_pays(posterior, state, blocks):
        first = state.anew(posterior, state.sample, gross=False)
        yield from settling(posterior, first)


def _settle_readings(posterior: Posterior, last: Round) -> None:
    """At the final variances, which the readings have so far followed a step behind."""
    theta, weights = last.search.theta, last.weights
    for turn in range(last.turn, last.turn + propagation.LAST_ROUNDS):
        posterior.precondition(theta, EFFORT)
        weights = mode.solve_with_probes(posterior, theta, turn, weights)[0][:, 0].copy()
        _propagate(posterior, theta, weights, turn)


def conclude(posterior: Posterior, last: Round) -> Pilot:
    """From the last round, on all the rows. One more solve finds the extremes."""
    theta, preconditioned = last.search.theta, last.preconditioned
    last.take_up(posterior)
    if posterior.priors.extremes and posterior.covariance.basis.may_be_extreme:
        solved, _ = mode.solve_with_probes(posterior, theta, MAX_ROUNDS, last.weights)
        extremes = find_extremes(posterior.covariance, posterior.at(theta), solved)
        posterior.take_fields(posterior.fields._replace(extremes=extremes))
    if _has_readings(posterior):
        _settle_readings(posterior, last)
    has_extremes = posterior.fields.extremes.numbers.size > 0
    if preconditioned.effort < 1 or has_extremes or _is_stale(posterior, last):
        preconditioned = Preconditioned(theta, posterior.fields, posterior.inflation, 1.0)
    return Pilot(
        preconditioned=preconditioned,
        theta=theta,
        last_step=last.search.step,
        information=last.information,
        fields=posterior.fields,
        mixture=np.array(last.mixture),
        gross=last.gross,
        misfit=posterior.misfit(theta),
        inflation=posterior.inflation,
        shift=posterior.shift,
        parameters=np.array(posterior.likelihood.parameters),
    )
