"""Hamiltonian paths along the surrogate, in a metric that changes with the variances.

A layer that the data can do without has a log sd that is tightly held where the layer matters, and
free below that. No constant mass suits both. So the kinetic energy is that of a point which moves
in x, with the data's information as its mass, and in theta, with the prior's (Girolami and
Calderhead, 2011). Steps are those of the trapezoidal discrete Lagrangian (Marsden and West, 2001),
which are reversible and keep volume.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from dpcmpi.models.dpc.layered.mcmc.surrogate import Surrogate

STEPS = 7
FARTHEST = 8.0
"""A path that moves any log sd by more has diverged."""
_NEWTON_STEPS, _NEWTON_TOLERANCE = 12, 1e-3
"""The error left is about the square of the last change."""


class Point(NamedTuple):
    """The geometry at one theta."""

    u: NDArray[np.float64]
    """Theta's change from the reference, with the mean log amplitude added to the local sds'."""
    x: NDArray[np.float64]
    stretch: NDArray[np.float64]
    """dx / du, which is diagonal."""


class Diverged(ArithmeticError):
    """The move is then rejected."""


class Paths:
    """For one chain at a time. Momenta are those of u, which leaves out the held sds."""

    def __init__(self, surrogate: Surrogate, held: NDArray) -> None:
        """The `held` log sds, of layers that are not local, count as the reference's."""
        self.surrogate, self._held, sds = surrogate, held, surrogate.prior.sds
        to_u = np.vstack([surrogate.mixing[:sds], np.eye(surrogate.theta.size)[sds:]])
        self._to_u, self._to_theta = (
            np.delete(to_u, held, 0),
            np.delete(np.linalg.inv(to_u), held, 1),
        )
        self._sds, self.size = sds - held.size, len(self._to_u)
        rest = surrogate.mixing @ self._to_theta
        self._data = rest.T @ surrogate.hessian @ rest
        self._prior = self._to_theta.T @ surrogate.prior.curvature(surrogate.theta) @ self._to_theta
        alone = 1 / np.linalg.inv(self._data + self._prior).diagonal() - self._prior.diagonal()
        self._share = (alone / (4 * np.delete(surrogate.slopes, held) + 1e-9))[: self._sds].clip(
            1e-3, 0.95
        )
        """Near 1 for a layer that stands clear of the rest, whose x is then its log sd."""

    def _point(self, u: NDArray) -> Point:
        if not np.abs(u).max() < 2 * FARTHEST:
            raise Diverged
        x, stretch, ratio = u.copy(), np.ones(u.size), np.exp(2 * u[: self._sds])
        growth = self._share * (ratio - 1)
        x[: self._sds] = np.log1p(growth) / (2 * self._share)
        stretch[: self._sds] = ratio / (1 + growth)
        return Point(u, x, stretch)

    def _at(self, theta: NDArray) -> Point:
        return self._point(self._to_u @ (theta - self.surrogate.theta))

    def _theta(self, at: Point) -> NDArray:
        return self.surrogate.theta + self._to_theta @ at.u

    def _root(self, at: Point) -> NDArray:
        """The lower Cholesky factor of the metric G = stretch H stretch + the prior's curvature."""
        metric = at.stretch[:, None] * self._data * at.stretch + self._prior
        root, failed = lapack.dpotrf(metric, lower=True)
        if failed:
            raise Diverged
        return root

    def _force(self, at: Point, auxiliary_slopes: NDArray) -> NDArray:
        """Minus the gradient of the surrogate and of log det G / 2."""
        half, sds = lapack.dtrtri(self._root(at), lower=True)[0], self._sds
        traces = (half[:, :sds].T @ half * self._data[:sds]) @ at.stretch
        force = -self.surrogate.gradient(self._theta(at), auxiliary_slopes) @ self._to_theta
        force[:sds] -= traces * 2 * at.stretch[:sds] * (1 - self._share * at.stretch[:sds])
        return force

    def _drift(self, at: Point, momentum: NDArray, step: float) -> tuple[Point, NDArray]:
        """Solve  stretch H (x' - x) + prior (u' - u) = step * momentum  by Newton's method."""
        pulled, end = at.stretch[:, None] * self._data, at
        for _ in range(_NEWTON_STEPS):
            miss = pulled @ (end.x - at.x) + self._prior @ (end.u - at.u) - step * momentum
            change = lapack.dgesv(pulled * end.stretch + self._prior, miss)[2]
            end = self._point(end.u - change)
            if np.abs(change).max() < _NEWTON_TOLERANCE:
                moved = end.stretch * (self._data @ (end.x - at.x)) + self._prior @ (end.u - at.u)
                return end, moved / step
        raise Diverged

    def _travel(
        self, at: Point, momentum: NDArray, duration: float, auxiliary_slopes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """A normal's period would be 2 pi."""
        step, start, force = duration / STEPS, at.u, self._force(at, auxiliary_slopes)
        for _ in range(STEPS):
            at, momentum = self._drift(at, momentum + step / 2 * force, step)
            force = self._force(at, auxiliary_slopes)
            momentum += step / 2 * force
        if not np.abs(at.u - start).max() < FARTHEST:
            raise Diverged
        return self._theta(at), momentum

    def pinned(self, theta: NDArray) -> NDArray:
        """With the held sds at the reference."""
        theta = theta.copy()
        theta[self._held] = self.surrogate.theta[self._held]
        return theta

    def along_axes(self, start: NDArray, end: NDArray) -> NDArray:
        """The change of x between two thetas, in the expansion's directions."""
        return self.surrogate.along_axes(self.pinned(start), self.pinned(end))

    def _kick(self, theta: NDArray, gradient: NDArray, slopes: NDArray, duration: float) -> NDArray:
        """For what the surrogate misses: it makes a path exact for a normal with a shifted mean."""
        missed = self.surrogate.gradient(self.pinned(theta), slopes) - gradient
        return math.tan(duration / 2) * missed @ self._to_theta

    def depart(
        self, theta: NDArray, normal: NDArray, gradient: NDArray, slopes: NDArray, duration: float
    ) -> NDArray:
        """The path's last theta and momentum, and its first kinetic energy: -inf if it diverged.

        `gradient` is the true energy's, and `slopes` are those of z'Kz / 2 at the reference.
        """
        try:
            root = self._root(at := self._at(theta))
            momentum = root @ normal + self._kick(theta, gradient, slopes, duration)
            kinetic = normal @ normal / 2 + np.log(root.diagonal()).sum()
            return np.hstack([*self._travel(at, momentum, duration, slopes), kinetic])
        except (Diverged, np.linalg.LinAlgError):
            return np.hstack([theta, 0 * normal, -np.inf])

    def arrive(
        self, theta: NDArray, momentum: NDArray, gradient: NDArray, slopes: NDArray, duration: float
    ) -> float:
        """The last kinetic energy, p'G^-1 p / 2 + log det G / 2."""
        root = self._root(self._at(theta))
        momentum = momentum + self._kick(theta, gradient, slopes, duration)
        normal = lapack.dtrtrs(root, momentum, lower=True)[0]
        return normal @ normal / 2 + np.log(root.diagonal()).sum()

    def scatter(self, normal: NDArray) -> NDArray:
        """A point about as far from the reference as a normal draw would be, but on the ridges."""
        surrogate, theta = self.surrogate, self.surrogate.theta
        at_rest = surrogate.slopes - surrogate.prior.energy(theta)[1]
        return self.depart(theta, normal, 0 * theta, at_rest, np.pi / 2)[: theta.size]
