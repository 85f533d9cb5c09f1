"""Gaussian vectors whose precision is a band matrix.

A band is stored by columns: `band[j, k]` is the entry k rows below the diagonal in column j, and
each column is padded with zeros so that it can be read in whole SIMD loads. These loops take
LAPACK's place because their results must not depend on how many threads a rank's BLAS has.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.jit import jit, loop, summing_loop
from dpcmpi.numerics.lanes import DOUBLES, load, store


@jit
def new_band(size: int, width: int) -> NDArray[np.float64]:
    """Zeros, for a matrix with `width` diagonals below the main one."""
    return np.zeros((size, width + DOUBLES))


@loop
def factorise(band: NDArray, linear: NDArray) -> float:
    """Overwrite the precision with its Cholesky factor R, and `linear` with R^-1 linear.

    Returns the log of the integral of exp(linear' x - x' precision x / 2), less a constant; NaN if
    the matrix is not positive definite.
    """
    size, width, total = band.shape[0], band.shape[1] - DOUBLES, 0.0
    for j in range(size):
        pivot = math.sqrt(band[j, 0])
        for at in range(0, width + 1, DOUBLES):
            store(band, (j, at), load(band, (j, at)) * (1 / pivot))
        value = linear[j] = linear[j] / pivot
        total += value**2 / 2 - math.log(pivot)
        for k in range(1, min(width, size - 1 - j) + 1):
            entry = band[j, k]
            if entry != 0:
                linear[j + k] -= entry * value
                for at in range(0, width + 1 - k, DOUBLES):
                    store(
                        band, (j + k, at), load(band, (j + k, at)) - entry * load(band, (j, k + at))
                    )
    return total


@summing_loop
def solve_transposed(factor: NDArray, vector: NDArray) -> None:
    """Overwrite `vector` with R'^-1 vector."""
    for j in range(vector.size - 1, -1, -1):
        column, later, total = factor[j, 1:], vector[j + 1 :], vector[j]
        for k in range(min(column.size, later.size)):
            total -= column[k] * later[k]
        vector[j] = total / factor[j, 0]
