"""Sums down a water column. The field is taken as straight between the depths where it is read."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.study.fitted import FittedModel


def down_to_bed(fitted: FittedModel, lon: NDArray, lat: NDArray, depths: NDArray) -> NDArray:
    """(place, level): some depths, of which those below the sea bed are moved up to it."""
    bed = fitted.setting.bed.at(lon, lat) if fitted.setting.bed else np.full(lon.size, np.nan)
    return np.fmin(depths, np.maximum(bed, depths[0])[:, None])


def thickness(nodes: NDArray, top: float, bottom: float) -> NDArray[np.float64]:
    """The weights, in metres, of values at (place, level) in their integral between two depths."""
    upper, lower = nodes[:, :-1], nodes[:, 1:]
    start, end = np.clip(top, upper, lower), np.clip(bottom, upper, lower)
    along = ((start + end) / 2 - upper) / np.where(lower > upper, lower - upper, 1)
    weights = np.zeros(nodes.shape)
    weights[:, :-1] += (end - start) * (1 - along)
    weights[:, 1:] += (end - start) * along
    return weights


def fewer(depths: NDArray, most: int) -> NDArray:
    """The first, the last, and others at even steps through the list."""
    return depths[np.unique(np.linspace(0, depths.size - 1, most).round().astype(int))]
