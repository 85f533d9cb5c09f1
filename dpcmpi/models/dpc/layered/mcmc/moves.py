"""The layered model's moves, made by eight chains at once. Every function is collective.

The coefficients are integrated out of the state and drawn afresh in each sweep, exactly, by
perturbing the data and solving (Papandreou and Yuille, 2010). The same solve supplies the auxiliary
variable of a determinant-free update of the variances (Ellam and others, 2017).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.covariance import Variances
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.mcmc.posterior import Posterior
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.random import branch, normal, uniform

DRAW_TOLERANCE = 1e-3
"""A row, of the residual's squared size: a draw is exact for data that are moved by a thirtieth of
the sd with which their neighbours predict them."""
ENERGY_TOLERANCE = 0.1
"""In all: about twice the error that the solves leave in a log acceptance ratio."""


@dataclass
class State:
    """Lanes are the last axis."""

    theta: NDArray[np.float64]
    outlier: NDArray[np.float64]
    """Each row's outlying error: zero for most."""
    mixture: NDArray[np.float64]
    """The outliers' probability and variance."""
    weights: NDArray[np.float64]
    """K^-1 (value - outlier), which gives the coefficients' conditional mean."""
    step: NDArray[np.float64]
    """Of the variances' move: 1 proposes an independent draw."""


class Draw(NamedTuple):
    """The coefficients are sd * `keyed_normals(streams)` + sd^2 * B' weights."""

    theta: NDArray[np.float64]
    mixture: NDArray[np.float64]
    streams: NDArray[np.uint64]
    weights: NDArray[np.float64]
    auxiliary: NDArray[np.float64]
    """Distributed as N(0, K^-1)."""
    residual: NDArray[np.float64]
    """Each value less the drawn field and offsets."""


def solve_weights(
    posterior: Posterior, at: Variances, outlier: NDArray, start: NDArray | None
) -> NDArray:
    return posterior.solver.solve(at, posterior.value[:, None] - outlier, ENERGY_TOLERANCE, start)


def draw_coefficients(posterior: Posterior, state: State, at: Variances, streams: NDArray) -> Draw:
    covariance = posterior.covariance
    simulated, noise = covariance.simulate(at, streams)
    auxiliary = posterior.solver.solve(at, simulated, DRAW_TOLERANCE * posterior.strip.total_rows)
    weights = state.weights - auxiliary
    noise += (at.unresolved + covariance.error[:, None]) * weights + state.outlier
    return Draw(state.theta.copy(), state.mixture.copy(), streams, weights, auxiliary, noise)


def _energy(
    posterior: Posterior, theta: NDArray, at: Variances, weights: NDArray, auxiliary: NDArray
) -> tuple[NDArray, NDArray]:
    """Less the data's term: z'Kz / 2 - log prior; and the gradient of the whole."""
    energy, gradient = posterior.covariance.energy(at, auxiliary)
    gradient -= posterior.covariance.energy(at, weights)[1]
    for lane in range(LANES):
        own, slope = posterior.prior.energy(theta[:, lane].copy())
        energy[lane] += own
        gradient[:, lane] += slope
    return energy, gradient


def _misfit(posterior: Posterior, state: State, at: Variances, weights: NDArray) -> NDArray:
    """y'K^-1 y / 2 as y'w - w'Kw / 2, whose error is of second order in that of w."""
    image = posterior.covariance.times(at, weights, new_vectors(len(weights)))
    return posterior.strip.dot(weights, posterior.value[:, None] - state.outlier - image / 2)


def by_lane(matrix: NDArray, vectors: NDArray) -> NDArray:
    """matrix @ vectors, rounded alike in every lane and with any BLAS."""
    return (matrix[:, :, None] * vectors).sum(axis=1)


def update_variances(
    posterior: Posterior,
    state: State,
    at: Variances,
    auxiliary: NDArray,
    root: NDArray,
    generators: list[np.random.Generator],
) -> NDArray[np.float64]:
    """Metropolis for theta given z, whose joint density is free of determinants:

        p(theta) exp(-y'K^-1 y / 2 - z'Kz / 2).

    The proposal is a Crank-Nicolson Langevin step, which a normal with covariance root root' would
    always accept. Returns the probabilities of acceptance.
    """
    energy, gradient = _energy(posterior, state.theta, at, state.weights, auxiliary)
    energy += _misfit(posterior, state, at, state.weights)
    noise = np.column_stack([each.standard_normal(len(root)) for each in generators])
    pull, spread = 1 - np.sqrt(1 - state.step**2), state.step
    forth = spread * noise - pull * by_lane(root.T, gradient)
    jump = by_lane(root, forth)
    sane = np.abs(jump).max(axis=0) < 5  # a symmetric rule, which spares the solver wild proposals
    theta = state.theta + jump * sane
    there = posterior.covariance.variances(theta)
    weights = solve_weights(posterior, there, state.outlier, state.weights)
    proposed, gradient = _energy(posterior, theta, there, weights, auxiliary)
    proposed += _misfit(posterior, state, there, weights)
    back = (pull * by_lane(root.T, gradient) - forth) / spread
    gain = energy - proposed + (noise**2 - back**2).sum(axis=0) / 2
    chance = sane * np.nan_to_num(np.exp(np.minimum(gain, 0)))
    accepted = np.array([each.random() for each in generators]) < chance
    np.copyto(state.theta, theta, where=accepted)
    np.copyto(state.weights, weights, where=accepted)
    return chance


@loop
def _draw_outliers(
    residual: NDArray, noise: NDArray, mixture: NDArray, keys: NDArray, first: int, out: NDArray
) -> None:
    """With residual r ~ (1 - p) N(0, v) + p N(0, v + w), decide each row's component; an outlier's
    error is then N(s r, s v), where s = w / (v + w)."""
    for row in range(out.shape[0]):
        for lane in range(LANES):
            value, variance = residual[row, lane], noise[row, lane]
            chance, share = mixture[0, lane], mixture[1, lane] / (variance + mixture[1, lane])
            against = math.exp(-share * value**2 / (2 * variance)) / math.sqrt(1 - share)
            key, out[row, lane] = branch(keys[lane], first + row), 0.0
            if uniform(key, 0) * (chance + (1 - chance) * against) < chance:
                out[row, lane] = share * value + math.sqrt(share * variance) * normal(key, 1)


def update_outliers(
    posterior: Posterior,
    state: State,
    at: Variances,
    residual: NDArray,
    misfit: float,
    generators: list[np.random.Generator],
) -> None:
    """Gibbs steps for the outlying errors, then their mixture. The weights go out of date."""
    strip, noise = posterior.strip, at.unresolved + posterior.covariance.error[:, None]
    keys = np.array([each.integers(2**63) for each in generators], np.uint64)
    _draw_outliers(residual, noise, state.mixture, keys, strip.own.start, state.outlier)
    count = strip.team.total(np.count_nonzero(state.outlier, axis=0))
    squares = strip.dot(state.outlier, state.outlier)
    (few, many), (shape, rate) = posterior.priors[-2:]
    for lane, rng in enumerate(generators):
        state.mixture[0, lane] = rng.beta(few + count[lane], many + strip.total_rows - count[lane])
        state.mixture[1, lane] = (rate * misfit**2 + squares[lane] / 2) / rng.gamma(
            shape + count[lane] / 2
        )
