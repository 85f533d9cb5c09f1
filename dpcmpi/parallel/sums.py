"""Sums that are the same however their terms are shared among ranks.

Terms are rounded to fixed point and added as integers, which has no rounding and hence no order.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.jit import inline
from dpcmpi.numerics.random import hash_integers
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.spread import by_rank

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


def _quanta(values: NDArray, ranks: Communicator, rows: int, bits: int) -> NDArray[np.float64]:
    """For each column, the finest unit in which a sum of so many rows fits in so many bits."""
    largest = np.zeros((ranks.size, values.shape[1]))
    largest[ranks.rank] = np.abs(values).max(axis=0, initial=0)
    exponent = np.frexp(ranks.total(largest).max(axis=0) + 1e-200)[1]
    return np.ldexp(1.0, exponent + rows.bit_length() - bits)


def order_free_column_sums(values: NDArray, ranks: Communicator, rows: int) -> NDArray[np.float64]:
    """Of (row, column), where the ranks have at most so many `rows` in all. Collective."""
    quantum = _quanta(values, ranks, rows, 62)
    return ranks.total(np.rint(values / quantum).astype(np.int64).sum(axis=0)) * quantum


def order_free_bin_sums(
    bins: NDArray, values: NDArray, count: int, ranks: Communicator, rows: int
) -> NDArray[np.float64]:
    """(bin, column): those of (row, column), given each row's bin among `count`. Collective."""
    quantum = _quanta(values, ranks, rows, 52)
    columns = zip(values.T, quantum, strict=True)
    own = [np.bincount(bins, np.rint(column / unit), count) for column, unit in columns]
    return ranks.total(np.stack(own, axis=1, dtype=np.float64)) * quantum


def count_distinct(keys: NDArray[np.int64], ranks: Communicator) -> int:
    """Among every rank's keys. Each is counted on one rank, which its value names. Collective."""
    keys = np.unique(keys)
    home = hash_integers(0, keys, keys) % np.uint64(ranks.size)
    received = ranks.alltoall([keys[part] for part in by_rank(home.astype(np.intp), ranks.size)])
    return sum(ranks.allgather(np.unique(np.concatenate(received)).size))


def order_free_mean(values: NDArray, ranks: Communicator) -> float:
    """Collective."""
    return order_free_sum(values, ranks) / sum(ranks.allgather(values.size))
