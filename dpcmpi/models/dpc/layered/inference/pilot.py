"""The pilot, which comes before the chains: it finds theta's mode, the outliers, and the readings
that stand in for the rows that are not normal.

Each depends on the others, so they are updated in turn. The pilot depends on the data alone: not on
the seed, the chains or the ranks. Every function is collective.
"""

import logging
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.inference import held_out, mode, outliers, propagation
from dpcmpi.models.dpc.layered.inference.information import average_information
from dpcmpi.models.dpc.layered.inference.outliers import Mixture
from dpcmpi.models.dpc.layered.inference.posterior import DRAW_TOLERANCE, Posterior, Preconditioned
from dpcmpi.models.dpc.layered.inference.propagation import Readings

log = logging.getLogger(__name__)

LEAST_ROUNDS, MAX_ROUNDS = 2, 30
NEAR = 2.5
"""A step near the mode has at most this squared length a parameter, in posterior sds."""
EFFORT = 0.35
"""Of a preconditioner that serves only a few solves."""
STALE = 0.2
"""A smaller change of the rows' log variances is worth neither a preconditioner nor a trial."""
FIRST_LOG_SD = -1.5
"""The least from which a layer starts under a log link. Catches are slow to raise a small one."""
TRIAL_ONE_IN = 4
"""Of the blocks, in the trial of moderate outliers."""


class Pilot(NamedTuple):
    """What the pilot found."""

    theta: NDArray[np.float64]
    last_step: NDArray[np.float64]
    """About how far that may be from the true mode."""
    information: NDArray[np.float64]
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
    information: NDArray[np.float64]
    mixture: Mixture
    preconditioned: Preconditioned
    weights: NDArray[np.float64]
    """K^-1 y, a step before."""
    inflation: NDArray[np.float64]
    shift: NDArray[np.float64]
    parameters: NDArray[np.float64] = np.zeros(0)

    @classmethod
    def first(cls, posterior: Posterior, theta: NDArray, sample: int, gross: bool) -> Self:
        """It builds the preconditioner."""
        posterior.precondition(theta, EFFORT)
        return cls(
            sample=sample,
            gross=gross,
            turn=0,
            search=mode.Search.starting_at(theta),
            information=np.zeros((theta.size, theta.size)),
            mixture=Mixture.prior(posterior.priors, 1),
            preconditioned=posterior.preconditioned,
            weights=np.zeros(posterior.error.size),
            inflation=posterior.inflation,
            shift=posterior.shift,
            parameters=np.array(posterior.likelihood.parameters),
        )

    def take_up(self, posterior: Posterior) -> None:
        """Put a posterior of this sample in the state that the round left it in."""
        posterior.inflate(self.preconditioned.inflation)
        posterior.precondition(self.preconditioned.theta, EFFORT)
        posterior.take_readings(Readings(self.shift, self.inflation), self.parameters)

    @property
    def is_last(self) -> bool:
        return self.search.is_done or self.turn == MAX_ROUNDS


def _has_moved(posterior: Posterior, change: NDArray, information: NDArray) -> bool:
    """Whether theta has, too far for the preconditioner. Layers that matter little to a row may
    move further."""
    squared_change = 2 * change @ information @ change / posterior.strip.total_rows
    return bool(squared_change > STALE**2 or np.mean(change**2) > 0.25)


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
    return Round.first(posterior, theta, sample, before.gross if before else True)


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


def _next_round(posterior: Posterior, last: Round, seen: NDArray | bool) -> Round:
    """Update the mode, the readings, and the outliers among the `seen` rows."""
    theta, turn, information, mixture = last.search.theta, last.turn, last.information, last.mixture
    has_readings = posterior.strip.team.any(bool(posterior.likelihood.rows.any()))
    is_reweighed = posterior.reweighing(posterior.inflation) > STALE
    has_moved = _has_moved(posterior, theta - posterior.preconditioned.theta, information)
    is_stale = turn > 0 and (has_readings or is_reweighed or has_moved)
    if is_stale:
        posterior.precondition(theta, EFFORT)
    score = mode.score(posterior, theta, turn, last.weights)
    if is_stale or turn == 0:
        information = average_information(posterior, theta, score)
    may_close = turn >= LEAST_ROUNDS and not is_reweighed
    if has_readings:
        _propagate(posterior, theta, score.weights, turn)
        moved = np.abs(posterior.likelihood.parameters - last.parameters).max(initial=0)
        may_close = turn >= propagation.ROUNDS and bool(moved < propagation.SETTLED)
    near = NEAR * max(theta.size, DRAW_TOLERANCE * posterior.strip.total_rows)
    curvature = information + posterior.prior.curvature(theta)
    search = mode.advance(last.search, score.gradient, curvature, near * may_close)
    if posterior.outliers and turn < outliers.ROUNDS and not search.is_done:
        mixture = outliers.update(posterior, theta, score.weights, mixture, turn, last.gross, seen)
    log.debug(
        "Pilot round %d%s: %d iterations, squared distance from the mode %.0f",
        *(turn, ", preconditioned anew" * is_stale, score.info.iterations.max(), search.distance),
    )
    return last._replace(
        turn=turn + 1,
        search=search,
        information=information,
        mixture=mixture,
        preconditioned=posterior.preconditioned,
        weights=score.weights,
        inflation=posterior.inflation,
        shift=posterior.shift,
        parameters=np.array(posterior.likelihood.parameters),
    )


def _settling(posterior: Posterior, state: Round, seen: NDArray | bool = True) -> Iterator[Round]:
    """The rounds that follow one, until nothing moves."""
    while not state.is_last:
        yield (state := _next_round(posterior, state, seen))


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
        first = Round.first(posterior, theta, plain.sample, gross=False)
        gain[hidden] = errors(theta)
        (last,) = deque(_settling(posterior, first, ~hidden), maxlen=1)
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
    for state in _settling(posterior, state):  # noqa: B020
        yield state
    may_discount = posterior.outliers and state.gross
    if may_discount and blocks is not None and _discounting_pays(posterior, state, blocks):
        first = Round.first(posterior, state.search.theta, state.sample, gross=False)
        yield from _settling(posterior, first)


def conclude(posterior: Posterior, last: Round) -> Pilot:
    """From the last round, on all the rows."""
    theta = last.search.theta
    return Pilot(
        theta=theta,
        last_step=last.search.step,
        information=last.information,
        mixture=np.array(last.mixture),
        gross=last.gross,
        misfit=posterior.misfit(theta),
        inflation=last.inflation,
        shift=last.shift,
        parameters=last.parameters,
    )
