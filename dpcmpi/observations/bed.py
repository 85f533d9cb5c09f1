"""The depth of the sea bed, and what counts as near it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpcmpi.observations.batch import BED, Mask
from dpcmpi.observations.options import Selection
from dpcmpi.observations.rows import Rows

NEAR_METRES, NEAR_SHARE = 10.0, 0.1
_DEEPEST = 11_500.0


def near_bed(depth: ArrayLike, bottom_depth: ArrayLike) -> Mask:
    """Which depths are at most 10 m, or 10% of the water, above the bed. False if either is NaN."""
    bottom = np.asarray(bottom_depth, np.float64)
    return bottom - np.asarray(depth) <= np.maximum(NEAR_METRES, NEAR_SHARE * bottom) + 1e-3


def has_grid(selection: Selection) -> bool:
    """Whether the model can look up the bed of a cast that does not give its own."""
    return bool(getattr(selection, "bathymetry", None))


def add(rows: Rows, values: NDArray[np.float64]) -> None:
    """Give rows the bed's depth, of either sign, if any has one. Archives write 0 for unknown."""
    depth = np.abs(values)
    if (known := (depth > 0) & (depth <= _DEEPEST)).any():
        rows[BED] = np.where(known, depth, np.nan).astype(np.float32)
