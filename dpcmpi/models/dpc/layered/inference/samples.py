"""The ever larger samples of the rows on which the pilot starts."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.study.records import Records, is_new_cast

SAMPLE_ROWS, SAMPLE_GROWTH = 4000, 7
"""The pilot starts on about so many rows, and then takes about so many times more."""
SAMPLE_RUNS = 7


def _casts(records: Records, strip: Strip, column: bool) -> tuple[NDArray[np.int64], int]:
    """Each row's number, or in a water column its cast's, tile after tile; and their count."""
    is_new = is_new_cast(records.coordinates) | (not column)
    counts = strip.team.allgather(int(is_new.sum()))
    casts = np.empty(is_new.size, np.int64)
    casts[strip.order] = sum(counts[: strip.team.rank]) + np.cumsum(is_new[strip.order]) - 1
    return casts, sum(counts)


def sampled_rows(records: Records, strip: Strip, column: bool) -> Iterator[NDArray[np.bool_]]:
    """Masks of a strip's records, for the samples that are less than all of them. Collective.

    Each has one cast in a `stride`: half evenly, for wide layers, and half in runs, for fine ones.
    """
    casts, count = _casts(records, strip, column)
    widest = max(min(strip.total_rows / SAMPLE_ROWS, (count - 1) // SAMPLE_RUNS), 1)
    samples = round(math.log(widest, SAMPLE_GROWTH))
    for number in range(samples):
        stride = round(widest ** (1 - number / samples))
        runs = casts * (2 * stride * SAMPLE_RUNS) // count
        yield (casts % (2 * stride) == 0) | (runs % (2 * stride) == stride)
