"""Sparse tables for compiled code, and the colouring of a graph."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.numerics.jit import jit, loop


class SparseRows(NamedTuple):
    """A matrix in compressed rows, with sorted columns."""

    start: NDArray[np.int64]
    column: NDArray[np.int32]
    value: NDArray[np.floating]

    @classmethod
    def of(cls, matrix: sparse.sparray, dtype: type = np.float32) -> Self:
        rows = sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        start, column = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
        return cls(start, column, rows.data.astype(dtype))


@loop
def add_product(
    matrix: SparseRows, rows: NDArray, inputs: NDArray, out: NDArray, first: int, keep: bool
) -> None:
    """out[rows, first:] = matrix[rows] @ inputs as far as both go, or += if `keep`."""
    for row in rows:
        total = out[row][first : first + inputs.shape[1]]
        if not keep:
            for k in range(total.size):
                total[k] = 0
        for entry in range(matrix.start[row], matrix.start[row + 1]):
            weight, source = matrix.value[entry], inputs[matrix.column[entry]]
            for k in range(total.size):
                total[k] += weight * source[k]


@jit
def _first_fit(graph: SparseRows, colours: NDArray) -> None:
    """Greedy colouring: a node keeps its colour unless an earlier neighbour has it, and then
    takes the lowest that none of them has."""
    taken_by = np.full(colours.size + colours.max() + 2, -1)
    for node in range(colours.size):
        for entry in range(graph.start[node], graph.start[node + 1]):
            if graph.column[entry] < node:
                taken_by[colours[graph.column[entry]]] = node
        if taken_by[colours[node]] == node:
            colours[node] = 0
            while taken_by[colours[node]] == node:
                colours[node] += 1


def colour_classes(graph: sparse.sparray, preferred: NDArray) -> list[NDArray[np.intp]]:
    """Sets of nodes with no edge inside a set. A node keeps its preferred colour if it can."""
    colours = preferred.astype(np.int64)
    _first_fit(SparseRows.of(graph), colours)
    return [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
