"""Maximum likelihood by a quasi-Newton search that spends few evaluations.

SciPy's minimisers start from unit curvature. Here the first curvature is the outer product of the
terms' scores, or the one that a cheaper likelihood ended with, so that polishing an approximate
optimum with an expensive likelihood takes a handful of steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Objective = Callable[[Floats], tuple[float, Floats]]
"""Gives the log-likelihood, not finite where it is undefined, and a row of scores for each term."""

LONGEST_STEP = 1.0  # parameters are logarithms, or of order one
BACKTRACKS = 12


class Optimum(NamedTuple):
    """Where a search ended. `value` is not finite only if it was not at the start."""

    point: Floats
    value: float
    curvature: Floats
    converged: bool
    evaluations: int


def maximise(
    objective: Objective,
    start: Floats,
    curvature: Floats | None = None,
    tolerance: float = 1e-3,
    max_steps: int = 300,
) -> Optimum:
    """Climb until the last gain and the next one expected are both below `tolerance`.

    No step loses, so a search started at a nested model's optimum ends at least as high.
    """
    point, (value, scores), count = start, objective(start), 1
    if not np.isfinite(value):
        return Optimum(point, -np.inf, np.eye(start.size), False, count)
    curvature = _outer_product(scores) if curvature is None else curvature
    gain, restarted = 0.0, False
    for _ in range(max_steps):
        gradient = scores.sum(axis=0)
        step = np.linalg.lstsq(curvature, gradient, rcond=1e-15)[0]
        expected = gradient @ step / 2
        if max(expected, gain) < tolerance:
            return Optimum(point, value, curvature, True, count)
        step, higher, new_scores, tries = _search_line(objective, point, value, gradient, step)
        count += tries
        if higher > value:
            curvature = _update(curvature, step, gradient - new_scores.sum(axis=0))
            point, value, scores, gain = point + step, higher, new_scores, higher - value
        elif restarted or expected < tolerance:
            return Optimum(point, value, curvature, bool(expected < tolerance), count)
        else:
            curvature, restarted = _outer_product(scores), True
    return Optimum(point, value, curvature, False, count)


def _outer_product(scores: Floats) -> Floats:
    product = scores.T @ scores
    return product + np.diag(1e-3 * np.diag(product) + 1)


def _search_line(
    objective: Objective, point: Floats, value: float, gradient: Floats, step: Floats
) -> tuple[Floats, float, Floats, int]:
    """Shorten a step, to the peak of a parabola, until it gains."""
    step = step / max(1.0, np.abs(step).max() / LONGEST_STEP)
    for tries in range(1, BACKTRACKS + 1):
        reached, scores = objective(point + step)
        slope = gradient @ step
        if not np.isfinite(reached):
            step = step / 4
        elif reached > value + 1e-4 * slope:
            return step, reached, scores, tries
        else:
            shortfall = slope + (value - reached)
            step = step * (np.clip(slope / shortfall / 2, 0.1, 0.5) if shortfall > 0 else 0.1)
    return step, -np.inf, scores, BACKTRACKS


def _update(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep the curvature positive definite."""
    predicted = curvature @ step
    assumed, seen = step @ predicted, step @ fall
    if seen < 0.2 * assumed:
        share = 0.8 * assumed / (assumed - seen)
        fall = share * fall + (1 - share) * predicted
    change = np.outer(fall, fall) / (step @ fall) - np.outer(predicted, predicted) / assumed
    return curvature + change
