"""Products with a tall matrix of a strip's rows, held in single precision."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import BLOCK, LANES, Strip, new_vectors
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, load_row, store, store_row

_EXACT_BITS = 52
_ROWS_AT_ONCE, _COLUMNS_AT_ONCE = 512, 2 * LANES


@loop
def add_product(matrix: NDArray, steps: NDArray, out: NDArray) -> None:
    """out += matrix @ steps, rounded alike in every lane, as BLAS's would not be."""
    for row in range(len(out)):
        even = odd = like(load(out, 0), 0)
        for k in range(len(steps)):
            even, odd = odd + matrix[row, k] * load_row(steps, k), even
        store(out, row, load(out, row) + (even + odd))


def product(matrix: NDArray, steps: NDArray) -> NDArray[np.float64]:
    """matrix @ steps, as `add_product` rounds it."""
    out = new_vectors(len(matrix))
    add_product(np.ascontiguousarray(matrix), np.ascontiguousarray(steps), out)
    return out


@loop
def _add_transposed(matrix: NDArray, values: NDArray, rows: NDArray, out: NDArray) -> None:
    """out += matrix' @ values, over some rows, by blocks and four columns at a time."""
    last = matrix.shape[1] - 1
    for first in range(0, rows.size, BLOCK):
        for k in range(0, last + 1, 4):
            columns = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
            a = b = c = d = like(load_row(values, 0), 0)
            for row in rows[first : first + BLOCK]:
                entries, value = matrix[row], load_row(values, row)
                a, b = a + entries[columns[0]] * value, b + entries[columns[1]] * value
                c, d = c + entries[columns[2]] * value, d + entries[columns[3]] * value
            for step, total in enumerate((a, b, c, d)):
                if k + step <= last:
                    store_row(out, k + step, load_row(out, k + step) + total)


def product_transposed(matrix: NDArray, values: NDArray) -> NDArray[np.float64]:
    """matrix' @ values, rounded alike in every lane."""
    out = np.zeros((matrix.shape[1], LANES))
    _add_transposed(matrix, values, np.arange(len(matrix), dtype=np.uint32), out)
    return out


def _by_tile(strip: Strip) -> Iterator[tuple[int, NDArray[np.uint32]]]:
    """Each of the strip's tiles, and its rows."""
    edges = (strip.tile_edges - strip.edges[strip.team.rank]).clip(0, strip.order.size)
    for tile in np.flatnonzero(np.diff(edges)).tolist():
        yield tile, strip.order[edges[tile] : edges[tile + 1]]


def summed_product(strip: Strip, matrix: NDArray, values: NDArray) -> NDArray[np.float64]:
    """matrix' @ values, over every strip. Collective."""
    by_tile = np.zeros((strip.tiles, matrix.shape[1], LANES))
    for tile, rows in _by_tile(strip):
        _add_transposed(matrix, values, rows, by_tile[tile])
    return strip.total(by_tile)


@loop
def _add_rounded(terms: NDArray, scale: NDArray, total: NDArray) -> None:
    for k in range(total.size):
        total[k] += np.rint(terms[k] * scale[k])


def _largest(strip: Strip, matrix: NDArray) -> NDArray[np.float64]:
    """Of each column in size, over every strip."""
    own = np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))
    return np.max(strip.team.allgather(own), axis=0).astype(np.float64)


def inner_products(strip: Strip, left: NDArray, batches: Iterable[NDArray]) -> NDArray[np.float64]:
    """left' @ right over every strip, where right is as wide and comes `in_lanes`. Collective.

    The product of each block of a tile's rows is rounded to whole numbers on a common scale. Their
    sum is exact, and so does not depend on the ranks.
    """
    (rows, columns), batches, found = left.shape, iter(batches), []
    left_bound = strip.total_rows * _largest(strip, left)
    for first in range(0, columns, _COLUMNS_AT_ONCE):
        right = side_by_side(
            batches, np.empty((rows, min(_COLUMNS_AT_ONCE, columns - first)), "f4")
        )
        bound = np.outer(left_bound, _largest(strip, right))
        scale = np.ldexp(1.0, _EXACT_BITS - np.frexp(bound)[1]).ravel()
        total = np.zeros(scale.size)
        for _, own in _by_tile(strip):
            for start in range(0, own.size, _ROWS_AT_ONCE):
                block = own[start : start + _ROWS_AT_ONCE]
                _add_rounded((left[block].T @ right[block]).ravel(), scale, total)
        found.append((strip.team.total(total) / scale).reshape(bound.shape))
    return np.hstack(found)


def in_lanes(matrix: NDArray) -> Iterator[NDArray[np.float64]]:
    """Its columns, eight at a time, with zeros in any spare lanes."""
    for first in range(0, matrix.shape[1], LANES):
        columns = matrix[:, first : first + LANES]
        vectors = new_vectors(len(matrix))
        vectors[:, : columns.shape[1]] = columns
        yield vectors


def side_by_side(batches: Iterable[NDArray], out: NDArray) -> NDArray:
    """The inverse of `in_lanes`. It takes as many batches as fill `out`."""
    for first, vectors in zip(range(0, out.shape[1], LANES), batches, strict=False):
        out[:, first : first + LANES] = vectors[:, : out.shape[1] - first]
    return out
