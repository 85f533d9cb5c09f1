"""The moves of the layered model, made by eight chains at once. Every function is collective.

The coefficients are integrated out of the state and drawn afresh in each sweep, exactly, by
perturbing the data and solving (Papandreou and Yuille, 2010). The same solve gives z ~ N(0, K^-1).
The joint density of theta and z has no determinant (Ellam and others, 2017):

    p(theta) exp(-y'K^-1 y / 2 - z'K z / 2).

Lanes are the last axis of every array.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.lanes import for_each_lane, one_thread
from dpcmpi.models.dpc.layered.algebra.solver import SolveInfo
from dpcmpi.models.dpc.layered.algebra.strips import in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.inference import hamiltonian
from dpcmpi.models.dpc.layered.inference.contrasts import Contrasts
from dpcmpi.models.dpc.layered.inference.pilot import Pilot
from dpcmpi.models.dpc.layered.inference.posterior import DRAW_TOLERANCE, Posterior, as_lanes
from dpcmpi.models.dpc.layered.inference.surrogate import Statistics, Surrogate
from dpcmpi.parallel.spread import Spread

LONGEST_PATH, SHORTENING = 3.2, 0.8
"""Given z, a normal theta is half way to its last value, and a path of duration pi reflects it into
an independent one. The duration is cut by up to this share at random, for where the surrogate is
poor."""

Generators = Sequence[np.random.Generator]


class State(NamedTuple):
    """Of the chains."""

    theta: NDArray[np.float64]
    at: Variances
    weights: NDArray[np.float64]
    """K^-1 y, which gives the coefficients' conditional mean."""
    unexplained: NDArray[np.float64]
    """The `SmoothPart` of what that solve left."""


def held_at(posterior: Posterior, theta: NDArray) -> State:
    """That of chains that never leave one theta. Every draw shares this solve's error."""
    smooth_part, at = posterior.smooth_part, posterior.at(theta)
    tolerance = DRAW_TOLERANCE * posterior.strip.total_rows / 10
    weights, info = posterior.solver.solve(at, posterior.value, tolerance)
    unexplained = smooth_part.explaining(info.residual)
    return State(in_every_lane(theta), at, as_lanes(weights[:, 0].copy()), unexplained)


class Draw(NamedTuple):
    """The coefficients are sd * `keyed_normal(streams)` + sd^2 * B' weights."""

    state: State
    streams: NDArray[np.uint64]
    auxiliary: NDArray[np.float64]
    """z"""
    unexplained: NDArray[np.float64]
    residual: NDArray[np.float64]
    """Each value less the drawn field and offsets."""
    iterations: NDArray[np.float64]

    @property
    def weights(self) -> NDArray[np.float64]:
        return self.state.weights - self.auxiliary


def draw_coefficients(posterior: Posterior, state: State, streams: NDArray[np.uint64]) -> Draw:
    """Given theta."""
    covariance, tolerance = posterior.covariance, DRAW_TOLERANCE * posterior.strip.total_rows
    simulated = covariance.simulate(state.at, streams).values
    auxiliary, info = posterior.solver.solve(state.at, simulated, tolerance, overwrite=True)
    unexplained = state.unexplained - posterior.smooth_part.explaining(info.residual)
    weights = np.subtract(state.weights, auxiliary, out=simulated)
    residual = covariance.add_noise(state.at, weights, covariance.simulate_noise(state.at, streams))
    return Draw(state, streams, auxiliary, unexplained, residual, info.iterations)


def resident_sums(
    posterior: Posterior, at: Variances, weights: NDArray, unexplained: NDArray
) -> Spread:
    """B' weights, where the coarse coefficients take up what the solves left unexplained."""
    covariance, coarse = posterior.covariance, posterior.smooth_part.columns
    numbers = covariance.coefficients.numbers[covariance.coefficients.owned]
    sums = covariance.owned_sums(at, weights)
    _, here, there = np.intersect1d(numbers, coarse.numbers, True, True)
    variances = np.maximum(at.sd[coarse.slots[there]] ** 2, 1e-300)
    sums[here] += unexplained[there] * coarse.sd[there] / variances
    length = covariance.share.whole.resident
    return Spread.of_rows(posterior.strip.team, length, numbers, sums.astype(np.float32))


class Proposer(NamedTuple):
    """What the move of the free sds is made from."""

    contrasts: Contrasts
    data: NDArray[np.float64]
    """The contrasts of y."""
    surrogate: Surrogate
    metric: hamiltonian.Metric

    @classmethod
    def of(cls, posterior: Posterior, pilot: Pilot, free: NDArray) -> Self:
        curvature = pilot.information + posterior.prior.curvature(pilot.theta)
        with one_thread():
            contrasts = Contrasts(posterior, pilot.theta, free, curvature)
            data = contrasts.of(posterior.value)
            surrogate = Surrogate(contrasts, posterior.prior, pilot.theta, free)
            return cls(contrasts, data, surrogate, surrogate.metric(data[:, 0].copy()))

    @property
    def mode(self) -> State:
        """In every lane."""
        theta, contrasts = in_every_lane(self.surrogate.mode), self.contrasts
        weights = in_every_lane(contrasts.weights)
        return State(theta, contrasts.at_mode, weights, contrasts.unexplained)


class Proposal(NamedTuple):
    """A new theta, and what the surrogate expects there."""

    theta: NDArray[np.float64]
    weights_change: NDArray[np.float64]
    """Along the contrasts: a guess, from which the solve starts."""
    expected_change: NDArray[np.float64]
    """Of y'K^-1 y / 2."""
    slack: NDArray[np.float64]
    """Minus the logarithm of a uniform number."""


def _propose_one(
    proposer: Proposer, theta: NDArray, statistics: Statistics, paths: int, rng: np.random.Generator
) -> Proposal:
    surrogate, free = proposer.surrogate, proposer.surrogate.free
    start = theta[free] - surrogate.mode[free]
    target, end = partial(surrogate.potential, statistics=statistics), start
    for duration in LONGEST_PATH * (1 - SHORTENING * rng.random(paths) ** 2):
        end = hamiltonian.transition(proposer.metric, target, end, duration, rng)
    before, after = (surrogate.weights(each, statistics.contrasts) for each in (start, end))
    proposed = theta.copy()
    proposed[free] += end - start
    expected_change = (after - before) @ statistics.contrasts / 2
    return Proposal(proposed, after - before, expected_change, np.array(rng.exponential()))


def propose(
    posterior: Posterior, proposer: Proposer, draw: Draw, paths: int, generators: Generators
) -> Proposal:
    """Sample the surrogate, given the draw's z, by so many Hamiltonian paths."""
    every = Statistics(proposer.data, *proposer.contrasts.products_with(draw.auxiliary))

    def in_lane(lane: int) -> Proposal:
        statistics = Statistics._make(each[..., lane].copy() for each in every)
        return _propose_one(
            proposer, draw.state.theta[:, lane], statistics, paths, generators[lane]
        )

    by_lane = for_each_lane(posterior.strip.team, in_lane)
    return Proposal._make(np.stack(part, axis=-1) for part in zip(*by_lane, strict=True))


def _data_energy(posterior: Posterior, state: State) -> NDArray[np.float64]:
    """y'K^-1 y / 2, taken as y'w - w'K w / 2, whose error is of second order in that of w."""
    image = posterior.covariance.times(state.at, state.weights, new_vectors(len(state.weights)))
    image *= -0.5
    return posterior.strip.dot(state.weights, np.add(image, posterior.value, out=image))


class MoveInfo(NamedTuple):
    """How a move of the sds went."""

    acceptance_probability: NDArray[np.float64]
    is_accepted: NDArray[np.bool_]
    solve: SolveInfo


def move_sds(
    posterior: Posterior, proposer: Proposer, draw: Draw, paths: int, generators: Generators
) -> tuple[State, MoveInfo]:
    """A surrogate transition (Liu, 2001) for the free sds, which costs one solve.

    The proposal is reversible for the surrogate, so the Metropolis-Hastings ratio holds only what
    that has missed.
    """
    current = draw.state
    proposal = propose(posterior, proposer, draw, paths, generators)
    at = posterior.covariance.variances(proposal.theta)
    guess = proposer.contrasts.added(current.weights, proposal.weights_change)
    weights, solve = posterior.solver.attempt(at, posterior.value, posterior.tolerance, guess)
    proposed = State(proposal.theta, at, weights, posterior.smooth_part.explaining(solve.residual))
    change = _data_energy(posterior, proposed) - _data_energy(posterior, current)
    missed = np.where(solve.converged, change - proposal.expected_change, np.inf)
    is_accepted = missed < proposal.slack
    theta = np.where(is_accepted, proposal.theta, current.theta)
    np.copyto(weights, current.weights, where=~is_accepted)
    unexplained = np.where(is_accepted, proposed.unexplained, current.unexplained)
    state = State(theta, posterior.covariance.variances(theta), weights, unexplained)
    return state, MoveInfo(np.exp(-missed.clip(0)), is_accepted, solve)
