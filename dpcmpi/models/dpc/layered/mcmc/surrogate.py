"""A cheap likeness of the variances' energy, along which their move travels.

About a reference theta, K is nearly linear in x: half the relative change of each variance, and the
change of each gamma. So z'Kz / 2 is linear in x. The data's term is the greatest y'w - w'Kw / 2,
and w is sought among the directions in which it first moves, by Galerkin's method:

    y'K^-1 y / 2  ~  -s'x + x'Hx / 2 + b'((G + sum_c x_c T_c)^-1 - G^-1) b / 2,    b = axes' H x,

where s are an `Expansion`'s slopes, H twice its information, and G and T its moments. Unlike a
normal, this follows the curved ridges along which layers trade variance.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import VariancePrior
from dpcmpi.models.dpc.layered.mcmc.information import Expansion

_RIDGE = 1e-4


class Surrogate:
    """For one chain at a time. It sets how often a move is accepted, and never the posterior."""

    def __init__(
        self, prior: VariancePrior, theta: NDArray, expansion: Expansion, levelling: NDArray
    ) -> None:
        """By `levelling`, a change of the mean log amplitude counts as one of the local sds."""
        self.prior, self.theta, self.slopes = prior, theta, expansion.slopes
        sds, self.hessian = prior.sds, 2 * expansion.information
        moments, self._to_axes = expansion.moments.astype(np.float64), np.linalg.inv(expansion.axes)
        self._to_b = expansion.axes[:sds, :sds].T @ self.hessian[:sds]
        self._g, self._t = moments[0] + _RIDGE * np.eye(sds), moments[1:]
        self._at_rest = np.linalg.inv(self._g)
        self.mixing = levelling

    def linear_change(self, theta: NDArray) -> NDArray:
        """x"""
        x = self.mixing @ (theta - self.theta)
        x[: self.prior.sds] = np.expm1(2 * x[: self.prior.sds]) / 2
        return x

    def along_axes(self, start: NDArray, end: NDArray) -> NDArray:
        """The change of x between two thetas, in the expansion's directions."""
        return self._to_axes @ (self.linear_change(end) - self.linear_change(start))

    def gradient(self, theta: NDArray, auxiliary_slopes: NDArray) -> NDArray:
        """Of the energy, given the slopes of z'Kz / 2 at the reference."""
        sds, x = self.prior.sds, self.linear_change(theta)
        b = self._to_b @ x
        best = np.linalg.solve(self._g + (x[:sds] @ self._t.reshape(sds, -1)).reshape(sds, sds), b)
        slope = auxiliary_slopes - self.slopes + self.hessian @ x
        slope += (best - self._at_rest @ b) @ self._to_b
        slope[:sds] -= self._t.reshape(sds, -1) @ np.outer(best, best).ravel() / 2
        slope[:sds] *= 1 + 2 * x[:sds]
        return slope @ self.mixing + self.prior.energy(theta)[1]
