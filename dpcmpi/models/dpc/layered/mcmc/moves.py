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

from dpcmpi.models.dpc.layered.algebra.covariance import Variances
from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.algebra.tall import add_product
from dpcmpi.models.dpc.layered.mcmc.contrasts import Contrasts
from dpcmpi.models.dpc.layered.mcmc.paths import Paths
from dpcmpi.models.dpc.layered.mcmc.posterior import DRAW_TOLERANCE, Posterior
from dpcmpi.models.dpc.layered.mcmc.wide import WideMove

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
    energy: NDArray[np.float64] | None = None
    """`data_energy`, once it is known."""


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


def draw_coefficients(posterior: Posterior, state: State, at: Variances, streams: NDArray) -> Draw:
    covariance = posterior.covariance
    simulated, noise = covariance.simulate(at, streams)
    auxiliary = posterior.solver.solve(at, simulated, DRAW_TOLERANCE * posterior.strip.total_rows)
    weights = state.weights - auxiliary
    noise += (at.unresolved + covariance.error[:, None]) * weights
    correction = -posterior.solver.unexplained
    return Draw(state.theta.copy(), streams, weights, auxiliary, correction, noise)


def resident_sums(posterior: Posterior, at: Variances, draw: Draw) -> NDArray[np.float32]:
    """B' weights, with the correction over the variances."""
    sums, coarse = (
        posterior.covariance.resident_sums(at, draw.weights),
        posterior.solver.preconditioner.columns,
    )
    sums[coarse.numbers] += draw.correction / np.maximum(at.sd[coarse.slots] ** 2, 1e-300)
    return sums.astype(np.float32)


def data_energy(posterior: Posterior, at: Variances, theta: NDArray, weights: NDArray) -> NDArray:
    """y'K^-1 y / 2 - log prior, and under that its gradient.

    The first is taken as y'w - w'Kw / 2, whose error is of second order in that of w.
    """
    own = posterior.covariance.energy(at, weights)
    found = np.vstack([posterior.strip.dot(weights, posterior.value) - own.total, -own.slopes])
    for lane in range(LANES):
        found[:, lane] += np.hstack(posterior.prior.energy(theta[:, lane].copy()))
    return found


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


class Proposal(NamedTuple):
    """What the variances' move is made from."""

    paths: Paths
    contrasts: Contrasts
    wide: WideMove
    reference: Variances
    """At the surrogate's theta."""


def update_variances(
    posterior: Posterior,
    state: State,
    at: Variances,
    auxiliary: NDArray,
    proposal: Proposal,
    generators: list[np.random.Generator],
) -> NDArray[np.float64]:
    """Hamiltonian Monte Carlo for theta and z, whose joint density is free of determinants:

        p(theta) exp(-y'K^-1 y / 2 - z'Kz / 2).

    The path follows the surrogate, with a kick at each end for what that misses (Sexton and
    Weingarten, 1992). The wide layers' sds move at its midpoint, and z is stretched along their
    contrasts. All that costs one solve. `at` is for the state's theta. Returns the probabilities of
    acceptance.
    """
    covariance, (paths, contrasts, wide, reference), start = (
        posterior.covariance,
        proposal,
        state.theta,
    )

    def whole(at: Variances, theta: NDArray, data: NDArray, z: NDArray, a: NDArray) -> tuple:
        total, slopes = covariance.energy(at, z)
        return data[0] + total, data[1:] + slopes + by_lane(posterior, wide.hidden_slopes, theta, a)

    a = contrasts.coordinates(auxiliary)
    if state.energy is None:
        state.energy = data_energy(posterior, at, start, state.weights)
    energy, gradient = whole(at, start, state.energy, auxiliary, a)
    z = contrasts.add(-a, auxiliary.copy())
    slopes = covariance.energy(reference, z).slopes + wide.slopes[:, None]

    duration = state.step * [1 - SHORTENING * each.random() ** 2 for each in generators]
    normal = np.column_stack([each.standard_normal(paths.size) for each in generators])
    path = by_lane(posterior, paths.depart, start, normal, gradient, slopes, duration)
    theta, momentum = np.split(path[:-1], [len(start)])
    theta[wide.held] = start[wide.held]
    numbers = np.stack([wide.random_numbers(each) for each in generators], -1)
    trip = by_lane(posterior, wide.travel, (start + theta) / 2, contrasts.values, numbers)
    theta[wide.held] = trip[wide.held]
    stretch = by_lane(posterior, wide.stretched, start, theta, a)
    contrasts.add(a := a + stretch[:-1], z)

    guess = contrasts.add(trip[len(start) : -1], state.weights.copy())
    assert posterior.changes is not None
    add_product(posterior.changes, -by_lane(posterior, paths.along_axes, start, theta), guess)
    weights = solve_weights(posterior, at := covariance.variances(theta), guess)
    proposed, gradient = whole(at, theta, data := data_energy(posterior, at, theta, weights), z, a)
    proposed += by_lane(posterior, paths.arrive, theta, momentum, gradient, slopes, duration)
    ratio = energy + path[-1] - proposed + stretch[-1] + trip[-1]
    chance = np.nan_to_num(np.exp(np.minimum(ratio, 0)))
    accepted = np.array([each.random() for each in generators]) < chance
    for kept, new in ((state.theta, theta), (state.weights, weights), (state.energy, data)):
        np.copyto(kept, new, where=accepted)
    return chance
