"""Small Gaussian systems, one for each target: kriging, and the terms of Vecchia's likelihood.

A system holds the target's neighbours and, last, the target. Matrices are packed lower triangles.
After Cholesky's factorisation the last row is the target's whitened covariance with its neighbours,
and what is left of its variance.
"""

import math
from typing import NamedTuple

import numpy as np

from dpcmpi.models.objmap.covariance import (
    DAYS,
    EAST,
    NORTH,
    PER_COMPONENT,
    VARIANCE,
    add_shape,
    relative_slope,
)
from dpcmpi.models.objmap.points import Data, Floats, Indices
from dpcmpi.numerics.jit import inline, jit, vectorised

JITTERS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3)
"""Shares of the variance added to a singular matrix's diagonal, in the order tried."""
LEAST_PIVOT = 1e-11
LEAST_INDEPENDENCE = 1e-3  # a function that others explain to within this is left out


class Work(NamedTuple):
    """Room for one system. `gaps` holds the squared east, north and time gaps of each pair."""

    offsets: Floats
    errors: Floats
    gaps: Floats
    h: Floats
    matrix: Floats
    vectors: Floats


def workspace(neighbours: int, vectors: int) -> Work:
    size = neighbours + 1
    pairs = size * (size + 1) // 2
    shapes = [(5, size), (size,), (3, pairs), (pairs,), (pairs,), (vectors, size)]
    return Work._make(np.zeros(shape) for shape in shapes)


@inline
def _row(index: int) -> int:
    """i (i + 1) / 2, where row i of a packed lower triangle starts."""
    return index * (index + 1) // 2


@vectorised
def _gather(data: Data, near: Indices, target: Floats, work: Work) -> int:
    """Place the neighbours east, north and up of the target, and measure each pair."""
    lon, lat = (
        math.atan2(target[1], target[0]),
        math.atan2(target[2], math.hypot(target[0], target[1])),
    )
    cos_lon, sin_lon, cos_lat, sin_lat = math.cos(lon), math.sin(lon), math.cos(lat), math.sin(lat)
    offsets, places, count = work.offsets, data.coordinates, 0
    for row in near:
        if row >= 0:
            x, y, z = (
                places[row, 0] - target[0],
                places[row, 1] - target[1],
                places[row, 2] - target[2],
            )
            outward = cos_lon * x + sin_lon * y
            offsets[0, count] = cos_lon * y - sin_lon * x
            offsets[1, count] = cos_lat * z - sin_lat * outward
            offsets[2, count] = sin_lat * z + cos_lat * outward
            offsets[3, count] = places[row, 3] - target[3]
            offsets[4, count] = places[row, 4] - target[4]
            work.errors[count], work.vectors[0, count] = data.errors[row], data.values[row]
            count += 1
    for axis in range(5):
        offsets[axis, count] = 0.0
    gaps = work.gaps
    for i in range(count + 1):
        at = np.uint64(_row(i))
        east, north, up, day, season = (
            offsets[0, i],
            offsets[1, i],
            offsets[2, i],
            offsets[3, i],
            offsets[4, i],
        )
        for j in range(np.uint64(i + 1)):
            gaps[0, at + j] = (offsets[0, j] - east) ** 2
            gaps[1, at + j] = (offsets[1, j] - north) ** 2 + (offsets[2, j] - up) ** 2
            gaps[2, at + j] = (offsets[3, j] - day) ** 2 + (offsets[4, j] - season) ** 2
    return count


@vectorised
def _add_component(shape: int, component: Floats, pairs: int, work: Work, total: Floats) -> None:
    """total += variance * shape(h), with h the sum over axes of (gap / range)^2."""
    east, north, days = component[EAST] ** -2, component[NORTH] ** -2, component[DAYS] ** -2
    gaps, h = work.gaps, work.h
    for k in range(pairs):
        h[k] = east * gaps[0, k] + north * gaps[1, k] + days * gaps[2, k]
    add_shape(shape, component[VARIANCE], h[:pairs], total)


@inline
def _dot(one: Floats, first: int, other: Floats, second: int, count: int) -> float:
    """one[first : first + count] . other[second : second + count]"""
    total = 0.0
    for k in range(np.uint64(count)):
        total += one[np.uint64(first) + k] * other[np.uint64(second) + k]
    return total


@vectorised
def _factorise(shapes: Indices, values: Floats, count: int, jitter: float, work: Work) -> bool:
    """Cholesky's factor, with noise on the neighbours. The last pivot is left squared."""
    matrix, pairs = work.matrix, _row(count + 1)
    matrix[:pairs] = 0.0
    for k in range(shapes.size):
        _add_component(shapes[k], values[1 + PER_COMPONENT * k :], pairs, work, matrix)
    variance = matrix[0]
    for j in range(count):
        at = _row(j)
        pivot = matrix[at + j] + values[0] + work.errors[j] + jitter * variance
        for k in range(at, at + j):
            pivot -= matrix[np.uint64(k)] ** 2
        if not pivot > LEAST_PIVOT * variance:
            return False
        matrix[at + j] = math.sqrt(pivot)
        inverse = 1 / matrix[at + j]
        for i in range(j + 1, count + 1):
            row, total = np.uint64(_row(i)), 0.0
            for k in range(np.uint64(j)):
                total += matrix[row + k] * matrix[np.uint64(at) + k]
            matrix[row + np.uint64(j)] = (matrix[row + np.uint64(j)] - total) * inverse
    matrix[pairs - 1] -= _dot(matrix, _row(count), matrix, _row(count), count)
    return True


@jit
def _factorise_somehow(shapes: Indices, values: Floats, count: int, work: Work) -> float:
    """The jitter that it took, or NaN if none would do."""
    for jitter in JITTERS:
        if _factorise(shapes, values, count, jitter, work):
            return jitter
    return math.nan


@jit
def _whiten(matrix: Floats, vector: Floats, count: int) -> None:
    """vector <- R^-1 vector, for the packed lower Cholesky factor R."""
    for i in range(count):
        vector[i] = (vector[i] - _dot(matrix, _row(i), vector, 0, i)) / matrix[_row(i) + i]


@jit
def _solve_back(matrix: Floats, vector: Floats, count: int) -> None:
    """vector <- R'^-1 vector"""
    for i in range(count - 1, -1, -1):
        vector[i] /= matrix[_row(i) + i]
        for j in range(i):
            vector[j] -= matrix[_row(i) + j] * vector[i]


@jit
def _constrain(powers: Indices, count: int, work: Work, out: Floats) -> None:
    """Add what reproducing some monomials does to the mean and variance (equations 37 and 38).

    The whitened monomials are made orthonormal, and their values at the target follow suit.
    """
    vectors, kept = work.vectors, 1
    for power in range(len(powers)):
        new = vectors[kept]
        for j in range(count + 1):
            new[j] = work.offsets[0, j] ** powers[power, 0] * work.offsets[1, j] ** powers[power, 1]
        _whiten(work.matrix, new, count)
        before = _dot(new, 0, new, 0, count)
        for k in range(1, kept):
            along = _dot(vectors[k], 0, new, 0, count)
            for j in range(count + 1):
                new[j] -= along * vectors[k, j]
        after = _dot(new, 0, new, 0, count)
        if not after > LEAST_INDEPENDENCE**2 * before:
            out[3] = 1.0
            continue
        for j in range(count + 1):
            new[j] /= math.sqrt(after)
        missed = new[count] - _dot(work.matrix, _row(count), new, 0, count)
        out[0] += missed * _dot(vectors[0], 0, new, 0, count)
        out[1] += missed * missed
        kept += 1


@jit
def krige(
    data: Data,
    near: Indices,
    targets: Floats,
    shapes: Indices,
    values: Floats,
    powers: Indices,
    work: Work,
) -> Floats:
    """For each target: mean, variance, jitter, and whether a monomial had to be left out.

    `values` has a covariance for each target. The monomials are of km east and north of it.
    """
    out = np.zeros((len(targets), 4))
    for index in range(len(targets)):
        count = _gather(data, near[index], targets[index], work)
        out[index, 2] = _factorise_somehow(shapes, values[index], count, work)
        _whiten(work.matrix, work.vectors[0], count)
        out[index, 0] = _dot(work.matrix, _row(count), work.vectors[0], 0, count)
        out[index, 1] = work.matrix[_row(count) + count]
        _constrain(powers, count, work, out[index])
    return out


@jit
def _condition(
    data: Data, row: int, near: Indices, shapes: Indices, values: Floats, work: Work
) -> tuple[int, float]:
    """Put an observation's row of the inverse Cholesky factor in the second vector.

    Returns the number of neighbours and its conditional standard deviation.
    """
    count = _gather(data, near, data.coordinates[row], work)
    jitter = _factorise_somehow(shapes, values, count, work)
    left = work.matrix[_row(count) + count] + values[0] + data.errors[row] + jitter * values[1]
    sd, gain = math.sqrt(max(left, LEAST_PIVOT * values[1])), work.vectors[1]
    for j in range(count):
        gain[j] = -work.matrix[_row(count) + j] / sd
    _solve_back(work.matrix, gain, count)
    gain[count], work.vectors[0, count] = 1 / sd, data.values[row]
    return count, sd


@jit
def decorrelate(
    data: Data, rows: Indices, near: Indices, shapes: Indices, values: Floats, work: Work
) -> Floats:
    """Weights on each row's neighbours and, in the last column, itself, that make it white."""
    weights = np.zeros((rows.size, near.shape[1] + 1))
    for index in range(rows.size):
        count, _ = _condition(data, rows[index], near[index], shapes, values, work)
        for j in range(count):
            weights[index, j] = work.vectors[1, j]
        weights[index, -1] = work.vectors[1, count]
    return weights


@vectorised
def _score(
    shape: int, component: Floats, pairs: int, weights: Floats, work: Work, out: Floats
) -> None:
    """Derivatives by the logarithms of one component's parameters."""
    covariances, gaps = work.matrix, work.gaps
    covariances[:pairs] = 0.0
    _add_component(shape, component, pairs, work, covariances)
    variance = east = north = days = 0.0
    for k in range(pairs):
        term = weights[k] * covariances[k]
        slope = term * relative_slope(shape, work.h[k])
        variance += term
        east += slope * gaps[0, k]
        north += slope * gaps[1, k]
        days += slope * gaps[2, k]
    out[VARIANCE], out[EAST] = variance, east / component[EAST] ** 2
    out[NORTH], out[DAYS] = north / component[NORTH] ** 2, days / component[DAYS] ** 2


@jit
def conditional_densities(
    data: Data, rows: Indices, near: Indices, shapes: Indices, values: Floats, work: Work
) -> Floats:
    """For each row: its log-density given its neighbours, then its slopes by log(values)."""
    out, weights = np.zeros((rows.size, 1 + values.size)), np.empty(work.h.size)
    other, gain = work.vectors[0], work.vectors[1]
    for index in range(rows.size):
        count, sd = _condition(data, rows[index], near[index], shapes, values, work)
        error = _dot(gain, 0, other, 0, count + 1)
        out[index, 0] = -math.log(sd) - (error * error + math.log(2 * math.pi)) / 2
        # The slope by the covariance matrix is gain * other', with `other` as follows.
        _whiten(work.matrix, other, count)
        _solve_back(work.matrix, other, count)
        other[count] = 0.0
        for i in range(count + 1):
            other[i] = error * other[i] + (error * error - 1) / 2 * gain[i]
            for j in range(i):
                weights[_row(i) + j] = gain[i] * other[j] + gain[j] * other[i]
            weights[_row(i) + i] = gain[i] * other[i]
            out[index, 1] += values[0] * gain[i] * other[i]
        for k in range(shapes.size):
            at = 1 + PER_COMPONENT * k
            _score(shapes[k], values[at:], _row(count + 1), weights, work, out[index, 1 + at :])
    return out
