"""The convolution kernel, sixteen points at a time.

Lengths are in knot spacings. The weight of a knot at offset d from a point is proportional to

    (1 - d' S d)^p     where d' S d < 1, and 0 elsewhere,

and a point's weights sum to one. Its *shape* (p, S_xx, S_yy, 2 S_xy) is the blend of the shapes of
its cell's four inner knots under the round kernel (p = 2, S = I). Blending the matrix S, not the
axes and the angle, keeps the ellipse within its bounds and makes the angle periodic.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.jit import inline, lanewise, loop
from dpcmpi.numerics.lanes import SINGLES, lane_numbers, larger, like, load, store, where
from dpcmpi.numerics.vector_math import exp2, log2

INNER = 4
_INNER = [(0, 0), (1, 0), (0, 1), (1, 1)]
_OUTER = [(x, y) for x in range(-1, 3) for y in range(-1, 3) if (x, y) not in _INNER]
CORNER_OFFSETS = np.array(_INNER + _OUTER, np.float32)

POWER_BOUNDS = (1.5, 5.0)
SHORTEST_AXIS = math.sqrt(0.5)  # the farthest that a point can be from its nearest knot

# 1 - d'Sd is held above this, so that the weights never all underflow. A knot outside the ellipse
# then has a weight of 1e-9 at most.
_FLOOR = 1e-6
_NEGLIGIBLE = 1e-8


class CellPoints(NamedTuple):
    """Positions grouped by cell. Each group is padded to a whole number of SIMD loads."""

    cell: NDArray[np.int32]
    corners: NDArray[np.int32]
    """The lattice's rows for those cells."""
    start: NDArray[np.int64]
    stop: NDArray[np.int64]
    x: NDArray[np.float32]
    y: NDArray[np.float32]
    fixed: NDArray[np.float32] = np.zeros((0, 0), np.float32)
    """(corner, point): the weights, if the kernels never change. They then override any shapes."""


@inline
def set_shape(shape: NDArray, power: float, first: float, second: float, angle: float) -> None:
    """From the two semi-axes, the first of which lies at `angle` anticlockwise from east."""
    mean, half = (first**-2 + second**-2) / 2, (first**-2 - second**-2) / 2
    shape[0] = power
    shape[1] = mean + half * math.cos(2 * angle)
    shape[2] = mean - half * math.cos(2 * angle)
    shape[3] = 2 * half * math.sin(2 * angle)


def round_shapes(knots: int, reach: int, power: float = 2.0) -> NDArray[np.float32]:
    """A round kernel of the largest radius, at every knot. With power 2 it is Bézier's."""
    return np.tile(np.array([power, reach**-2, reach**-2, 0], np.float32), (knots, 1))


@lanewise
def real_lanes(points: CellPoints, group: int, at: int) -> Any:
    """Which lanes of the load at `at` are points, not padding."""
    return lane_numbers(load(points.x, at)) < points.stop[group] - at


@lanewise
def blend(points: CellPoints, group: int, at: int, shapes: NDArray) -> Any:
    """The points' positions and shapes, for `four_kernels`."""
    x, y = load(points.x, at), load(points.y, at)
    total = power = xx = yy = xy = like(x, 0)
    for corner in range(INNER):
        dx, dy = x - (corner & 1), y - (corner >> 1)
        root = larger(1 - dx * dx - dy * dy, 0)
        weight, knot = root * root, points.corners[group, corner]
        total += weight
        power += weight * shapes[knot, 0]
        xx += weight * shapes[knot, 1]
        yy += weight * shapes[knot, 2]
        xy += weight * shapes[knot, 3]
    scale = 1 / total
    return x, y, power * scale, xx * scale, yy * scale, xy * scale


@lanewise
def _inside(blended: Any, corner: int) -> Any:
    """1 - d'Sd."""
    x, y, _, xx, yy, xy = blended
    dx, dy = x - CORNER_OFFSETS[corner, 0], y - CORNER_OFFSETS[corner, 1]
    return larger(1 - dx * (xx * dx + xy * dy) - yy * dy * dy, _FLOOR)


@lanewise
def four_kernels(blended: Any, first: int) -> tuple[Any, Any, Any, Any]:
    """The unnormalised weights of four corners, stage by stage so that their latencies overlap."""
    a, b = _inside(blended, first), _inside(blended, first + 1)
    c, d = _inside(blended, first + 2), _inside(blended, first + 3)
    a, b, c, d, power = log2(a), log2(b), log2(c), log2(d), blended[2]
    return exp2(power * a), exp2(power * b), exp2(power * c), exp2(power * d)


@lanewise
def average_of_knots(
    points: CellPoints, group: int, at: int, shapes: NDArray, values: NDArray
) -> Any:
    """The convolution of one value per knot."""
    if points.fixed.shape[0]:
        weighted = like(load(points.x, 0), 0)
        for corner in range(points.fixed.shape[0]):
            weighted += load(points.fixed, (corner, at)) * values[points.corners[group, corner]]
        return weighted
    blended = blend(points, group, at, shapes)
    total = weighted = like(blended[0], 0)
    for first in range(0, points.corners.shape[1], 4):
        for k, weight in enumerate(four_kernels(blended, first)):
            total += weight
            weighted += weight * values[points.corners[group, first + k]]
    return weighted / total


@lanewise
def average_of_corners(
    points: CellPoints, group: int, at: int, shapes: NDArray, values: NDArray
) -> Any:
    """The convolution of values that differ from point to point: (corner, point)."""
    if points.fixed.shape[0]:
        weighted = like(load(points.x, 0), 0)
        for corner in range(points.fixed.shape[0]):
            weighted += load(points.fixed, (corner, at)) * load(values, (corner, at))
        return weighted
    blended = blend(points, group, at, shapes)
    total = weighted = like(blended[0], 0)
    for first in range(0, points.corners.shape[1], 4):
        for k, weight in enumerate(four_kernels(blended, first)):
            total += weight
            weighted += weight * load(values, (first + k, at))
    return weighted / total


@lanewise
def store_weights(points: CellPoints, group: int, at: int, shapes: NDArray, out: NDArray) -> Any:
    """Put the normalised weights in `out`, (corner, point). Returns the convolution of what was."""
    blended = blend(points, group, at, shapes)
    total = weighted = like(blended[0], 0)
    for first in range(0, out.shape[0], 4):
        for k, weight in enumerate(four_kernels(blended, first)):
            total += weight
            weighted += weight * load(out, (first + k, at))
            store(out, (first + k, at), weight)
    scale = 1 / total
    for corner in range(out.shape[0]):
        weight = scale * load(out, (corner, at))
        store(out, (corner, at), where(weight > _NEGLIGIBLE, weight, 0))
    return scale * weighted


@loop
def _compute_weights(points: CellPoints, shapes: NDArray, weights: NDArray) -> None:
    """w_k = (1 - d_k' S d_k)^p over its sum across the corners k, at every point."""
    for group in range(points.cell.size):
        for at in range(points.start[group], points.stop[group], SINGLES):
            store_weights(points, group, at, shapes, weights)


def fill_weights(points: CellPoints, shapes: NDArray, weights: NDArray) -> None:
    """The normalised weights, as (corner, point)."""
    if points.fixed.shape[0]:
        weights[:] = points.fixed
    else:
        _compute_weights(points, shapes, weights)


@loop
def fill_average(points: CellPoints, shapes: NDArray, values: NDArray, out: NDArray) -> None:
    """The convolution of one value per knot, at every point."""
    for group in range(points.cell.size):
        for at in range(points.start[group], points.stop[group], SINGLES):
            store(out, at, average_of_knots(points, group, at, shapes, values))
