"""How the data's term, y'K^-1 y / 2, curves about one theta. Every function is collective.

With w = K^-1 y and K_a the derivative in parameter a, w changes along x_a = K^-1 K_a w. Products
with K_a come from finite differences.
"""

from collections.abc import Callable, Iterable, Iterator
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
    """Columns: directions in theta. The first few are among the log sds alone."""
    moments: NDArray[np.float32]
    """For the x of those few: x_a'K x_b, and then x_a'K_c x_b for each log sd c."""


def _changes(
    posterior: Posterior, theta: NDArray, weights: NDArray, axes: NDArray, solve: Callable
) -> Iterator[NDArray]:
    """The x of eight columns of `axes` at a time."""
    covariance, weights = posterior.covariance, in_every_lane(weights)
    image, change = (new_vectors(len(weights)) for _ in range(2))
    covariance.times(covariance.variances(in_every_lane(theta)), weights, image)
    for first in range(0, theta.size, LANES):
        nudges = _NUDGE * axes @ np.eye(theta.size, LANES, -first)
        covariance.times(covariance.variances(theta[:, None] + nudges), weights, change)
        change -= image
        change /= _NUDGE
        yield solve(change)


def _information(
    posterior: Posterior, theta: NDArray, weights: NDArray, axes: NDArray, changes: Iterable
) -> NDArray[np.float64]:
    covariance, weights = posterior.covariance, in_every_lane(weights)
    here = covariance.variances(in_every_lane(theta))
    slope = covariance.energy(here, weights).slopes
    columns = [covariance.energy(here, weights + _NUDGE * each).slopes - slope for each in changes]
    matrix, back = axes.T @ np.hstack(columns)[:, : theta.size] / (2 * _NUDGE), np.linalg.inv(axes)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return back.T @ (vectors * values.clip(0)) @ vectors.T @ back


def rough_information(posterior: Posterior, theta: NDArray, weights: NDArray) -> NDArray:
    """With the preconditioner for K^-1."""
    inverse, out, axes = (
        posterior.solver.preconditioner,
        new_vectors(len(weights)),
        np.eye(theta.size),
    )
    changes = _changes(posterior, theta, weights, axes, lambda right: inverse.times(right, out))
    return _information(posterior, theta, weights, axes, changes)


def sensitivities(posterior: Posterior, theta: NDArray, axes: NDArray) -> NDArray[np.float64]:
    """Give the posterior the x of each direction, from which solves then start; and return w."""
    here, solver = posterior.covariance.variances(in_every_lane(theta)), posterior.solver
    weights = solver.solve(here, posterior.value, posterior.tolerance)[:, 0]
    found = _changes(posterior, theta, weights, axes, lambda b: solver.solve(here, b, _TOLERANCE))
    posterior.changes = np.hstack([each.astype(np.float32) for each in found])
    return weights


def expand(posterior: Posterior, theta: NDArray, rough: NDArray) -> Expansion:
    """Each direction is one sd by the rough information, so a loose solve is as good in all."""
    covariance, sds = posterior.covariance, posterior.prior.sds
    here = covariance.variances(in_every_lane(theta))
    axes = np.linalg.inv(np.linalg.cholesky(rough + posterior.prior.curvature(theta))).T.copy()
    weights, changes = sensitivities(posterior, theta, axes), posterior.changes
    assert changes is not None
    eights = (each.astype(np.float64) for each in np.hsplit(changes, changes.shape[1] // LANES))
    information, (first, second) = (
        _information(posterior, theta, weights, axes, eights),
        np.tril_indices(sds),
    )
    halves, sums = np.zeros((sds + 1, sds, sds)), new_vectors(len(weights))
    for start in range(0, first.size, LANES):
        a, b = (np.resize(each[start : start + LANES], LANES) for each in (first, second))
        np.add(changes[:, a], changes[:, b], out=sums, dtype=np.float64)
        energy, slopes = covariance.energy(here, sums)
        halves[:, a, b] = halves[:, b, a] = np.vstack([energy, slopes[:sds]])
    own = halves.diagonal(axis1=1, axis2=2) / 4
    return Expansion(
        covariance.energy(here, in_every_lane(weights)).slopes[:, 0],
        information,
        axes,
        (halves - own[:, :, None] - own[:, None, :]).astype(np.float32),
    )
