"""Products with a tall matrix of a strip's rows, held in single precision."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import BLOCK, LANES, Strip
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, load_row, store


@loop
def add_product(matrix: NDArray, steps: NDArray, out: NDArray) -> None:
    """out += matrix @ steps, rounded alike in every lane, as BLAS's would not be."""
    for row in range(len(out)):
        even = odd = like(load(out, 0), 0)
        for k in range(len(steps)):
            even, odd = odd + matrix[row, k] * load_row(steps, k), even
        store(out, row, load(out, row) + (even + odd))


@loop
def _add_by_block(matrix: NDArray, values: NDArray, by_block: NDArray) -> None:
    for row in range(len(values)):
        sums, value = by_block[row // BLOCK], load(values, row)
        for k in range(len(sums)):
            store(sums, k, load_row(sums, k) + matrix[row, k] * value)


def transposed_product(strip: Strip, matrix: NDArray, values: NDArray) -> NDArray[np.float64]:
    """matrix' @ values, over every strip. Collective."""
    _add_by_block(matrix, values, by_block := np.zeros((strip.blocks, matrix.shape[1], LANES)))
    return strip.total(by_block)


def eights(matrix: NDArray) -> list[slice]:
    """Its columns, a lane each."""
    return [slice(first, first + LANES) for first in range(0, matrix.shape[1], LANES)]
