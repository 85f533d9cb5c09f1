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

LEAPFROGS = 16
_RIDGE = 1e-4
FARTHEST = 6.0
"""A path that moves any log sd by more has diverged."""


class Surrogate:
    """For one chain at a time. It sets how often a move is accepted, and never the posterior."""

    def __init__(
        self, prior: VariancePrior, theta: NDArray, expansion: Expansion, common: NDArray
    ) -> None:
        """`common` is 1 for each sd that the amplitude multiplies and 0 for the others; and then
        each gamma's weight in the mean log amplitude, which counts as a change of those sds."""
        self.prior, self.theta, self._slopes = prior, theta, expansion.slopes
        sds, self._h = prior.sds, 2 * expansion.information
        moments, self._to_b = expansion.moments.astype(np.float64), expansion.axes.T @ self._h[:sds]
        self._g, self._t = moments[0] + _RIDGE * np.eye(sds), moments[1:]
        self._at_rest = np.linalg.inv(self._g)
        self._linear = np.eye(theta.size)
        self._linear[:sds, sds:] += np.outer(common[:sds], common[sds:])
        self._linear[sds:, sds:] -= common[sds:]
        self.root = np.linalg.cholesky(np.linalg.inv(self._h + prior.curvature(theta)))
        """Of the covariance of theta given z, which holds twice the data's information."""

    def gradient(self, theta: NDArray, auxiliary_slopes: NDArray) -> NDArray:
        """Of the energy, given the slopes of z'Kz / 2 at the reference."""
        sds, x = self.prior.sds, self._linear @ (theta - self.theta)
        ratio = np.exp(2 * x[:sds])
        x[:sds] = (ratio - 1) / 2
        b = self._to_b @ x
        best = np.linalg.solve(self._g + np.tensordot(x[:sds], self._t, 1), b)
        slope = auxiliary_slopes - self._slopes + self._h @ x
        slope += (best - self._at_rest @ b) @ self._to_b
        slope[:sds] -= self._t @ best @ best / 2
        slope[:sds] *= ratio
        return slope @ self._linear + self.prior.energy(theta)[1]

    def scatter(self, momentum: NDArray) -> NDArray:
        """A point about as far from the reference as a normal draw would be, but on the ridges."""
        at_rest = self._slopes - self.prior.energy(self.theta)[1]
        found = self.travel(self.theta, momentum, np.pi / 2, at_rest)[0]
        return found if np.abs(found - self.theta).max() < FARTHEST else self.theta

    def travel(
        self, theta: NDArray, momentum: NDArray, duration: float, auxiliary_slopes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Hamilton's equations by leapfrog. A normal's period would be 2 pi."""
        step = duration / LEAPFROGS
        for _ in range(LEAPFROGS):
            theta = theta + step / 2 * (self.root @ momentum)
            momentum = momentum - step * (self.gradient(theta, auxiliary_slopes) @ self.root)
            theta = theta + step / 2 * (self.root @ momentum)
        return theta, momentum
