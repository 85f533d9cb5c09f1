"""A quick smooth seasonal fit, which sets the standard unit and the cycle within a month."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from dpcmpi.models.dpc.lattice.definition import HARMONICS, harmonics
from dpcmpi.models.dpc.lattice.geometry.kernels import CellPoints, fill_average, round_shapes
from dpcmpi.models.dpc.lattice.mcmc import passes
from dpcmpi.models.dpc.lattice.mcmc.state import State
from dpcmpi.models.dpc.study.records import assumed_errors
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.kalman import COEFFICIENTS
from dpcmpi.parallel.halo import gather_rows, lazy_zeros

STIFFNESS = np.array([0.3, 30.0, 6.0, 6.0, 24.0, 24.0])
"""The weight of an edge of each coefficient, against one observation."""
ROUNDS = 3
HUBER = 2.0
SMALLEST_UNIT = 1e-3
"""As a share of the data's spread, so that noiseless data stay within single precision."""

_MONTHLY_MEAN = np.sinc(np.array([1, 1, 2, 2]) / 12)  # of a harmonic, over its mid-month value


class Pilot(NamedTuple):
    """`coefficients` are in standard units, each of which is `unit` of the records' values."""

    coefficients: NDArray[np.float64]
    unit: float


def within_month(
    points: CellPoints, reach: int, coefficients: NDArray, month: NDArray, phase: NDArray
) -> NDArray[np.float32]:
    """The pilot's seasonal cycle at each point's date, less its mean over that month."""
    shapes = round_shapes(len(coefficients), reach)
    total, amplitude = np.zeros((2, points.x.size), np.float32)
    for k, knot_values in enumerate(coefficients[:, HARMONICS].T):
        fill_average(points, shapes, knot_values.astype(np.float32), amplitude)
        for start in range(0, total.size, 100_000):
            part = slice(start, start + 100_000)
            calendar = month[part] % 12
            on_date = harmonics(calendar + (phase[part] - 0.5))[:, k]
            monthly = _MONTHLY_MEAN[k] * harmonics(np.arange(12))[calendar, k]
            total[part] += amplitude[part] * (on_date - monthly)
    return total


@loop
def _sum_months(
    series: NDArray, taken: NDArray, first: int, weights: NDArray, rows: NDArray, out: NDArray
) -> None:
    """out[rows] += series[taken, first:] @ weights. BLAS would round by the strip's shape."""
    for index, row in enumerate(rows):
        values, total = series[taken[index], first:], out[row]
        for month in range(weights.shape[0]):
            for k in range(total.size):
                total[k] += values[month] * weights[month, k]


def _solve(state: State) -> NDArray[np.float64]:
    """Penalised least squares from the assembled normal equations, on the root."""
    fine, team, design = state.fine, state.team, state.design * state.terms.coefficients
    entries = np.flatnonzero(fine.entry_owner == team.rank)
    products = np.einsum("ti,tk->tik", design, design).reshape(len(design), -1)
    blocks = lazy_zeros((fine.entry_owner.size, COEFFICIENTS**2))
    right = np.zeros((len(state.nodes), COEFFICIENTS))
    _sum_months(fine.level.precision, fine.level.pair[entries], 0, products, entries, blocks)
    _sum_months(fine.level.linear, fine.owned, COEFFICIENTS, design, fine.owned, right)
    blocks = gather_rows(team, blocks, entries).reshape(-1, COEFFICIENTS, COEFFICIENTS)
    right = state.gather(right)
    solution = None
    if team.is_root:
        level = fine.level
        blocks += (level.laplacian + 1e-5 * level.mass)[:, None, None] * np.diag(STIFFNESS)
        matrix = sparse.bsr_array((blocks, level.neighbour, level.start))
        knots = np.arange(len(right) + 1)
        jacobi = sparse.bsr_array((np.linalg.inv(blocks[level.diagonal]), knots[:-1], knots))
        solution = cg(matrix, right.ravel(), M=jacobi, rtol=1e-6, maxiter=2000)[0]
    return team.broadcast(solution).reshape(-1, COEFFICIENTS)


def standardise(state: State) -> Pilot:
    """Fit the pilot, robustly; then put the strip's rows into standard units, at mid-month."""
    strip = state.strip
    points, rows, reach = strip.points, strip.rows, strip.lattice.reach
    shapes = round_shapes(strip.lattice.knots, reach)
    rows.target[:] = rows.residual[:] = rows.value
    rows.precision[:] = strip.real
    for _ in range(ROUNDS):
        state.reduce(points, shapes)
        coefficients = _solve(state)
        state.set_field(coefficients)
        if state.terms.dates:
            cycle = within_month(points, reach, coefficients, rows.month, strip.phase)
            rows.target[:] = rows.value - cycle
        passes.spread_field(points, rows, state.field)
        passes.fill_residuals(points, rows, shapes)
        misfit = np.abs(rows.residual)
        unit = max(math.sqrt(math.pi / 2) * strip.total(misfit) / strip.counts.sum(), SMALLEST_UNIT)
        rows.precision[:] = strip.real * (HUBER * unit / np.maximum(misfit, HUBER * unit))
    rows.value[:] = rows.target / np.float32(unit)
    rows.error_variance[:] = assumed_errors(rows.error_variance / np.float32(unit**2))
    return Pilot(coefficients / unit, unit)
