"""How the data's term, y'K^-1 y / 2, curves about one theta. Every function is collective.

With w = K^-1 y and K_a the derivative in parameter a, w changes along x_a = K^-1 K_a w. Products
with K_a come from finite differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.mcmc.posterior import Posterior

_NUDGE = 1e-3
_TOLERANCE = 1e-2


class Expansion(NamedTuple):
    """What `Surrogate` is made from."""

    slopes: NDArray[np.float64]
    """w'K_a w / 2"""
    information: NDArray[np.float64]
    """The average information x_a'K x_b / 2 (Gilmour, Thompson and Cullis, 1995)."""
    axes: NDArray[np.float64]
    """Columns: some directions among the log sds."""
    moments: NDArray[np.float32]
    """For the x of those directions: x_a'K x_b, and then x_a'K_c x_b for each log sd c."""


def _information(
    posterior: Posterior, theta: NDArray, weights: NDArray, axes: NDArray, solve: Callable
) -> NDArray[np.float64]:
    """From a solve for each eight columns of `axes`."""
    covariance = posterior.covariance
    here, weights = covariance.variances(in_every_lane(theta)), in_every_lane(weights)
    image, change = (new_vectors(len(weights)) for _ in range(2))
    covariance.times(here, weights, image)
    slope, columns = covariance.energy(here, weights)[1], []
    for first in range(0, theta.size, LANES):
        nudges = _NUDGE * axes @ np.eye(theta.size, LANES, -first)
        covariance.times(covariance.variances(theta[:, None] + nudges), weights, change)
        change -= image
        columns.append((covariance.energy(here, weights + solve(change))[1] - slope) / (2 * _NUDGE))
    matrix, back = axes.T @ np.hstack(columns)[:, : theta.size], np.linalg.inv(axes)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return back.T @ (vectors * values.clip(0)) @ vectors.T @ back


def rough_information(posterior: Posterior, theta: NDArray, weights: NDArray) -> NDArray:
    """With the preconditioner for K^-1."""
    inverse, out = posterior.solver.preconditioner, new_vectors(len(weights))
    return _information(
        posterior, theta, weights, np.eye(theta.size), lambda right: inverse.times(right, out)
    )


def expand(posterior: Posterior, theta: NDArray, weights: NDArray, rough: NDArray) -> Expansion:
    """Each direction is one sd by the rough information, so a loose solve is as good in all."""
    covariance, sds, changes = posterior.covariance, posterior.prior.sds, list[NDArray]()
    here = covariance.variances(in_every_lane(theta))
    axes = np.linalg.inv(np.linalg.cholesky(rough + posterior.prior.curvature(theta))).T

    def solve(right: NDArray) -> NDArray:
        solved = posterior.solver.solve(here, right, _TOLERANCE * _NUDGE**2)
        changes.extend(solved.T[: sds - len(changes)] / _NUDGE)
        return solved

    information, (first, second) = (
        _information(posterior, theta, weights, axes, solve),
        np.tril_indices(sds),
    )
    halves, sums = np.zeros((sds + 1, sds, sds)), new_vectors(len(weights))
    for start in range(0, first.size, LANES):
        a, b = (np.resize(each[start : start + LANES], LANES) for each in (first, second))
        for lane in range(LANES):
            sums[:, lane] = changes[a[lane]] + changes[b[lane]]
        energy, slopes = covariance.energy(here, sums)
        halves[:, a, b] = halves[:, b, a] = np.vstack([energy, slopes[:sds]])
    own = halves.diagonal(axis1=1, axis2=2) / 4
    return Expansion(
        covariance.energy(here, in_every_lane(weights))[1][:, 0],
        information,
        axes[:sds, :sds],
        (halves - own[:, :, None] - own[:, None, :]).astype(np.float32),
    )
