"""How the data's term, y'K^-1 y / 2, curves about one theta. Every function is collective.

With w = K^-1 y and K_a the derivative in parameter a, w changes along x_a = K^-1 K_a w.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.algebra.tall import eights, transposed_product
from dpcmpi.models.dpc.layered.mcmc.posterior import Posterior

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


def _derivatives(posterior: Posterior, theta: NDArray, weights: NDArray, axes: NDArray) -> NDArray:
    """(row, direction): K_a w along each column of `axes`, with zeros to fill the last lanes."""
    covariance = posterior.covariance
    found = np.empty((len(weights), -(-theta.size // LANES) * LANES), np.float32)
    here = covariance.variances(in_every_lane(theta))
    each = covariance.derivatives(here, in_every_lane(weights), axes)
    for some, derivative in zip(eights(found), each, strict=True):
        found[:, some] = derivative
    return found


def _in_eights(matrix: NDArray) -> Iterable[NDArray[np.float64]]:
    return (np.ascontiguousarray(matrix[:, some], np.float64) for some in eights(matrix))


def _information(
    posterior: Posterior, axes: NDArray, derivatives: NDArray, changes: Iterable[NDArray]
) -> NDArray[np.float64]:
    columns = [transposed_product(posterior.strip, derivatives, each) for each in changes]
    matrix, back = np.hstack(columns)[: len(axes), : len(axes)] / 2, np.linalg.inv(axes)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return back.T @ (vectors * values.clip(0)) @ vectors.T @ back


def rough_information(posterior: Posterior, theta: NDArray, weights: NDArray) -> NDArray:
    """With the preconditioner for K^-1."""
    inverse, out = posterior.solver.preconditioner, new_vectors(len(weights))
    derivatives = _derivatives(posterior, theta, weights, axes := np.eye(theta.size))
    changes = (inverse.times(each, out) for each in _in_eights(derivatives))
    return _information(posterior, axes, derivatives, changes)


def sensitivities(posterior: Posterior, theta: NDArray, axes: NDArray) -> tuple[NDArray, NDArray]:
    """Give the posterior the x of each direction, from which solves then start.

    Returns w and each K_a w.
    """
    here, solver = posterior.covariance.variances(in_every_lane(theta)), posterior.solver
    weights = solver.solve(here, posterior.value, posterior.tolerance)[:, 0]
    derivatives = _derivatives(posterior, theta, weights, axes)
    posterior.changes = changes = np.empty_like(derivatives)
    for some, each in zip(eights(changes), _in_eights(derivatives), strict=True):
        changes[:, some] = solver.solve(here, each, _TOLERANCE)
    return weights, derivatives


def expand(posterior: Posterior, theta: NDArray, rough: NDArray) -> Expansion:
    """Each direction is one sd by the rough information, so a loose solve is as good in all."""
    covariance, sds = posterior.covariance, posterior.prior.sds
    here = covariance.variances(in_every_lane(theta))
    axes = np.linalg.inv(np.linalg.cholesky(rough + posterior.prior.curvature(theta))).T.copy()
    (weights, derivatives), changes = sensitivities(posterior, theta, axes), posterior.changes
    assert changes is not None
    information = _information(posterior, axes, derivatives, _in_eights(changes))
    del derivatives
    first, second = np.tril_indices(sds)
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
