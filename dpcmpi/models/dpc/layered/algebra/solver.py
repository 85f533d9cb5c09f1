"""K x = b by preconditioned conjugate gradients, in eight lanes that stop one by one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.schwarz import Schwarz
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import load, store

MAX_ITERATIONS = 2000


class SolveInfo(NamedTuple):
    """How a solve went. Lanes are the last axis."""

    iterations: NDArray[np.float64]
    converged: NDArray[np.bool_]
    """False after `MAX_ITERATIONS`, or if the residual is no longer a number."""
    residual: NDArray[np.float64]
    """b - K x"""


@loop
def _combine(a: NDArray, x: NDArray, b: NDArray, y: NDArray) -> None:
    """y = a x + b y, with a and b by lane."""
    first, second = load(a, 0), load(b, 0)
    for row in range(y.shape[0]):
        store(y, row, first * load(x, row) + second * load(y, row))


class Solver:
    """Every method is collective over the strip's team."""

    def __init__(self, covariance: Covariance, preconditioner: Schwarz) -> None:
        self.covariance = covariance
        self.preconditioner = preconditioner

    def attempt(
        self,
        at: Variances,
        right: NDArray,
        tolerance: float,
        start: NDArray | None = None,
        overwrite: bool = False,
    ) -> tuple[NDArray[np.float64], SolveInfo]:
        """Stop when r'K^-1 r of the residual r, by the preconditioner, is within tolerance.

        Any `start` is overwritten by the solution, and with `overwrite`, `right` by the residual.
        """
        covariance, inverse = self.covariance, self.preconditioner
        residual = right if overwrite else new_vectors(len(right))
        direction, image = new_vectors(len(right)), new_vectors(len(right))
        dot = covariance.strip.dot
        ones = np.ones(LANES)
        solution = new_vectors(len(right)) if start is None else start
        residual[:] = right
        if start is not None:
            residual -= covariance.times(at, solution, image)
        size = dot(residual, inverse.times(residual, direction))
        iterations = np.zeros(LANES)
        while (going := (size > tolerance) & (iterations < MAX_ITERATIONS)).any():
            iterations += going
            curvature = dot(direction, covariance.times(at, direction, image))
            step = np.divide(size, curvature, out=np.zeros(LANES), where=going)
            _combine(step, direction, ones, solution)
            _combine(-step, image, ones, residual)
            previous_size = size
            size = dot(residual, inverse.times(residual, image))
            turn = np.divide(size, previous_size, out=np.zeros(LANES), where=going)
            _combine(ones, image, turn, direction)
        return solution, SolveInfo(iterations, size <= tolerance, residual)

    def solve(
        self,
        at: Variances,
        right: NDArray,
        tolerance: float,
        start: NDArray | None = None,
        overwrite: bool = False,
    ) -> tuple[NDArray[np.float64], SolveInfo]:
        """As `attempt`, where there is no carrying on without the solution."""
        solution, info = self.attempt(at, right, tolerance, start, overwrite)
        if not info.converged.all():
            iterations = info.iterations[~info.converged].max()
            how = "did not converge in" if iterations == MAX_ITERATIONS else "broke down after"
            raise InputError(
                f"the solver {how} {iterations:,.0f} iterations, so no maps were made. This "
                "happens when the rows are all but exact, or their sizes differ by many powers of "
                "ten; give --error, a wider --spacing, or --transform log"
            )
        return solution, info
