"""The layered model's moves, made by eight chains at once. Every function is collective.

The coefficients are integrated out of the state and drawn afresh in each sweep, exactly, by
perturbing the data and solving (Papandreou and Yuille, 2010). The same solve supplies the auxiliary
variable of a determinant-free update of the variances (Ellam and others, 2017).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from dpcmpi.models.dpc.layered.algebra.covariance import Energy, Variances
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane
from dpcmpi.models.dpc.layered.mcmc.paths import Paths
from dpcmpi.models.dpc.layered.mcmc.posterior import DRAW_TOLERANCE, Posterior
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, load_row, store

SHORTENING = 0.6
"""The most by which a path is cut short at random, for where the surrogate is poor."""
_thread_pools = cache(ThreadpoolController)


@dataclass
class State:
    """Lanes are the last axis."""

    theta: NDArray[np.float64]
    weights: NDArray[np.float64]
    """K^-1 y, which gives the coefficients' conditional mean."""
    step: NDArray[np.float64]
    """The duration of the variances' move: pi / 2 proposes an independent draw."""


class Draw(NamedTuple):
    """The coefficients are sd * `keyed_normals(streams)` + sd^2 * B' weights."""

    theta: NDArray[np.float64]
    streams: NDArray[np.uint64]
    weights: NDArray[np.float64]
    auxiliary: NDArray[np.float64]
    """Distributed as N(0, K^-1)."""
    correction: NDArray[np.float64]
    """To the preconditioner's coarse coefficients, which take up the smooth part of what the solve
    left over. That is small beside their prior sd, but not beside their posterior's."""
    residual: NDArray[np.float64]
    """Each value less the drawn field and offsets."""


def solve_weights(posterior: Posterior, at: Variances, start: NDArray | None = None) -> NDArray:
    return posterior.solver.solve(at, posterior.value, posterior.tolerance, start)


@loop
def _subtract_product(changes: NDArray, steps: NDArray, weights: NDArray) -> None:
    """weights -= changes @ steps"""
    for row in range(len(weights)):
        even = odd = like(load(steps, 0), 0)
        for k in range(len(steps)):
            even, odd = odd + changes[row, k] * load_row(steps, k), even
        store(weights, row, load(weights, row) - (even + odd))


def draw_coefficients(posterior: Posterior, state: State, at: Variances, streams: NDArray) -> Draw:
    covariance = posterior.covariance
    simulated, noise = covariance.simulate(at, streams)
    auxiliary = posterior.solver.solve(at, simulated, DRAW_TOLERANCE * posterior.strip.total_rows)
    weights = state.weights - auxiliary
    noise += (at.unresolved + covariance.error[:, None]) * weights
    correction = -posterior.solver.preconditioner.explained
    return Draw(state.theta.copy(), streams, weights, auxiliary, correction, noise)


def resident_sums(posterior: Posterior, at: Variances, draw: Draw) -> NDArray[np.float32]:
    """B' weights, with the correction over the variances."""
    sums, coarse = (
        posterior.covariance.resident_sums(at, draw.weights),
        posterior.solver.preconditioner,
    )
    sums[coarse.numbers] += draw.correction / np.maximum(at.sd[coarse.slots] ** 2, 1e-300)
    return sums.astype(np.float32)


def _energy(
    posterior: Posterior, at: Variances, theta: NDArray, weights: NDArray, auxiliary: Energy
) -> tuple[NDArray, NDArray]:
    """z'Kz / 2 + y'K^-1 y / 2 - log prior, and its gradient, given the first term.

    The second is taken as y'w - w'Kw / 2, whose error is of second order in that of w.
    """
    own = posterior.covariance.energy(at, weights)
    energy = auxiliary.total + posterior.strip.dot(weights, posterior.value) - own.total
    gradient = auxiliary.slopes - own.slopes
    for lane in range(LANES):
        prior = posterior.prior.energy(theta[:, lane].copy())
        energy[lane] += prior[0]
        gradient[:, lane] += prior[1]
    return energy, gradient


def by_lane(posterior: Posterior, function: Callable[..., Any], *arguments: NDArray) -> NDArray:
    """A function of each lane's arguments. The ranks share the lanes, and then the results."""
    team = posterior.strip.team
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
        mine = {
            k: function(*(each[..., k].copy() for each in arguments))
            for k in range(team.rank, LANES, team.size)
        }
    parts = team.allgather(mine)
    return np.stack([np.array(parts[k % team.size][k]) for k in range(LANES)], -1)


def update_variances(
    posterior: Posterior,
    state: State,
    auxiliary: NDArray,
    paths: Paths,
    generators: list[np.random.Generator],
) -> NDArray[np.float64]:
    """Hamiltonian Monte Carlo for theta given z, whose joint density is free of determinants:

        p(theta) exp(-y'K^-1 y / 2 - z'Kz / 2).

    The path follows the surrogate, with a kick at each end for what that misses (Sexton and
    Weingarten, 1992), so it costs one solve. Returns the probabilities of acceptance.
    """
    covariance, reference = posterior.covariance, in_every_lane(paths.surrogate.theta)
    known = covariance.energy(covariance.variances(reference), auxiliary)
    slopes, at = known.slopes, covariance.variances(state.theta)
    duration = state.step * [1 - SHORTENING * each.random() ** 2 for each in generators]
    term = covariance.energy(at, auxiliary, known)
    energy, gradient = _energy(posterior, at, state.theta, state.weights, term)
    normal = np.column_stack([each.standard_normal(len(gradient)) for each in generators])
    path = by_lane(posterior, paths.depart, state.theta, normal, gradient, slopes, duration)
    theta, momentum = np.split(path[:-1], 2)
    steps = by_lane(posterior, paths.surrogate.along_axes, state.theta, theta)
    assert posterior.changes is not None
    _subtract_product(posterior.changes, steps, guess := state.weights.copy())
    weights = solve_weights(posterior, at := covariance.variances(theta), guess)
    term = covariance.energy(at, auxiliary, known)
    proposed, gradient = _energy(posterior, at, theta, weights, term)
    proposed += by_lane(posterior, paths.arrive, theta, momentum, gradient, slopes, duration)
    chance = np.nan_to_num(np.exp(np.minimum(energy + path[-1] - proposed, 0)))
    accepted = np.array([each.random() for each in generators]) < chance
    np.copyto(state.theta, theta, where=accepted)
    np.copyto(state.weights, weights, where=accepted)
    return chance
