"""The mean and spread of a water column's values by depth, from which the layers depart."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.geometry.splines import along

MEAN_SPLINES, SPREAD_SPLINES = 14, 8
_STIFFNESS = 3.0
"""In rows: how firmly the curves go on straight where there are none."""


def _smooth(position: NDArray, values: NDArray, span: int) -> NDArray[np.float64]:
    """The coefficients of a least-squares spline, with a penalty on their bends."""
    design, bend = along(position, span), np.diff(np.eye(span), 2, axis=0)
    normal = np.einsum("ri,rj->ij", design, design) + _STIFFNESS * bend.T @ bend
    return np.linalg.solve(normal + 1e-9 * np.eye(span), np.einsum("ri,r->i", design, values))


def _curve(coefficients: NDArray, position: NDArray) -> NDArray[np.float64]:
    return np.einsum("ri,i->r", along(position, coefficients.size), coefficients)


class Profile(NamedTuple):
    """Coefficients of splines along the depth axis."""

    mean: NDArray[np.float64]
    spread: NDArray[np.float64]
    """The mean distance from the mean, over its average. Never under a hundredth."""

    @classmethod
    def of(cls, position: NDArray, values: NDArray) -> Self:
        mean = _smooth(position, values - values.mean(), MEAN_SPLINES) + values.mean()
        distance = np.abs(values - _curve(mean, position))
        distance /= distance.mean() or 1
        counts = along(position, SPREAD_SPLINES)
        spread = (np.einsum("ri,r->i", counts, distance) + 1) / (counts.sum(axis=0) + 1)
        return cls(mean, spread.clip(0.01))

    def at(self, position: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return _curve(self.mean, position), np.exp(_curve(np.log(self.spread), position))
