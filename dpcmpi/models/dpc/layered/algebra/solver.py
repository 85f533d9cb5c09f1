"""K x = b by preconditioned conjugate gradients, in eight lanes that stop one by one."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.coarse import TwoLevel
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance, Variances
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import load, store

MAX_ITERATIONS = 2000


@loop
def _combine(a: NDArray, x: NDArray, b: NDArray, y: NDArray) -> None:
    """y = a x + b y, with a and b by lane."""
    first, second = load(a, 0), load(b, 0)
    for row in range(y.shape[0]):
        store(y, row, first * load(x, row) + second * load(y, row))


class Solver:
    """Every method is collective over the strip's team."""

    def __init__(self, covariance: Covariance, preconditioner: TwoLevel) -> None:
        self.covariance, self.preconditioner = covariance, preconditioner
        self.iterations = np.zeros(LANES)
        """Of the last solve."""
        self.unexplained = np.zeros((0, LANES))
        """The preconditioner's coarse coefficients that best explain its residual."""
        self._work = [new_vectors(covariance.error.size) for _ in range(3)]

    def solve(
        self, at: Variances, right: NDArray, tolerance: float, start: NDArray | None = None
    ) -> NDArray:
        """Stop when r'K^-1 r of the residual r, by the preconditioner, is within tolerance."""
        covariance, inverse, one = self.covariance, self.preconditioner, np.ones(LANES)
        (residual, direction, image), solution = self._work, new_vectors(len(right))
        residual[:], dot = right, covariance.strip.dot
        if start is not None:
            solution[:] = start
            residual -= covariance.times(at, solution, image)
        size, self.iterations = dot(residual, inverse.times(residual, direction)), np.zeros(LANES)
        while (going := (size > tolerance) & (self.iterations < MAX_ITERATIONS)).any():
            self.iterations += going
            curvature = dot(direction, covariance.times(at, direction, image))
            step = np.divide(size, curvature, out=np.zeros(LANES), where=going)
            _combine(step, direction, one, solution)
            _combine(-step, image, one, residual)
            before, size = size, dot(residual, inverse.times(residual, image))
            turn = np.divide(size, before, out=np.zeros(LANES), where=going)
            _combine(one, image, turn, direction)
        self.unexplained = inverse.explained[: inverse.columns.sd.size] * inverse.columns.sd
        return solution
