"""A cheap likeness of the variances' energy, along which their move travels.

About a reference theta, K is nearly linear in x: half the relative change of each variance, and the
change of each gamma. So z'Kz / 2 is linear in x. For the data's term, with w = K^-1 y, slopes
s_a = w'K_a w / 2 and H_ab = w'K_a K^-1 K_b w, giving each K_a rank one yields the Pade approximant

    y'K^-1 y / 2  ~  -s'x + x'H (I + diag(x / 2s) H)^-1 x / 2,   with no x / 2s for the gammas.

Unlike a normal, it follows the curved ridges along which layers trade variance.
"""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import VariancePrior

LEAPFROGS = 16
FARTHEST = 6.0
"""A path that moves any log sd by more has diverged."""


class Surrogate:
    """For one chain at a time. It sets how often a move is accepted, and never the posterior."""

    def __init__(
        self,
        prior: VariancePrior,
        theta: NDArray,
        slopes: NDArray,
        information: NDArray,
        common: NDArray,
    ) -> None:
        """`common` is 1 for each sd that the amplitude multiplies and 0 for the others; and then
        each gamma's weight in the mean log amplitude, which counts as a change of those sds."""
        self.prior, self.theta, self._slopes, self._h = prior, theta, slopes, 2 * information
        sds = self._sds = prior.sds
        self._rates = 1 / np.maximum(2 * slopes[:sds], self._h.diagonal()[:sds] / 2 + 1e-12)
        self._linear = np.eye(theta.size)
        self._linear[:sds, sds:] += np.outer(common[:sds], common[sds:])
        self._linear[sds:, sds:] -= common[sds:]
        self.root = np.linalg.cholesky(np.linalg.inv(self._h + prior.curvature(theta)))
        """Of the covariance of theta given z, which holds twice the data's information."""

    def gradient(self, theta: NDArray, auxiliary_slopes: NDArray) -> NDArray:
        """Of the energy, given the slopes of z'Kz / 2 at the reference."""
        sds, h, x = self._sds, self._h, self._linear @ (theta - self.theta)
        ratio = np.exp(2 * x[:sds])
        x[:sds] = (ratio - 1) / 2
        scaled = (self._rates * x[:sds])[:, None] * h[:sds]
        x[:sds] = np.linalg.solve(
            np.eye(sds) + scaled[:, :sds], x[:sds] - scaled[:, sds:] @ x[sds:]
        )
        slope = h @ x
        slope[:sds] -= self._rates * slope[:sds] ** 2 / 2
        slope += auxiliary_slopes - self._slopes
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
