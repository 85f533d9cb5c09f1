"""Fisher scoring for the mode of theta's marginal posterior.

The gradient in parameter a is (trace(K^-1 K_a) - w'K_a w) / 2. The trace is the mean of the same
quadratic form over simulated data, so one solve gives both: lane 0 for the data, and seven probes.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.inference.local_variance import CellScores, cell_scores
from dpcmpi.models.dpc.layered.inference.posterior import DRAW_TOLERANCE, Posterior

LONGEST_STEP, SHORTEST_LIMIT = 0.8, 0.05
"""The range of the limits on a parameter's step. A limit shrinks when the step changes sign."""
AVERAGED_STEPS = 2
"""Near the mode, the steps shrink as 1, 1/2..., which averages out the noise of the probes."""
_TOLERANCE, _FEW_ROWS = 1e-2, 20_000
"""A row, for so many. The errors of a solve bias the traces, so more rows get the draws' own."""
_LARGE_FORM = 5.0


class Search(NamedTuple):
    """The state of the scoring."""

    theta: NDArray[np.float64]
    step: NDArray[np.float64]
    """The last one proposed."""
    limits: NDArray[np.float64]
    distance: float = np.inf
    """That step's squared length, in posterior sds."""
    averaged: int = 0
    """How many steps have been made near the mode."""

    @classmethod
    def starting_at(cls, theta: NDArray) -> Self:
        return cls(theta, np.zeros(theta.size), np.full(theta.size, LONGEST_STEP))

    @property
    def is_done(self) -> bool:
        return self.averaged == AVERAGED_STEPS


class Score(NamedTuple):
    """What one solve finds at some theta."""

    gradient: NDArray[np.float64]
    """Of minus the log posterior."""
    weights: NDArray[np.float64]
    """K^-1 y"""
    forms: NDArray[np.float64]
    """w'K_a w / 2, for each parameter."""
    iterations: int
    by_cell: CellScores | None


def _difference(expected: NDArray, observed: NDArray) -> NDArray:
    """expected - observed, for quadratic forms. Where both are large, observed * log(their ratio)
    agrees with that at the mode, and does not overshoot from afar."""
    large = np.minimum(expected, observed) > _LARGE_FORM
    ratio = np.divide(expected, observed, out=np.ones(expected.size), where=large)
    return np.where(large, observed * np.log(ratio), expected - observed)


def solve_with_probes(
    posterior: Posterior, theta: NDArray, seed: int, weights: NDArray | float
) -> tuple[NDArray[np.float64], int]:
    """K^-1 times the data, in lane 0, and times simulated data; and the iterations that it took.

    `weights` is a guess at K^-1 y. Collective.
    """
    at, rows = posterior.at(theta), posterior.strip.total_rows
    streams = np.random.default_rng(seed).integers(2**63, size=LANES, dtype=np.uint64)
    right = posterior.covariance.simulate(at, streams).values
    right[:, 0] = posterior.value[:, 0]
    guess = new_vectors(len(right))
    guess[:, 0] = weights
    tolerance = max(_TOLERANCE * min(rows, _FEW_ROWS), DRAW_TOLERANCE * rows)
    solved, info = posterior.solver.solve(at, right, tolerance, guess, overwrite=True)
    return solved, int(info.iterations.max())


def score(
    posterior: Posterior, theta: NDArray, seed: int, weights: NDArray | float, by_cell: bool = False
) -> Score:
    """From `solve_with_probes`. Collective."""
    at = posterior.at(theta)
    solved, iterations = solve_with_probes(posterior, theta, seed, weights)
    forms = posterior.covariance.energy(at, solved).slopes
    gradient = _difference(forms[:, 1:].mean(axis=1), forms[:, 0])
    gradient += posterior.prior.energy(theta)[1]
    cells = cell_scores(posterior.covariance, at, solved) if by_cell else None
    return Score(gradient, solved[:, 0].copy(), forms[:, 0], iterations, cells)


def _limited_step(curvature: NDArray, gradient: NDArray, limits: NDArray) -> NDArray:
    """Newton's step, damped in the parameters that would otherwise move too far."""
    damping = np.zeros(gradient.size)
    for _ in range(60):
        step = -np.linalg.solve(curvature + np.diag(damping), gradient)
        too_far = np.abs(step) > limits
        if not too_far.any():
            break
        damping[too_far] = 1.5 * damping[too_far] + 0.5
    return step.clip(-limits, limits)


def advance(search: Search, gradient: NDArray, curvature: NDArray, near: float) -> Search:
    """One step. The search starts to close once a step's squared length is under `near`."""
    step = _limited_step(curvature, gradient, search.limits)
    reversed_ = step * search.step < 0
    limits = (search.limits * np.where(reversed_, 0.6, 1.2)).clip(SHORTEST_LIMIT, LONGEST_STEP)
    distance = float(-step @ gradient)
    averaged = search.averaged + bool(search.averaged or distance < near)
    return Search(search.theta + step / max(averaged, 1), step, limits, distance, averaged)
