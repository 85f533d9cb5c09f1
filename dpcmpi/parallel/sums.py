"""Sums that are the same however their terms are shared among ranks.

Terms are rounded to fixed point and added as integers, which has no rounding and hence no order.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.jit import inline
from dpcmpi.parallel.communicator import Communicator

FIXED_POINT = 2.0**24


@inline
def to_fixed(value: float) -> int:
    """round(value * FIXED_POINT), for a compiled sum of terms in standard units."""
    return int(np.rint(value * FIXED_POINT))


def order_free_sum(values: NDArray, ranks: Communicator) -> float:
    """Of every rank's finite values, on the finest scale that cannot overflow. Collective."""
    sizes = ranks.allgather((values.size, float(np.abs(values).max(initial=0))))
    count, largest = sum(size for size, _ in sizes), max(largest for _, largest in sizes)
    quantum = np.float64(2.0 ** (math.frexp(largest)[1] + count.bit_length() - 62))
    total = ranks.total(np.rint(values / quantum).astype(np.int64).sum(keepdims=True))
    return float(total[0] * quantum)


def order_free_mean(values: NDArray, ranks: Communicator) -> float:
    """Collective."""
    return order_free_sum(values, ranks) / sum(ranks.allgather(values.size))
