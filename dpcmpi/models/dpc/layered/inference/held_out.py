"""Predictions of some of the fitted rows from the others, which need no second model.

A row is hidden by giving it a huge error. Every function is collective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.inference.posterior import Posterior

HIDDEN = 1e3
"""The variance that hides a row."""
SOLVES = 4
"""The variance of a prediction comes from the simulated data in their lanes, all but one."""
_TOLERANCE = 5e-3
"""A row. It is about the share that a solve's error adds to the variance of a prediction."""


class Forecasts(NamedTuple):
    """For each of a strip's hidden rows."""

    error: NDArray[np.float64]
    """The value less its prediction."""
    variance: NDArray[np.float64]
    """Of that error, if the row is no outlier."""


@contextmanager
def hiding(posterior: Posterior, hidden: NDArray[np.bool_]) -> Iterator[None]:
    """The preconditioner must be built again, within the block and after it."""
    inflation = posterior.inflation
    posterior.inflate(np.where(hidden, HIDDEN, inflation))
    try:
        yield
    finally:
        posterior.inflate(inflation)


def predict(posterior: Posterior, theta: NDArray, values: NDArray, hidden: NDArray) -> NDArray:
    """The kriging predictions of the hidden rows, as (hidden row, lane), while they are hidden."""
    at = posterior.at(theta)
    values = np.ascontiguousarray(np.where(hidden[:, None], 0, values))
    tolerance = _TOLERANCE * posterior.strip.total_rows
    weights, info = posterior.solver.solve(at, values, tolerance, overwrite=True)
    layers = np.arange(posterior.prior.sds) < len(posterior.covariance.basis.layers)
    smooth = posterior.smooth_part
    missed = smooth.columns.spread(smooth.explaining(info.residual), values)[hidden]
    return posterior.covariance.part_times(at, layers, False, weights)[hidden] + missed


def forecast(posterior: Posterior, theta: NDArray, hidden: NDArray, effort: float) -> Forecasts:
    """It leaves the preconditioner unfit for other solves."""
    at, rng = posterior.at(theta), np.random.default_rng(0)
    errors = []
    with hiding(posterior, hidden):
        posterior.precondition(theta, effort)
        for turn in range(SOLVES):
            streams = rng.integers(2**63, size=LANES, dtype=np.uint64)
            values, noise = posterior.covariance.simulate(at, streams)
            truth = values[hidden] - noise[hidden]
            del noise
            if turn == 0:
                values[:, 0] = posterior.value[:, 0]
                truth[:, 0] = posterior.observed[hidden]
            errors.append(truth - predict(posterior, theta, values, hidden))
    real, simulated = np.split(np.hstack(errors), [1], axis=1)
    noise_variance = (at.lane(0).unresolved + posterior.error)[hidden]
    return Forecasts(real[:, 0], np.square(simulated).mean(axis=1) + noise_variance)
