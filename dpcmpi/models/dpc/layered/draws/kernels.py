"""The shape of the kernels, as the atlas maps it."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.geometry.basis import Basis

KERNEL_SHAPE = ("kernel_eccentricity", "kernel_angle", "kernel_major", "kernel_minor")
REACH = 1.5
"""Of a quadratic B-spline, in knot spacings."""


def kernel_shape(basis: Basis, lat: NDArray) -> dict[str, NDArray]:
    """Of the finest layers that vary in time, as distances in degrees of latitude."""
    lattice = basis.lattices[basis.finer]
    east, north = REACH * lattice.width_at(lat), REACH * lattice.squares.height
    major, minor = np.maximum(east, north), np.minimum(east, north)
    shape = np.sqrt(1 - (minor / major) ** 2), 90.0 * (east < north), major, minor
    return dict(zip(KERNEL_SHAPE, shape, strict=True))
