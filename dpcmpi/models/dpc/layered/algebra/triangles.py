"""A dense solve that the ranks share: two products with the inverse of a Cholesky factor."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, lapack
from threadpoolctl import threadpool_limits

from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, load_row, store, store_row
from dpcmpi.parallel.communicator import Communicator

_PANEL = 4


class _Panels(NamedTuple):
    """Some fours of rows of a triangular matrix, each column by column."""

    bounds: NDArray[np.int64]
    """(panel, 3): its first row, and the columns that it has."""
    values: NDArray[np.float64]


def _share(matrix: NDArray, lower: bool, rank: int, ranks: int) -> _Panels:
    firsts = range(_PANEL * rank, len(matrix), _PANEL * ranks)
    bounds = [(i, 0, i + _PANEL) if lower else (i, i, len(matrix)) for i in firsts]
    fours = [matrix[i : i + _PANEL, start:stop].T for i, start, stop in bounds]
    values = np.ascontiguousarray(np.concatenate([np.zeros((0, _PANEL)), *fours]))
    return _Panels(np.array(bounds, np.int64).reshape(-1, 3), values)


@loop
def _multiply(panels: _Panels, x: NDArray, out: NDArray) -> None:
    """out = matrix @ x, in the panels' rows."""
    values = panels.values
    for k in range(len(panels.bounds)):
        row, start, stop = panels.bounds[k, 0], panels.bounds[k, 1], panels.bounds[k, 2]
        a = b = c = d = like(load(x, 0), 0)
        known = x[start:]
        for j in range(np.uint64(stop - start)):
            entry = load_row(known, j)
            a, b = a + values[j, 0] * entry, b + values[j, 1] * entry
            c, d = c + values[j, 2] * entry, d + values[j, 3] * entry
        for i, total in enumerate((a, b, c, d)):
            store(out, row + i, total)
        values = values[stop - start :]


@loop
def _add_transposed(panels: _Panels, x: NDArray, out: NDArray) -> None:
    """out += matrix' @ x, for all the panels of a lower triangle. It is rounded as `_multiply`
    rounds the product with the upper one."""
    values = panels.values
    for k in range(len(panels.bounds)):
        row, stop = panels.bounds[k, 0], panels.bounds[k, 2]
        a, b, c, d = load(x, row), load(x, row + 1), load(x, row + 2), load(x, row + 3)
        for j in range(np.uint64(stop)):
            total = load_row(out, j) + values[j, 0] * a + values[j, 1] * b
            store_row(out, j, total + values[j, 2] * c + values[j, 3] * d)
        values = values[stop:]


class InverseFactor:
    """T, with T'T the inverse of a matrix. One rank makes each entry of a product, so that it is
    the same on any number of them; a rank alone keeps only the lower triangle. Building it, and
    every method, is collective."""

    def __init__(self, team: Communicator, matrix: NDArray) -> None:
        """From the lower triangle, on the root, of a matrix whose order is a multiple of four."""
        shares: list = [None] * team.size
        if team.is_root:
            with threadpool_limits(1):
                upper = cholesky(matrix.T, overwrite_a=True, check_finite=False)
                upper = lapack.dtrtri(upper, overwrite_c=True)[0] if upper.size else upper
            sides = [(upper.T, True), (upper, False)][: team.size]
            shares = [[_share(*side, k, team.size) for side in sides] for k in range(team.size)]
        self._team, (self._lower, *self._upper) = team, team.alltoall(shares)[0]

    def _times(self, panels: _Panels, x: NDArray) -> NDArray:
        _multiply(panels, x, out := np.zeros_like(x))
        return self._team.total(out)

    def colour(self, white: NDArray) -> NDArray:
        """T' white, which has the inverse as its covariance."""
        if self._upper:
            return self._times(self._upper[0], white)
        _add_transposed(self._lower, white, out := np.zeros_like(white))
        return out

    def solve(self, right: NDArray) -> NDArray:
        return self.colour(self._times(self._lower, right))
