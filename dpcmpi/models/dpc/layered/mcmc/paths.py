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

STEPS = 8
FARTHEST = 8.0
"""A path that moves any log sd by more has diverged."""
_NEWTON_STEPS, _NEWTON_TOLERANCE = 12, 1e-4


class Point(NamedTuple):
    """The geometry at one theta."""

    theta: NDArray[np.float64]
    x: NDArray[np.float64]
    stretch: NDArray[np.float64]
    """The Jacobian of x is diag(stretch) `Surrogate.mixing`."""


class Diverged(ArithmeticError):
    """The move is then rejected."""


class Paths:
    """For one chain at a time."""

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, self._mixing, self._data = surrogate, surrogate.mixing, surrogate.hessian
        self._prior, self._sds = surrogate.prior.curvature(surrogate.theta), surrogate.prior.sds
        alone = 1 / np.linalg.inv(self._data + self._prior).diagonal() - self._prior.diagonal()
        self._share = (alone / (4 * surrogate.slopes + 1e-9))[: self._sds].clip(1e-3, 0.95)
        """Near 1 for a layer that stands clear of the rest, whose x is then its log sd."""

    def _point(self, theta: NDArray) -> Point:
        x, stretch = self._mixing @ (theta - self.surrogate.theta), np.ones(theta.size)
        if not np.abs(x).max() < 2 * FARTHEST:
            raise Diverged
        growth = self._share * np.expm1(2 * x[: self._sds])
        stretch[: self._sds] = np.exp(2 * x[: self._sds]) / (1 + growth)
        x[: self._sds] = np.log1p(growth) / (2 * self._share)
        return Point(theta, x, stretch)

    def _pulled_back(self, at: Point) -> NDArray:
        """J'H"""
        return self._mixing.T @ (at.stretch[:, None] * self._data)

    def _root(self, at: Point) -> NDArray:
        """The lower Cholesky factor of the metric G = J'H J + the prior's curvature."""
        metric = self._pulled_back(at) * at.stretch @ self._mixing + self._prior
        root, failed = lapack.dpotrf(metric, lower=True)
        if failed:
            raise Diverged
        return root

    def _force(self, at: Point, auxiliary_slopes: NDArray) -> NDArray:
        """Minus the gradient of the surrogate and of log det G / 2."""
        half, sds = lapack.dtrtri(self._root(at), lower=True)[0] @ self._mixing.T, self._sds
        traces = (half[:, :sds] * (half * at.stretch @ self._data[:, :sds])).sum(axis=0)
        bends = 2 * at.stretch[:sds] * (1 - self._share * at.stretch[:sds])
        volume = traces * bends @ self._mixing[:sds]
        return -self.surrogate.gradient(at.theta, auxiliary_slopes) - volume

    def _drift(self, at: Point, momentum: NDArray, step: float) -> tuple[Point, NDArray]:
        """Solve  J'H (x' - x) + prior (theta' - theta) = step * momentum  by Newton's method."""
        pulled, end = self._pulled_back(at), at
        for _ in range(_NEWTON_STEPS):
            miss = pulled @ (end.x - at.x) + self._prior @ (end.theta - at.theta) - step * momentum
            change = lapack.dgesv(pulled * end.stretch @ self._mixing + self._prior, miss)[2]
            end = self._point(end.theta - change)
            if np.abs(change).max() < _NEWTON_TOLERANCE:
                moved = end.stretch * (self._data @ (end.x - at.x)) @ self._mixing
                return end, (moved + self._prior @ (end.theta - at.theta)) / step
        raise Diverged

    def _travel(
        self, at: Point, momentum: NDArray, duration: float, auxiliary_slopes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """A normal's period would be 2 pi."""
        step, start, force = duration / STEPS, at.theta, self._force(at, auxiliary_slopes)
        for _ in range(STEPS):
            at, momentum = self._drift(at, momentum + step / 2 * force, step)
            force = self._force(at, auxiliary_slopes)
            momentum += step / 2 * force
        if not np.abs(at.theta - start).max() < FARTHEST:
            raise Diverged
        return at.theta, momentum

    def _kick(self, theta: NDArray, gradient: NDArray, slopes: NDArray, duration: float) -> NDArray:
        """For what the surrogate misses: it makes a path exact for a normal with a shifted mean."""
        return math.tan(duration / 2) * (self.surrogate.gradient(theta, slopes) - gradient)

    def depart(
        self, theta: NDArray, normal: NDArray, gradient: NDArray, slopes: NDArray, duration: float
    ) -> NDArray:
        """The path's last theta and momentum, and its first kinetic energy: -inf if it diverged.

        `gradient` is the true energy's, and `slopes` are those of z'Kz / 2 at the reference.
        """
        try:
            root = self._root(at := self._point(theta))
            momentum = root @ normal + self._kick(theta, gradient, slopes, duration)
            kinetic = normal @ normal / 2 + np.log(root.diagonal()).sum()
            return np.hstack([*self._travel(at, momentum, duration, slopes), kinetic])
        except (Diverged, np.linalg.LinAlgError):
            return np.hstack([theta, 0 * theta, -np.inf])

    def arrive(
        self, theta: NDArray, momentum: NDArray, gradient: NDArray, slopes: NDArray, duration: float
    ) -> float:
        """The last kinetic energy, p'G^-1 p / 2 + log det G / 2."""
        root = self._root(self._point(theta))
        momentum = momentum + self._kick(theta, gradient, slopes, duration)
        normal = lapack.dtrtrs(root, momentum, lower=True)[0]
        return normal @ normal / 2 + np.log(root.diagonal()).sum()

    def scatter(self, normal: NDArray) -> NDArray:
        """A point about as far from the reference as a normal draw would be, but on the ridges."""
        surrogate, theta = self.surrogate, self.surrogate.theta
        at_rest = surrogate.slopes - surrogate.prior.energy(theta)[1]
        return self.depart(theta, normal, 0 * theta, at_rest, np.pi / 2)[: theta.size]
