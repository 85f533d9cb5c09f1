"""The two yardsticks of a sweep: a scalar pass over the kernels, and the memory's bandwidth."""

import math
import time
from collections.abc import Callable

import numba
import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import PAPER_ROWS


@numba.njit(error_model="numpy")
def _scalar_weights(east: NDArray, north: NDArray, knots: NDArray, weights: NDArray) -> None:
    """The paper's formulas as they stand, one observation at a time, with the C library's maths."""
    for row in range(east.size):
        total = power = minor = major = angle = 0.0
        for corner in range(4):
            dx, dy = east[row] - (corner & 1), north[row] - (corner >> 1)
            share = max(1 - dx * dx - dy * dy, 0.0) ** 2
            total += share
            power += share * knots[corner, 0]
            minor += share * knots[corner, 1]
            major += share * knots[corner, 2]
            angle += share * knots[corner, 3]
        scale = 1 / total
        narrow, wide = (total / minor) ** 2, (total / major) ** 2
        middle, gap = (narrow + wide) / 2, (narrow - wide) / 2
        stretch, skew = gap * math.cos(2 * angle * scale), gap * math.sin(2 * angle * scale)
        total = 0.0
        for corner in range(4):
            dx, dy = east[row] - (corner & 1), north[row] - (corner >> 1)
            distance = (
                (middle + stretch) * dx * dx + (middle - stretch) * dy * dy + 2 * skew * dx * dy
            )
            weight = weights[corner, row] = (
                (1 - distance) ** (power * scale) if distance < 1 else 0.0
            )
            total += weight
        scale = 1 / total
        for corner in range(4):
            weights[corner, row] *= scale


def _median_seconds(action: Callable[[], object], repeats: int) -> float:
    ticks = [time.perf_counter()] + [(action(), time.perf_counter())[1] for _ in range(repeats)]
    return float(np.median(np.diff(ticks)))


def plain_pass_timer() -> Callable[[], float]:
    """Gives the seconds to evaluate the four weights of every observation, at the paper's size."""
    rng = np.random.default_rng(1)
    knots = rng.normal((2.5, 0.75, 0.95, 0.4), 0.005, (4, 4))
    arguments = *rng.random((2, PAPER_ROWS)), knots, np.empty((4, PAPER_ROWS))
    return lambda: _median_seconds(lambda: _scalar_weights(*arguments), 3)


def bandwidth() -> float:
    """Bytes a second that one core reads from an array much larger than its caches."""
    values = np.ones(100_000_000, np.float32)
    return values.nbytes / _median_seconds(values.max, 9)
