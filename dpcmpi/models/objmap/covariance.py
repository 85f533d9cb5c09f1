"""Covariances of space and time: a sum of components, and white noise.

A component is variance * shape(h), with h = (east / L_east)^2 + (north / L_north)^2 + (lag / T)^2.
East and north are parts of the chord, so every shape is valid on the sphere.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dpcmpi.models.objmap.points import Floats, Indices
from dpcmpi.numerics.jit import inline, vectorised

EXPONENTIAL, GAUSSIAN, MATERN = range(3)
SHAPE_NAMES = ("exponential", "gaussian", "matern")
VARIANCE, EAST, NORTH, DAYS, PER_COMPONENT = range(5)

_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2, _ROOT3 = math.log(2), math.sqrt(3)


class Covariance(NamedTuple):
    """`values` holds the noise variance, then each component's variance and three ranges."""

    shapes: Indices
    values: Floats

    @property
    def noise(self) -> float:
        return float(self.values[0])

    @property
    def components(self) -> Floats:
        return self.values[1:].reshape(-1, PER_COMPONENT)

    @property
    def variance(self) -> float:
        return float(self.components[:, VARIANCE].sum())

    def at(self, km: Floats, days: Floats) -> Floats:
        """Without noise, at distances and lags of one shape. The ranges must be isotropic."""
        total = np.zeros(km.size)
        for shape, (variance, _, length, scale) in zip(self.shapes, self.components, strict=True):
            add_shape(shape, variance, np.ravel((km / length) ** 2 + (days / scale) ** 2), total)
        return total.reshape(km.shape)

    def between(self, one: Floats, other: Floats) -> Floats:
        """Without noise, for two sets of coordinates. The ranges must be isotropic."""
        total = np.zeros(len(one) * len(other))
        for shape, (variance, _, length, scale) in zip(self.shapes, self.components, strict=True):
            ranges = np.repeat([length, scale], [3, 2])
            h = cdist(one / ranges, other / ranges, "sqeuclidean")
            add_shape(shape, variance, h.ravel(), total)
        return total.reshape(len(one), len(other))

    def stretched(self, coordinates: Floats) -> Floats:
        """Coordinates in which the nearest points are, near enough, the most correlated."""
        weights = self.components[:, VARIANCE] + 1e-300
        _, east, north, days = np.average(1 / (self.components + 1e-100), 0, weights)
        return coordinates * np.repeat([np.sqrt(east * north), days], [3, 2])


@inline
def decay(x: float) -> float:
    """exp(-x) for x >= 0, to rounding, in a form that vectorises. It never underflows."""
    x = min(x, 200.0)
    rounded = _ROUNDER - x * (1 / _LN2)
    bits = np.float64(rounded).view(np.int64)
    rest, value = -x - np.int32(bits) * _LN2, 0.0
    for coefficient in _TAYLOR:
        value = value * rest + coefficient
    return value * np.int64((bits + 1023) << 52).view(np.float64)


@vectorised
def add_shape(shape: int, variance: float, h: Floats, total: Floats) -> None:
    """Add exp(-sqrt h), exp(-h), or the Matérn of smoothness 3/2, times a variance."""
    if shape == EXPONENTIAL:
        for k in range(h.size):
            total[k] += variance * decay(math.sqrt(h[k]))
    elif shape == GAUSSIAN:
        for k in range(h.size):
            total[k] += variance * decay(h[k])
    else:
        for k in range(h.size):
            r = _ROOT3 * math.sqrt(h[k])
            total[k] += variance * (1 + r) * decay(r)


@inline
def relative_slope(shape: int, h: float) -> float:
    """The derivative of -2 log shape(h)."""
    if shape == EXPONENTIAL:
        return 1 / math.sqrt(h + 1e-200)
    return 2.0 if shape == GAUSSIAN else 3 / (1 + _ROOT3 * math.sqrt(h))
