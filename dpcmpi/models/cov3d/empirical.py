"""Kernel-smoothed variances and correlations: equations 10 and 16 of the paper."""

import numpy as np
from scipy.spatial.distance import cdist

from dpcmpi.models.cov3d.levels import Floats, Levels

MAX_CORRELATION = 0.99
MAX_NODES = 1000
_PROFILES_AT_ONCE = 512


class Smoother:
    """Means of products under the weights exp(-(chord / km)^2 - (pressure gap / dbar)^2).

    They are computed at pressures a fifth of the bandwidth apart, and interpolated.
    """

    def __init__(self, data: Levels, bandwidths: tuple[float, float]) -> None:
        self.km, self.dbar = bandwidths
        top, bottom = data.pressure.min(), data.pressure.max()
        count = int(np.clip(5 * (bottom - top) / self.dbar + 1, 2, MAX_NODES))
        self.nodes = np.linspace(top, bottom, count)
        self.positions = data.tops().km()
        first, second = data.values.T
        products = np.column_stack([np.ones(data.size), first**2, second**2, first * second])
        self.overall = products.mean(axis=0)
        self.sums = np.stack(
            [self._vertical(data.pressure[rows]) @ products[rows] for rows in data.profiles()]
        )

    def _vertical(self, pressure: Floats) -> Floats:
        return np.exp(-np.minimum(((self.nodes[:, None] - pressure) / self.dbar) ** 2, 200))

    def _moments(self, sums: Floats) -> Floats:
        """Two variances and a correlation; those of all the data, where none are near."""
        sums = sums + 1e-6 * self.overall
        weight, first, second, cross = np.moveaxis(sums, -1, 0)
        return np.stack([first / weight, second / weight, cross / np.sqrt(first * second)], axis=-1)

    def at(self, targets: Levels) -> Floats:
        """The two variances and the correlation at each level."""
        moments = np.empty((targets.size, 3))
        profiles, positions = targets.profiles(), targets.tops().km()
        for start in range(0, len(profiles), _PROFILES_AT_ONCE):
            batch = slice(start, start + _PROFILES_AT_ONCE)
            gaps = cdist(positions[batch], self.positions, "sqeuclidean") / self.km**2
            weights = np.exp(-np.minimum(gaps - gaps.min(axis=1, keepdims=True), 200))
            curves = self._moments(np.tensordot(weights, self.sums, 1))
            for rows, curve in zip(profiles[batch], curves, strict=True):
                for k in range(3):
                    moments[rows, k] = np.interp(targets.pressure[rows], self.nodes, curve[:, k])
        return moments

    def loadings(self, targets: Levels, bivariate: bool) -> Floats:
        """For each site, weights on two independent fields that give the smoothed moments.

        Unlike a smoothed correlation between distinct points, these make a valid covariance.
        """
        moments = self.at(targets)
        angle = np.arcsin(np.clip(moments[:, 2], -MAX_CORRELATION, MAX_CORRELATION)) / 2 * bivariate
        first = np.column_stack([np.cos(angle), np.sin(angle)])
        directions = np.stack([first, first[:, ::-1]], axis=1)
        return (np.sqrt(moments[:, :2, None]) * directions).reshape(-1, 2)


def smoothed_covariance(data: Levels, targets: Levels, bandwidths: tuple[float, float]) -> Floats:
    """Equation 16 between all the sites of `targets`."""
    km, dbar = bandwidths
    one, other = (np.column_stack([of.km() / km, of.pressure / dbar]) for of in (targets, data))
    gaps = cdist(one, other, "sqeuclidean")
    roots = np.exp(-np.minimum(gaps - gaps.min(axis=1, keepdims=True), 200) / 2)
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    factors = (roots[:, None, :] * data.values.T).reshape(-1, data.size)
    return factors @ factors.T
