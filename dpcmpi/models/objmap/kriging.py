"""Gauss-Markov estimates, free (equations 4-7) or bound to reproduce polynomials (15-16, 37-38)."""

from collections import Counter

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dpcmpi.errors import InputError
from dpcmpi.models.objmap.covariance import PER_COMPONENT, Covariance
from dpcmpi.models.objmap.functions import Functions, exponents, inverse_root
from dpcmpi.models.objmap.neighbourhood import JITTERS, LEAST_PIVOT, krige, workspace
from dpcmpi.models.objmap.points import Data, Estimate, Floats
from dpcmpi.numerics.neighbours import blend, build_tree, nearest

# Remedies, counted by the points at which they were needed.
JITTERED = (
    "the covariance matrix was singular, so a trace of noise was added; positions repeat, or the "
    "covariance is too smooth for so little noise"
)
UNRESOLVED = "the positions could not fix every function, so some were left out; lower --degree"
SINGULAR = "the covariance matrix is singular even with added noise; give a larger --noise-variance"


def factorise(covariance: Covariance, data: Data) -> tuple[Floats, bool]:
    """Cholesky's factor of all the data's covariance, and whether it took jitter."""
    matrix = covariance.between(data.coordinates, data.coordinates)
    for jitter in JITTERS:
        np.fill_diagonal(
            matrix, covariance.variance * (1 + jitter) + covariance.noise + data.errors
        )
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if not failed and factor.diagonal().min() ** 2 > LEAST_PIVOT * covariance.variance:
            return factor, jitter > 0
    raise InputError(SINGULAR)


class Exact:
    """Kriging from all the data at once."""

    def __init__(self, data: Data, covariance: Covariance, functions: Functions | None) -> None:
        self.data, self.covariance, self.functions = data, covariance, functions
        self.factor, self.jittered = factorise(covariance, data)
        self.white = self._whiten(data.values)
        if functions is not None:
            columns = self._whiten(functions.of_space(data.coordinates[:, :3]))
            self.root = inverse_root(columns.T @ columns)
            self.orthonormal = columns @ self.root

    def _whiten(self, columns: Floats) -> Floats:
        return solve_triangular(self.factor, columns, lower=True, check_finite=False)

    def __call__(self, targets: Floats, remedies: Counter[str]) -> Estimate:
        covariance = self.covariance
        cross = self._whiten(covariance.between(targets, self.data.coordinates).T)
        mean, variance = (
            self.white @ cross,
            covariance.variance - np.einsum("ij,ij->j", cross, cross),
        )
        remedies[JITTERED] += self.jittered * len(targets)
        if self.functions is not None:
            missed = (
                self.functions.of_space(targets[:, :3]) @ self.root - cross.T @ self.orthonormal
            )
            mean += missed @ (self.white @ self.orthonormal)
            variance += np.square(missed).sum(axis=1)
            remedies[UNRESOLVED] += (self.root.shape[1] < self.root.shape[0]) * len(targets)
        return Estimate.of(mean, variance, covariance.noise, covariance.variance)


class Moving:
    """Kriging from each target's nearest observations, with the covariance of the windows there."""

    def __init__(
        self,
        data: Data,
        covariance: Covariance,
        neighbours: int,
        degree: int | None,
        windows: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.data, self.covariance, self.windows = data, covariance, windows
        self.neighbours = min(neighbours, data.values.size)
        self.powers = np.empty((0, 2), np.intp) if degree is None else exponents(degree, 2)
        self.varying = np.ptp(data.coordinates, axis=0) > 0
        self.varying[0] = True
        self.tree = build_tree(self._stretched(data.coordinates))

    def _stretched(self, coordinates: Floats) -> Floats:
        return self.covariance.stretched(coordinates)[:, self.varying]

    def values_at(self, km: Floats) -> Floats:
        """A covariance's values for each position: the windows' geometric mean."""
        if self.windows is None:
            return np.tile(self.covariance.values, (len(km), 1))
        centres, values = self.windows
        shares, near = blend(build_tree(centres), km, 4)
        return np.prod(values[near] ** shares[:, :, None], axis=1)

    def __call__(self, targets: Floats, remedies: Counter[str]) -> Estimate:
        _, near = nearest(self.tree, self._stretched(targets), self.neighbours)
        values, work = (
            self.values_at(targets[:, :3]),
            workspace(self.neighbours, len(self.powers) + 1),
        )
        found = krige(self.data, near, targets, self.covariance.shapes, values, self.powers, work)
        if not np.isfinite(found).all():
            raise InputError(SINGULAR)
        remedies[JITTERED] += int(np.count_nonzero(found[:, 2]))
        remedies[UNRESOLVED] += int(np.count_nonzero(found[:, 3]))
        prior = values[:, 1::PER_COMPONENT].sum(axis=1)
        return Estimate.of(found[:, 0], found[:, 1], values[:, 0], prior)
