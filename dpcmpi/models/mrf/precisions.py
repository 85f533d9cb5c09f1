"""Exact draws of the edges' precisions.

An edge whose ends differ by d, and whose like neighbours have precisions b, has the density

    exp(-(d^2 / 2 + floor) x - nu sum |x - b|),  x > 0,

which is exponential between consecutive b. Its heights at the b are found as logarithms, scaled
so that the highest is 1, and exponentiated by NumPy, whose exp is vectorised. A missing neighbour
counts as b = 0, and the nu x that this adds to the exponent is taken off again.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.mrf.graph import Graph
from dpcmpi.numerics.jit import inline, jit

PIECES = 7
_BATCH = 2048  # edges whose working arrays stay in the cache
_LOWEST_LOG = -300.0
_FLAT = 1e-6
_SORTING_NETWORK = (
    (1, 6), (2, 4), (3, 5), (2, 3), (4, 5), (1, 4), (3, 6), (1, 2), (3, 4), (5, 6), (2, 3), (4, 5),
)  # fmt: skip


class EdgePrior(NamedTuple):
    """For each edge: nu, the rate of its own exponential prior, and how many neighbours it has."""

    nu: NDArray
    floor: NDArray
    neighbours: NDArray

    @classmethod
    def of(cls, graph: Graph, nu: NDArray, floor: NDArray) -> "EdgePrior":
        """From values for the three kinds of edge."""
        neighbours = (graph.alike < graph.edges).sum(axis=0).astype(np.float64)
        return cls(np.asarray(nu)[graph.kind], np.asarray(floor)[graph.kind], neighbours)


@jit
def _corners(alike: NDArray, precision: NDArray, first: int, corners: NDArray) -> None:
    """Where each piece begins: zero, then the six neighbours in order, by a sorting network."""
    for side in range(6):
        source, row = alike[side, first:], corners[side + 1]
        for i in range(row.size):
            row[i] = precision[source[i]]
    corners[0] = 0.0
    for low, high in _SORTING_NETWORK:
        below, above = corners[low], corners[high]
        for i in range(below.size):
            below[i], above[i] = min(below[i], above[i]), max(below[i], above[i])


@jit
def _log_heights(
    corners: NDArray,
    own_rate: NDArray,
    nu: NDArray,
    count: NDArray,
    rates: NDArray,
    heights: NDArray,
) -> None:
    """Each piece's rate of decay, and the log density where it begins, less the largest."""
    size = own_rate.size
    for piece in range(PIECES):
        for i in range(size):
            rates[piece, i] = own_rate[i] + nu[i] * (count[i] + 2 * (piece - 6))
    heights[0], top = 0.0, np.zeros(size)
    for piece in range(1, PIECES):
        before, here, rate = heights[piece - 1], heights[piece], rates[piece - 1]
        start, end = corners[piece - 1], corners[piece]
        for i in range(size):
            here[i] = before[i] - rate[i] * (end[i] - start[i])
            top[i] = max(top[i], here[i])
    for piece in range(PIECES):
        here = heights[piece]
        for i in range(size):
            here[i] = max(here[i] - top[i], _LOWEST_LOG)


@inline
def _mass(left: float, right: float, rate: float, width: float) -> float:
    flat = abs(rate * width) < _FLAT
    return (left + right) * width / 2 if flat else (left - right) / rate


@jit
def _pick(corners: NDArray, rates: NDArray, heights: NDArray, uniforms: NDArray) -> NDArray:
    """A piece for each edge, in proportion to its mass."""
    size = uniforms.size
    below = np.zeros((PIECES, size))
    for piece in range(PIECES - 1):
        left, right, rate = heights[piece], heights[piece + 1], rates[piece]
        start, end, so_far, summed = (
            corners[piece],
            corners[piece + 1],
            below[piece],
            below[piece + 1],
        )
        for i in range(size):
            summed[i] = so_far[i] + _mass(left[i], right[i], rate[i], end[i] - start[i])
    target, chosen = np.empty(size), np.zeros(size, np.uint64)
    for i in range(size):
        target[i] = uniforms[i] * (below[6, i] + heights[6, i] / rates[6, i])
    for piece in range(1, PIECES):
        for i in range(size):
            chosen[i] += np.uint64(target[i] >= below[piece, i])
    return chosen


@jit
def _invert(
    corners: NDArray,
    rates: NDArray,
    heights: NDArray,
    chosen: NDArray,
    uniforms: NDArray,
    out: NDArray,
) -> None:
    """Invert the piece's distribution function from its higher end, which cannot overflow."""
    for i in range(out.size):
        piece = np.int64(chosen[i])
        last, after = piece == 6, min(piece + 1, 6)
        rate, start, end = rates[piece, i], corners[piece, i], corners[after, i]
        left, right = heights[piece, i], 0.0 if last else heights[after, i]
        drop = min(left, right) / max(left, right)
        if drop > 1 - _FLAT:
            out[i] = start + uniforms[i] * (end - start)
        else:
            share = 1 - uniforms[i] * (1 - drop)
            out[i] = max(corners[piece + (rate < 0), i] - math.log(share) / rate, start)


@jit
def _own_rates(ends: NDArray, field: NDArray, floor: NDArray) -> NDArray:
    rates = np.empty(floor.size)
    for edge in range(floor.size):
        rates[edge] = (field[ends[0, edge]] - field[ends[1, edge]]) ** 2 / 2 + floor[edge]
    return rates


def draw_precisions(
    graph: Graph, prior: EdgePrior, field: NDArray, precision: NDArray, random: np.random.Generator
) -> None:
    """Update every edge in place, a colour at a time."""
    own_rate, uniforms = _own_rates(graph.ends, field, prior.floor), random.random((2, graph.edges))
    for begin, end in zip(graph.colours[:-1], graph.colours[1:], strict=True):
        for first in range(begin, end, _BATCH):
            part = slice(first, min(first + _BATCH, end))
            corners, rates, heights = np.empty((3, PIECES, part.stop - first))
            _corners(graph.alike, precision, first, corners)
            _log_heights(
                corners, own_rate[part], prior.nu[part], prior.neighbours[part], rates, heights
            )
            np.exp(heights, out=heights)
            chosen = _pick(corners, rates, heights, uniforms[0, part])
            _invert(corners, rates, heights, chosen, uniforms[1, part], precision[part])
