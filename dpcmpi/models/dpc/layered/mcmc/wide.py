"""The move of the widest layers' sds, along the likelihood of their contrasts.

Such a layer has few coefficients and so a broad posterior, which the maps follow. Given the
auxiliary z it could cross only part of that in a sweep. But the contrasts' determinant is known.
So the sds make several moves on the contrasts alone, and z is stretched to suit where they end.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from dpcmpi.models.dpc.layered.definition import VariancePrior
from dpcmpi.models.dpc.layered.mcmc.contrasts import Contrasts

PATHS, STEPS = 2, 5
LONGEST_STEP = 0.8
FARTHEST = 12.0
"""From the reference, of any log sd."""


class _Place(NamedTuple):
    theta: NDArray[np.float64]
    energy: float
    gradient: NDArray[np.float64]
    weights: NDArray[np.float64]
    """G^-1 t"""


class WideMove:
    """For one chain at a time. See `contrasts` for G, t and a."""

    def __init__(self, contrasts: Contrasts, prior: VariancePrior, theta: NDArray) -> None:
        self._layers, self.held = contrasts.layers, contrasts.layers[: contrasts.wide]
        self._prior, self._theta, self._rest = prior, theta, contrasts.rest
        self._parts = contrasts.parts.reshape(len(contrasts.parts), contrasts.size**2)
        shares = np.linalg.inv(self._matrix(theta)) @ contrasts.parts[: self.held.size]
        information = 2 * np.einsum("aij,bji->ab", shares, shares)
        mass = information + prior.curvature(theta)[np.ix_(self.held, self.held)]
        self._root = np.linalg.cholesky(np.linalg.inv(mass))
        self.slopes = self.hidden_slopes(theta, np.zeros(contrasts.size))
        """Those of a'G a / 2 at the reference, on average."""

    def _growth(self, theta: NDArray) -> NDArray:
        return np.exp(2 * (theta - self._theta)[self._layers].clip(-FARTHEST, FARTHEST))

    def _matrix(self, theta: NDArray) -> NDArray:
        return self._rest + (self._growth(theta) @ self._parts).reshape(self._rest.shape)

    @staticmethod
    def _factorised(matrix: NDArray) -> tuple[NDArray, NDArray]:
        """Its lower Cholesky factor, and its inverse."""
        root = lapack.dpotrf(matrix.T, lower=True)[0]
        half = lapack.dpotri(root, lower=True)[0] if root.size else root
        return root, half + np.tril(half, -1).T

    def hidden_slopes(self, theta: NDArray, coordinates: NDArray) -> NDArray:
        """What stretching z adds to the energy's gradient: those of (log det G - a'G a) / 2."""
        inverse, slopes = self._factorised(self._matrix(theta))[1], np.zeros(theta.size)
        miss = inverse - np.outer(coordinates, coordinates)
        slopes[self._layers] = self._growth(theta) * (self._parts @ miss.ravel())
        return slopes

    def stretched(self, start: NDArray, end: NDArray, coordinates: NDArray) -> NDArray:
        """The change of a that keeps a'G a between two thetas, and then its log Jacobian."""
        before, after = (
            lapack.dpotrf(self._matrix(each).T, lower=True)[0] for each in (start, end)
        )
        white = coordinates @ before
        moved = lapack.dtrtrs(after, white, lower=True, trans=1)[0] if white.size else white
        return np.append(moved - coordinates, np.log(before.diagonal() / after.diagonal()).sum())

    def _at(self, theta: NDArray, values: NDArray, rest: NDArray) -> _Place:
        growth, parts = self._growth(theta)[: self.held.size], self._parts[: self.held.size]
        root, inverse = self._factorised(rest + (growth @ parts).reshape(rest.shape))
        weights, (energy, gradient) = inverse @ values, self._prior.energy(theta)
        slopes = growth * (parts @ (inverse - np.outer(weights, weights)).ravel())
        energy += weights @ values / 2 + np.log(root.diagonal()).sum()
        return _Place(theta, energy, (gradient[self.held] + slopes) @ self._root, weights)

    def random_numbers(self, rng: np.random.Generator) -> NDArray:
        """For `travel`, by path: a step's length, the slack in the energy, and the momentum."""
        lengths, slack = LONGEST_STEP * (1 - rng.random(PATHS) ** 2), rng.exponential(size=PATHS)
        return np.column_stack([lengths, slack, rng.standard_normal((PATHS, self.held.size))])

    def travel(self, theta: NDArray, values: NDArray, numbers: NDArray) -> NDArray:
        """Hamiltonian Monte Carlo on the contrasts' posterior, given the rest of theta.

        Returns the last theta, the change of G^-1 t, and that of the energy.
        """
        count = self.held.size
        rest = self._rest + (self._growth(theta)[count:] @ self._parts[count:]).reshape(
            self._rest.shape
        )
        first = here = self._at(theta, values, rest)
        for step, slack, *normal in numbers:
            end, momentum = here, np.array(normal)
            for _ in range(STEPS):
                momentum, moved = momentum - step / 2 * end.gradient, end.theta.copy()
                moved[self.held] += step * self._root @ momentum
                end = self._at(moved, values, rest)
                momentum -= step / 2 * end.gradient
            if (
                end.energy - here.energy + (momentum @ momentum - np.dot(normal, normal)) / 2
                < slack
            ):
                here = end
        return np.hstack([here.theta, here.weights - first.weights, here.energy - first.energy])
