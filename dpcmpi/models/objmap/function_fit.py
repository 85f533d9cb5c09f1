"""Davis's objective function fit (equations 26-28): generalised least squares.

The signal is a sum of functions. All else is noise, whose covariance N is that of the run.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from dpcmpi.models.objmap.covariance import Covariance
from dpcmpi.models.objmap.functions import Functions, inverse_root
from dpcmpi.models.objmap.kriging import JITTERED, UNRESOLVED, factorise
from dpcmpi.models.objmap.neighbourhood import decorrelate, workspace
from dpcmpi.models.objmap.points import Data, Estimate, Floats, Points
from dpcmpi.numerics.neighbours import earlier_neighbours, shuffled

MAX_GIVEN = 24
_ROWS_AT_ONCE = 20_000


class FunctionFit(NamedTuple):
    """`root` times its transpose is the covariance of `weights`."""

    functions: Functions
    weights: Floats
    root: Floats
    noise: float
    prior: float
    jittered: bool

    @classmethod
    def fit(
        cls, functions: Functions, points: Points, data: Data, noise: Covariance, neighbours: int
    ) -> Self:
        columns, jittered = np.column_stack([functions.at(points), data.values]), False
        if neighbours >= points.size:
            factor, jittered = factorise(noise, data)
            white = solve_triangular(factor, columns, lower=True)
            products = white.T @ white
        else:
            parts = _whitened(columns, data, noise, min(neighbours, MAX_GIVEN))
            products = np.sum([white.T @ white for white in parts], axis=0)
        root = inverse_root(products[:-1, :-1])
        total = noise.noise + noise.variance
        weights, prior = root @ (root.T @ products[:-1, -1]), max(data.values.var(), total)
        return cls(functions, weights, root, total, prior, jittered)

    def __call__(self, targets: Points, remedies: Counter[str]) -> Estimate:
        terms = self.functions.at(targets)
        remedies[JITTERED] += int(self.jittered) * targets.size
        remedies[UNRESOLVED] += (self.root.shape[1] < self.root.shape[0]) * targets.size
        variance = np.square(terms @ self.root).sum(axis=1)
        return Estimate.of(terms @ self.weights, variance, self.noise, self.prior)


def _whitened(columns: Floats, data: Data, noise: Covariance, given: int) -> Iterator[Floats]:
    """Rows of N^(-1/2) columns, by Vecchia's sparse approximation."""
    order = shuffled(len(columns))
    data, every = data.take(order), np.arange(order.size)
    earlier = earlier_neighbours(noise.stretched(data.coordinates), every, given)
    for rows in np.array_split(every, -(-every.size // _ROWS_AT_ONCE)):
        weights = decorrelate(data, rows, earlier[rows], *noise, workspace(given, 2))
        members = order[np.column_stack([earlier[rows], rows])]
        yield np.einsum("ij,ijk->ik", weights, columns[members])
