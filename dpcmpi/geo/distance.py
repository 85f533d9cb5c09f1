"""Distances on a spherical Earth. Angles are in degrees, and all arguments broadcast."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> NDArray[np.float64]:
    """Points on the unit sphere, along a new last axis: towards 0E, 90E and the north pole."""
    lon, lat = np.broadcast_arrays(np.radians(lon, dtype=float), np.radians(lat, dtype=float))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def east_and_north(
    lon: ArrayLike, lat: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The unit tangents at each point, in the axes of `unit_vectors`."""
    lon, lat = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float))
    return unit_vectors(lon + 90, 0.0), unit_vectors(lon, lat + 90)


def chord_km(
    lon1: ArrayLike, lat1: ArrayLike, lon2: ArrayLike, lat2: ArrayLike
) -> NDArray[np.float64]:
    """The straight line through the Earth.

    Every covariance that is valid in three dimensions is valid on the sphere with this distance,
    which is not so with the great circle.
    """
    gap = unit_vectors(lon1, lat1) - unit_vectors(lon2, lat2)
    return EARTH_RADIUS_KM * np.linalg.norm(gap, axis=-1)


def great_circle_km(
    lon1: ArrayLike, lat1: ArrayLike, lon2: ArrayLike, lat2: ArrayLike
) -> NDArray[np.float64]:
    """The shortest path along the surface, accurate for neighbours and antipodes alike."""
    first, second = unit_vectors(lon1, lat1), unit_vectors(lon2, lat2)
    apart, across = (np.linalg.norm(side, axis=-1) for side in (first - second, first + second))
    return 2 * EARTH_RADIUS_KM * np.arctan2(apart, across)
