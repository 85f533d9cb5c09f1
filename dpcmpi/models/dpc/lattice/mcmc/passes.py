"""The passes over a strip's observations: float32 lanes, float64 totals, one result per cell.

A cell belongs to one rank and is always summed in the same order, so its results are the same on
any number of ranks. No pass depends on anything left over from an earlier sweep.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.data.strip import Rows
from dpcmpi.models.dpc.lattice.geometry.kernels import (
    INNER,
    CellPoints,
    average_of_corners,
    average_of_knots,
    real_lanes,
    store_weights,
)
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import (
    SINGLES,
    convert,
    lane_numbers,
    lane_sum,
    like,
    load,
    sqrt,
    store,
    where,
)
from dpcmpi.numerics.random import bits_at, branch, uniform_lanes
from dpcmpi.numerics.vector_math import LN2, exp2, log2


class Noise(NamedTuple):
    """What the variance of an observation depends on."""

    shapes: NDArray[np.float32]
    knot_variance: NDArray[np.float32]
    outlier_probability: float
    outlier_variance: float


@loop
def spread_field(points: CellPoints, rows: Rows, field: NDArray) -> None:
    """Copy the knots' values, (knot, month), to the rows that they reach."""
    for group in range(points.cell.size):
        span = slice(points.start[group], points.stop[group])
        months = rows.month[span]
        for corner in range(points.corners.shape[1]):
            series, out = field[points.corners[group, corner]], rows.by_corner[corner, span]
            for row in range(months.size):
                out[row] = series[np.uint32(months[row])]


@loop
def fill_residuals(points: CellPoints, rows: Rows, shapes: NDArray) -> None:
    """residual = target - the sum over corners of weight * field"""
    for group in range(points.cell.size):
        for at in range(points.start[group], points.stop[group], SINGLES):
            fitted = average_of_corners(points, group, at, shapes, rows.by_corner)
            store(rows.residual, at, load(rows.target, at) - fitted)


@loop
def fill_residuals_then_weights(points: CellPoints, rows: Rows, shapes: NDArray) -> None:
    """`fill_residuals`, leaving the weights in `by_corner` for the price of one evaluation."""
    for group in range(points.cell.size):
        for at in range(points.start[group], points.stop[group], SINGLES):
            fitted = store_weights(points, group, at, shapes, rows.by_corner)
            store(rows.residual, at, load(rows.target, at) - fitted)


@loop
def score_residuals(points: CellPoints, rows: Rows, out: NDArray) -> None:
    """`score_mean` of every cell, at the kernels that gave the present residuals."""
    for group in range(points.cell.size):
        total = convert(like(load(points.x, 0), 0), np.float64)
        for at in range(points.start[group], points.stop[group], SINGLES):
            residual = load(rows.residual, at)
            total += convert(load(rows.precision, at) * residual * residual, np.float64)
        out[points.cell[group]] = -0.5 * lane_sum(total)


@loop
def score_mean(
    points: CellPoints, rows: Rows, shapes: NDArray, wanted: NDArray, out: NDArray
) -> None:
    """-sum(precision * residual^2) / 2 in the wanted cells, under these kernels of the mean."""
    for group in range(points.cell.size):
        if wanted[points.cell[group]]:
            total = convert(like(load(points.x, 0), 0), np.float64)
            for at in range(points.start[group], points.stop[group], SINGLES):
                fitted = average_of_corners(points, group, at, shapes, rows.by_corner)
                residual = load(rows.target, at) - fitted
                total += convert(load(rows.precision, at) * residual * residual, np.float64)
            out[points.cell[group]] = -0.5 * lane_sum(total)


@lanewise
def _variance(points: CellPoints, rows: Rows, noise: Noise, group: int, at: int) -> Any:
    """Of an ordinary observation about the smooth field."""
    unresolved = average_of_knots(points, group, at, noise.shapes, noise.knot_variance)
    return unresolved + load(rows.error_variance, at)


@lanewise
def _mixture(square: Any, variance: Any, noise: Noise) -> tuple[Any, Any, Any]:
    """The outlier's precision, and both components' densities over the outlier's exponential."""
    narrow, wide = 1 / variance, 1 / (variance + noise.outlier_variance)
    ordinary = sqrt(narrow) * exp2(0.5 / LN2 * square * (wide - narrow))
    return wide, (1 - noise.outlier_probability) * ordinary, noise.outlier_probability * sqrt(wide)


@loop
def score_noise(
    points: CellPoints, rows: Rows, noise: Noise, wanted: NDArray, out: NDArray
) -> None:
    """The log-likelihood of the wanted cells' residuals r, summed over which rows are outliers:

    the sum of log((1 - p) N(r; 0, variance) + p N(r; 0, variance + outlier variance)).
    """
    for group in range(points.cell.size):
        if wanted[points.cell[group]]:
            total = convert(like(load(points.x, 0), 0), np.float64)
            for at in range(points.start[group], points.stop[group], SINGLES):
                variance = _variance(points, rows, noise, group, at)
                square = load(rows.residual, at) * load(rows.residual, at)
                if noise.outlier_probability > 0:
                    wide, ordinary, outlying = _mixture(square, variance, noise)
                    deviance = square * wide - 2 * LN2 * log2(ordinary + outlying)
                else:
                    deviance = square / variance + LN2 * log2(variance)
                total += convert(where(real_lanes(points, group, at), deviance, 0), np.float64)
            out[points.cell[group]] = -0.5 * lane_sum(total)


@loop
def draw_precisions(points: CellPoints, rows: Rows, noise: Noise, key: Any) -> None:
    """Draw which rows are outliers, by the two terms of `score_noise`, and set every row's
    precision: 1 / variance, or for an outlier 1 / (variance + outlier variance)."""
    for group in range(points.cell.size):
        stream = branch(key, points.cell[group])
        for at in range(points.start[group], points.stop[group], SINGLES):
            variance = _variance(points, rows, noise, group, at)
            precision = 1 / variance
            if noise.outlier_probability > 0:
                residual = load(rows.residual, at)
                wide, ordinary, outlying = _mixture(residual * residual, variance, noise)
                position = convert(lane_numbers(residual), np.uint64) + (at - points.start[group])
                chance = uniform_lanes(bits_at(stream, position))
                precision = where(chance * (ordinary + outlying) < outlying, wide, precision)
            store(rows.precision, at, where(real_lanes(points, group, at), precision, 0))


@lanewise
def _add_products(rows: Rows, at: int, precision: Any, corners: int, slots: NDArray) -> None:
    """Add one load's sums of precision * w_i * residual and of precision * w_i * w_k."""
    slot, residual = 0, load(rows.residual, at)
    for i in range(corners):
        weighted = precision * load(rows.by_corner, (i, at))
        slots[slot] += lane_sum(weighted * residual)
        for k in range(i + 1):
            slots[slot + 1 + k] += lane_sum(weighted * load(rows.by_corner, (k, at)))
        slot += i + 2


@loop
def reduce_cells(
    points: CellPoints, rows: Rows, next_row: NDArray, first: int, sums: NDArray
) -> None:
    """Each cell's normal equations by month, from the weights w in `by_corner`.

    `sums` is (cell, slot, month from `first`). For each corner i in turn the slots hold the sum of
    precision * w_i * residual, and then those of precision * w_i * w_k for k <= i. Each group's
    `next_row` is its first in these months, and moves past them.
    """
    for group in range(points.cell.size):
        out = sums[points.cell[group]]
        out[:] = 0
        row, stop, end = next_row[group], points.stop[group], first + sums.shape[2]
        last_load = stop - 1 - (stop - 1 - row) % SINGLES
        while row < stop and rows.month[row] < end:  # as many rows of one month as a load holds
            at, month = min(row, last_load), rows.month[row]
            months = convert(load(rows.month, at), np.float32)
            taken = where(real_lanes(points, group, at), like(months, 1), 0)
            taken = where(months > month, 0, where(lane_numbers(months) < row - at, 0, taken))
            row += int(lane_sum(taken))
            precision, corners = taken * load(rows.precision, at), rows.by_corner.shape[0]
            if corners == INNER:  # a constant, so that the loops unroll
                _add_products(rows, at, precision, INNER, out[:, month - first])
            else:
                _add_products(rows, at, precision, corners, out[:, month - first])
        next_row[group] = row


def slot_tables(corners: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where `reduce_cells` puts each corner's residual sum, and each pair's weight sum."""
    corner = np.arange(corners)
    first = corner * (corner + 3) // 2
    return first, first[np.maximum.outer(corner, corner)] + 1 + np.minimum.outer(corner, corner)
