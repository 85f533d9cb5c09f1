"""Positions too far from any water to be true."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.land import PIXELS_PER_DEGREE, SeaMask, surface_mask
from dpcmpi.observations.options import FARTHEST_INLAND_KM

PIXEL_KM = 111.195 / PIXELS_PER_DEGREE
LAKE_SHORE_KM = 10.0  # lakes dot whole continents, so they vouch only for their own shores


def far_inland(lon: NDArray, lat: NDArray, limit_km: float) -> NDArray[np.bool_]:
    """Which points are over `limit_km` from the sea, and neither on a lake nor on its shore."""
    if limit_km >= FARTHEST_INLAND_KM or not len(lon):
        return np.zeros(len(lon), bool)
    far = ~surface_mask().at(lon, lat)
    for lakes, reach in ((False, limit_km), (True, min(limit_km, LAKE_SHORE_KM))):
        if far.any():
            far[far] = ~near_water(surface_mask(lakes), lon[far], lat[far], reach)
    return far


def near_water(mask: SeaMask, lon: NDArray, lat: NDArray, reach_km: float) -> NDArray[np.bool_]:
    """Whether a wet pixel lies within reach: running sums count them along each row of a disc."""
    height, width = mask.wet.shape
    row, column = mask.pixel(lon, lat)
    pixels, inverse = np.unique(row * width + column, return_inverse=True)
    row, column = np.divmod(pixels, width)
    radius = reach_km / PIXEL_KM + 0.5
    top = max(row.min() - int(radius), 0)
    sums = np.cumsum(mask.wet[top : row.max() + int(radius) + 1], axis=1, dtype=np.int16)
    narrowing = np.cos(np.radians((row + 0.5) / PIXELS_PER_DEGREE - 90))
    near = np.zeros(len(pixels), bool)
    for offset in range(-int(radius), int(radius) + 1):
        line = (row + offset).clip(0, height - 1) - top
        half = np.minimum(np.sqrt(radius**2 - offset**2) / narrowing, width).astype(np.intp)
        before, last = (
            end // width * sums[line, -1] + sums[line, end % width]
            for end in (column - half - 1, column + half)
        )
        near |= last > before
    return near[inverse]
