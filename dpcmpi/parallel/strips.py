"""Cutting a sequence of cells into strips of equal work."""

import numpy as np
from numpy.typing import NDArray


def _cuts(cumulative: NDArray, limit: float, strips: int) -> list[int]:
    """Where strips end if each is filled as far as the limit allows."""
    ends = [0]
    for _ in range(strips):
        ends.append(int(np.searchsorted(cumulative, cumulative[ends[-1]] + limit, "right")) - 1)
    return ends


def cut_strips(work: NDArray, strips: int) -> NDArray[np.int32]:
    """The strip of each cell, such that the busiest strip has as little work as possible.

    Cells come column by column from the west, each column from the south. A cut may fall inside a
    column, so strips divide in latitude too where longitude alone cannot balance them.
    """
    cumulative = np.concatenate([[0.0], np.cumsum(work, dtype=np.float64)])
    too_small, enough = 0.0, cumulative[-1] + 1
    for _ in range(50):
        limit = (too_small + enough) / 2
        if _cuts(cumulative, limit, strips)[-1] == work.size:
            enough = limit
        else:
            too_small = limit
    return np.repeat(np.arange(strips, dtype=np.int32), np.diff(_cuts(cumulative, enough, strips)))
