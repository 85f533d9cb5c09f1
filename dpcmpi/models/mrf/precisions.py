"""Exact draws of the edges' precisions, by inverting their distribution function.

An edge whose ends differ by d, and whose like neighbours have precisions b, has the density

    exp(-(d^2 / 2 + floor) x - nu sum |x - b|),  x > 0,

which is exponential on each of the seven pieces between consecutive b. Its heights at the b are
found as logarithms and scaled so that the highest is 1. A missing neighbour counts as b = 0, and
the nu x that this adds to the exponent is taken off again. Every edge thus runs the same
instructions, and the loop over edges vectorises.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.mrf.graph import Graph
from dpcmpi.numerics.jit import inline, jit

Seven = tuple[float, float, float, float, float, float, float]

_BATCH = 256
_LOWEST_LOG = -64.0
_FLAT = 1e-6
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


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


@inline
def _exp(x: float) -> float:
    """exp(x / 128) ^ 128: good to 1e-11 on [-64, 0], and unlike the C library's it vectorises."""
    small, value = max(x, _LOWEST_LOG) / 128, 0.0
    for index in range(len(_TAYLOR)):
        value = value * small + _TAYLOR[index]
    for _ in range(7):
        value *= value
    return value


@inline
def _ordered(a: float, b: float) -> tuple[float, float]:
    """(min, max): one comparator of the sorting network."""
    return min(a, b), max(a, b)


@inline
def _corners(a: float, b: float, c: float, d: float, e: float, f: float) -> Seven:
    """Where each piece begins: zero, then the neighbours in order, by a sorting network."""
    (a, f), (b, d), (c, e) = _ordered(a, f), _ordered(b, d), _ordered(c, e)
    (b, c), (d, e) = _ordered(b, c), _ordered(d, e)
    (a, d), (c, f) = _ordered(a, d), _ordered(c, f)
    (a, b), (c, d), (e, f) = _ordered(a, b), _ordered(c, d), _ordered(e, f)
    (b, c), (d, e) = _ordered(b, c), _ordered(d, e)
    return 0.0, a, b, c, d, e, f


@inline
def _rates(own: float, nu: float, neighbours: float) -> Seven:
    """How fast the density decays on each piece. It rises where the rate is negative."""
    n = neighbours
    first = own + nu * (n - 12), own + nu * (n - 10), own + nu * (n - 8), own + nu * (n - 6)
    return (*first, own + nu * (n - 4), own + nu * (n - 2), own + nu * n)


@inline
def _heights(at: Seven, rates: Seven) -> Seven:
    """The density where each piece begins."""
    a = -rates[0] * at[1]
    b = a - rates[1] * (at[2] - at[1])
    c = b - rates[2] * (at[3] - at[2])
    d = c - rates[3] * (at[4] - at[3])
    e = d - rates[4] * (at[5] - at[4])
    f = e - rates[5] * (at[6] - at[5])
    top = max(0.0, a, b, c, d, e, f)
    first = _exp(-top), _exp(a - top), _exp(b - top), _exp(c - top)
    return (*first, _exp(d - top), _exp(e - top), _exp(f - top))


@inline
def _mass(at: Seven, rates: Seven, heights: Seven, piece: int) -> float:
    """A piece's integral, (left height - right height) / rate; a trapezium where it is flat."""
    left, right, width = heights[piece], heights[piece + 1], at[piece + 1] - at[piece]
    flat = abs(rates[piece] * width) < _FLAT
    return (left + right) * width / 2 if flat else (left - right) / rates[piece]


@inline
def _masses_before(at: Seven, rates: Seven, heights: Seven) -> Seven:
    """The cumulative sums of `_mass` over the six finite pieces."""
    a = _mass(at, rates, heights, 0)
    b = a + _mass(at, rates, heights, 1)
    c = b + _mass(at, rates, heights, 2)
    d = c + _mass(at, rates, heights, 3)
    e = d + _mass(at, rates, heights, 4)
    return 0.0, a, b, c, d, e, e + _mass(at, rates, heights, 5)


@inline
def _of_piece(values: Seven, before: Seven, target: float) -> float:
    """The entry of the piece in which the mass reaches `target`."""
    value = values[0]
    for piece in range(1, 7):
        value = values[piece] if target >= before[piece] else value
    return value


@inline
def _quantile(at: Seven, rates: Seven, uniform: float) -> tuple[float, float, float]:
    """(x0, share, scale), for the quantile x0 - scale log(share). x0 is the piece's higher end."""
    heights = _heights(at, rates)
    before = _masses_before(at, rates, heights)
    target = uniform * (before[6] + heights[6] / rates[6])
    start, end = _of_piece(at, before, target), _of_piece((*at[1:], np.inf), before, target)
    left, right = _of_piece(heights, before, target), _of_piece((*heights[1:], 0.0), before, target)
    rate, rest = _of_piece(rates, before, target), target - _of_piece(before, before, target)
    flat = abs(rate * (end - start)) < _FLAT
    share = max(left - rate * rest, right if rate > 0 else left, 1e-40) / max(left, right)
    corner = start + rest / left if flat else (start if rate > 0 else end)
    return corner, share, 0.0 if flat else 1 / rate


@jit
def _quantiles(work: NDArray) -> None:
    """Rows of _BATCH: six neighbours, own rate, nu, count, uniform; then the three results."""
    row = _BATCH
    for i in range(row):
        a, b, c = work[i], work[i + row], work[i + 2 * row]
        at = _corners(a, b, c, work[i + 3 * row], work[i + 4 * row], work[i + 5 * row])
        rates = _rates(work[i + 6 * row], work[i + 7 * row], work[i + 8 * row])
        found = _quantile(at, rates, work[i + 9 * row])
        work[i + 10 * row], work[i + 11 * row], work[i + 12 * row] = found


@jit
def draw_precisions(
    graph: Graph, prior: EdgePrior, field: NDArray, uniforms: NDArray, precision: NDArray
) -> None:
    """Update every edge in place, a colour at a time."""
    work, alike, ends = np.ones((13, _BATCH)), graph.alike, graph.ends
    for colour in range(graph.colours.size - 1):
        stop = graph.colours[colour + 1]
        for first in range(graph.colours[colour], stop, _BATCH):
            size = min(_BATCH, stop - first)
            for i in range(size):
                edge = np.uint64(first + i)
                for side in range(6):
                    work[side, i] = precision[alike[side, edge]]
                gap = field[ends[0, edge]] - field[ends[1, edge]]
                work[6, i], work[7, i] = gap * gap / 2 + prior.floor[edge], prior.nu[edge]
                work[8, i], work[9, i] = prior.neighbours[edge], uniforms[edge]
            _quantiles(work.ravel())
            for i in range(size):
                precision[first + i] = max(work[10, i] - work[12, i] * math.log(work[11, i]), 0.0)
