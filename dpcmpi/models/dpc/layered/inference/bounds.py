"""Values that are only bounds: below a detection limit, above a range, or zero in logarithms.

Such a row's likelihood is the chance of lying beyond its bound. Expectation propagation (Minka,
2001) finds the normal reading, a value and an added variance, that leaves the row with the same
posterior mean and variance. The pilot settles those readings, so the sweeps cost no more. Drawing
the hidden values in each sweep would be exact, but all but stands still where most rows are bounds.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from dpcmpi.models.dpc.layered.inference.posterior import Posterior

ROUNDS = 8
"""The least that the pilot takes."""
DAMPING = 0.8
_EM_STEPS = 30


def _beyond(gap: NDArray) -> tuple[NDArray, NDArray]:
    """By how much a standard normal's mean and variance fall, given that it is under `gap`."""
    pull = np.exp(-(gap**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(gap))
    return pull, (pull * (pull + gap)).clip(1e-4, 1 - 1e-4)


def filled_in(values: NDArray, bound: NDArray) -> NDArray[np.float64]:
    """With each bound moved to the mean beyond it, were all the values from one normal."""
    filled, left, some = np.array(values, np.float64), np.zeros(1), np.flatnonzero(bound)
    for _ in range(_EM_STEPS if some.size and filled.std() else 0):
        mean, sd = filled.mean(), np.sqrt(filled.var() + left.sum() / filled.size)
        pull, shrunk = _beyond(bound[some] * (mean - values[some]) / sd)
        filled[some], left = mean + bound[some] * sd * pull, sd**2 * (1 - shrunk)
    return filled


def update(posterior: Posterior, theta: NDArray, weights: NDArray, turn: int) -> None:
    """Give the bounds their next shifts and inflations. Collective.

    `weights` is K^-1 y for the present ones, and the preconditioner must be built for those.
    """
    side, shift, inflation = posterior.bound, posterior.shift, posterior.inflation
    noise = posterior.error + posterior.at(theta).lane(0).unresolved
    total = posterior.solver.preconditioner.leave_one_out_variance()
    variance = np.maximum(total - inflation, noise)
    sd = np.sqrt(variance)
    excess = shift - weights * (variance + inflation)  # of the others' prediction over the bound
    pull, shrunk = _beyond(side * excess / sd)
    new_shift = excess + side * sd * pull / shrunk
    new_inflation = variance * (1 / shrunk - 1)
    if turn:
        old = (1 - DAMPING) / (inflation + variance)
        new = DAMPING / (new_inflation + variance)
        new_shift = (old * shift + new * new_shift) / (old + new)
        new_inflation = 1 / (old + new) - variance
    posterior.shift_by(np.where(side, new_shift, shift))
    posterior.inflate(np.where(side, new_inflation, inflation))
