"""The covariance of all seven families, and its gradient.

A site is one quantity at one point. Its position x is in four dimensions: three of space, divided
by the horizontal range (so that distances are chords), and pressure, divided by the vertical one.
The operator a d/dlat + b d/dlon + c(p) d/dp is a derivative along a direction v in that space. With
gap = x1 - x2, h = |gap|^2 and M_n = h^(n/2) K_n(sqrt h), two sites have the covariance

    link * [ M_nu v1.v2 - M_(nu-1) (v1.gap)(v2.gap) + M_plain s1.s2 ]

where the loadings s weigh the undifferentiated field, and the Matérn families have v = 0. `link` is
the correlation of the underlying fields if the quantities differ, times the share of variance that
profiles have in common if the profiles differ.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicHermiteSpline
from scipy.special import gamma, kv

from dpcmpi.numerics.jit import inline, vectorised

Floats = NDArray[np.float64]

# The columns of a table of features, which has a row for each site.
POSITION, DIRECTION, LOADING, NOISE, VARIABLE, PROFILE, FEATURES = 0, 4, 8, 10, 11, 12, 13

# Bessel functions are tabulated against h, in 64 cells an octave: a float's leading bits are its
# cell. Beyond the table, 45 ranges away, the covariance is below 1e-16 and is taken as zero.
_LOW_BITS = 46
_SMALLEST, _LARGEST = 2.0**-80, 2.0**11
_FIRST_CELL, _LAST_CELL = (int(c) for c in np.array([_SMALLEST, _LARGEST]).view(int) >> _LOW_BITS)


class Kernel(NamedTuple):
    """What all pairs of sites have in common."""

    table: Floats
    correlation: float
    shared: float


@functools.cache
def bessel_table(smoothness: float, plain_smoothness: float) -> Floats:
    """Cubics (cell, function, power) for M_nu, M_(nu-1) and M_plain, scaled to unit variance."""
    edges = (np.arange(_FIRST_CELL, _LAST_CELL + 1) << _LOW_BITS).view(np.float64)
    root = np.sqrt(edges)

    def cubics(order: float, unit: float) -> Floats:
        values, lower = (root**n * kv(n, root) for n in (order, order - 1))
        return CubicHermiteSpline(edges, values, -lower / 2).c.T / (2 ** (unit - 1) * gamma(unit))

    orders = (smoothness, smoothness), (smoothness - 1, smoothness), (plain_smoothness,) * 2
    return np.ascontiguousarray(np.stack([cubics(*each) for each in orders], axis=1))


@inline
def _locate(h: float) -> tuple[int, float]:
    """The cell that holds h, and how far into it h lies."""
    h = max(h, _SMALLEST)
    cell = np.float64(h).view(np.int64) >> _LOW_BITS
    return cell - _FIRST_CELL, h - np.int64(cell << _LOW_BITS).view(np.float64)  # type: ignore


@inline
def _value(table: Floats, cell: int, function: int, t: float) -> float:
    """The cell's cubic, a t^3 + b t^2 + c t + d."""
    upper = table[cell, function, 0] * t + table[cell, function, 1]
    return (upper * t + table[cell, function, 2]) * t + table[cell, function, 3]


@inline
def _slope(table: Floats, cell: int, function: int, t: float) -> float:
    """Its derivative, 3 a t^2 + 2 b t + c."""
    upper = 3 * table[cell, function, 0] * t + 2 * table[cell, function, 1]
    return upper * t + table[cell, function, 2]


@inline
def _four(features: Floats, row: int, at: int) -> tuple:
    """features[row, at : at + 4], as a tuple."""
    return features[row, at], features[row, at + 1], features[row, at + 2], features[row, at + 3]


@inline
def _minus(x: tuple, y: tuple) -> tuple:
    """x - y"""
    return x[0] - y[0], x[1] - y[1], x[2] - y[2], x[3] - y[3]


@inline
def _horizontal(x: tuple, y: tuple) -> float:
    """x . y over the three coordinates of position on the sphere."""
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@inline
def _dot(x: tuple, y: tuple) -> float:
    """x . y over those and the vertical."""
    return _horizontal(x, y) + x[3] * y[3]


@inline
def _links(kernel: Kernel, one: Floats, a: int, other: Floats, b: int) -> tuple[float, float]:
    """The correlations that come of two sites' variables and of their profiles: 1 where alike."""
    across = 1.0 if one[a, VARIABLE] == other[b, VARIABLE] else kernel.correlation
    return across, 1.0 if one[a, PROFILE] == other[b, PROFILE] else kernel.shared


@inline
def _loadings(one: Floats, a: int, other: Floats, b: int) -> float:
    """The dot product of two sites' two loadings."""
    return one[a, LOADING] * other[b, LOADING] + one[a, LOADING + 1] * other[b, LOADING + 1]


@vectorised
def fill(kernel: Kernel, one: Floats, other: Floats, upper: bool, out: Floats) -> None:
    """Covariances between two tables of sites, without noise; or just the upper triangle."""
    table = kernel.table
    for a in range(len(one)):
        position, direction = _four(one, a, POSITION), _four(one, a, DIRECTION)
        for b in range(a if upper else 0, len(other)):
            gap, second = _minus(position, _four(other, b, POSITION)), _four(other, b, DIRECTION)
            h = _dot(gap, gap)
            if not h < _LARGEST:
                out[a, b] = 0.0
                continue
            cell, t = _locate(h)
            across, between = _links(kernel, one, a, other, b)
            out[a, b] = (across * between) * (
                _value(table, cell, 0, t) * _dot(direction, second)
                - _value(table, cell, 1, t) * _dot(direction, gap) * _dot(second, gap)
                + _value(table, cell, 2, t) * _loadings(one, a, other, b)
            )


@vectorised
def contract(kernel: Kernel, sites: Floats, weights: Floats, by_feature: Floats) -> Floats:
    """The gradient of sum(weights * covariance) / 2, given the upper triangle of the weights.

    Adds the derivatives by directions, loadings and noise to `by_feature`. Returns those by the
    logarithms of the horizontal and vertical ranges, the correlation, and the shared variance.
    """
    table = kernel.table
    by_range = by_vertical = by_correlation = by_shared = 0.0
    for a in range(len(sites)):
        position, first = _four(sites, a, POSITION), _four(sites, a, DIRECTION)
        by_feature[a, NOISE] += weights[a, a] / 2
        for b in range(a, len(sites)):
            gap, second = _minus(position, _four(sites, b, POSITION)), _four(sites, b, DIRECTION)
            h = _dot(gap, gap)
            if not h < _LARGEST:
                continue
            cell, t = _locate(h)
            main, lower = _value(table, cell, 0, t), _value(table, cell, 1, t)
            plain = _value(table, cell, 2, t)
            aligned, loaded = _dot(first, second), _loadings(sites, a, sites, b)
            along1, along2 = _dot(first, gap), _dot(second, gap)
            across, between = _links(kernel, sites, a, sites, b)
            weight = weights[a, b] / 2 if a == b else weights[a, b]
            unlinked = weight * (main * aligned - lower * along1 * along2 + plain * loaded)
            if sites[a, VARIABLE] != sites[b, VARIABLE]:
                by_correlation += between * unlinked
            if sites[a, PROFILE] != sites[b, PROFILE]:
                by_shared += across * unlinked
            weight *= across * between
            main, lower, plain = weight * main, weight * lower, weight * plain
            by_h = weight * (
                _slope(table, cell, 0, t) * aligned
                - _slope(table, cell, 1, t) * along1 * along2
                + _slope(table, cell, 2, t) * loaded
            )
            level = _horizontal(first, gap) * along2 + _horizontal(second, gap) * along1
            upright = gap[3] * (first[3] * along2 + second[3] * along1)
            by_range += lower * level - 2 * by_h * _horizontal(gap, gap)
            by_vertical += lower * upright - 2 * by_h * gap[3] * gap[3]
            for k in range(4):
                by_feature[a, DIRECTION + k] += main * second[k] - lower * along2 * gap[k]
                by_feature[b, DIRECTION + k] += main * first[k] - lower * along1 * gap[k]
            for k in range(LOADING, LOADING + 2):
                by_feature[a, k] += plain * sites[b, k]
                by_feature[b, k] += plain * sites[a, k]
    return np.array([by_range, by_vertical, by_correlation, by_shared])


def between(kernel: Kernel, one: Floats, other: Floats) -> Floats:
    """The covariances of two tables of sites, without noise."""
    out = np.empty((len(one), len(other)))
    fill(kernel, one, other, False, out)
    return out


def within(kernel: Kernel, sites: Floats) -> Floats:
    """The covariance of observations, with noise, as the lower triangle that LAPACK takes."""
    out = np.zeros((len(sites), len(sites)))
    fill(kernel, sites, sites, True, out)
    out.flat[:: len(sites) + 1] += sites[:, NOISE]
    return out.T


def variances(sites: Floats) -> Floats:
    """The variance at each site, without noise."""
    return np.square(sites[:, DIRECTION:NOISE]).sum(axis=1)
