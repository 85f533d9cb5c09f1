"""Cutting a sequence of cells into strips of equal work."""

import numpy as np
from numpy.typing import NDArray

_UNPLACED = -1


def _fill(work: NDArray, limit: float, strips: int, lookahead: int) -> NDArray[np.int32]:
    """Fill each strip in turn as far as the limit allows. Cells may be left unplaced."""
    owner, waiting = np.full(work.size, _UNPLACED, np.int32), np.arange(work.size)
    for strip in range(strips):
        load = np.cumsum(np.append(0.0, work[waiting]))
        count = int(np.searchsorted(load, limit, "right")) - 1
        owner[waiting[:count]], room = strip, limit - load[count]
        for cell in waiting[count : count + lookahead]:
            if 0 < work[cell] <= room:
                owner[cell], room = strip, room - work[cell]
        waiting = waiting[owner[waiting] == _UNPLACED]
    return owner


def cut_strips(work: NDArray, strips: int, lookahead: int = 0) -> NDArray[np.int32]:
    """The strip of each cell, such that the busiest strip has little more work than it must.

    Cells come column by column from the west, each column from the south. A cut may fall inside a
    column, so strips divide in latitude too where longitude alone cannot balance them. A strip
    with no room for the next cell tops itself up from the `lookahead` cells that start there.
    """
    too_small = max(work.sum() / strips, work.max())
    enough = too_small + work.max() + 1
    while enough > too_small * (1 + 1e-4) + 1e-9:
        limit = (too_small + enough) / 2
        if _UNPLACED in _fill(work, limit, strips, lookahead):
            too_small = limit
        else:
            enough = limit
    return _fill(work, enough, strips, lookahead)
