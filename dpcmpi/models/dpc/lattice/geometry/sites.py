"""The convolution at any places."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.geometry.kernels import fill_average, fill_weights, round_shapes
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice, arrange
from dpcmpi.numerics.jit import jit


@jit
def convolve(corners: NDArray, weights: NDArray, by_knot: NDArray, origin: NDArray) -> NDArray:
    """out[site, j] = origin[j] + sum over c of weights[site, c] by_knot[corners[site, c], j]"""
    out = np.empty((corners.shape[0], origin.size))
    for site in range(corners.shape[0]):
        total = out[site]
        for j in range(total.size):
            total[j] = origin[j]
        for corner in range(corners.shape[1]):
            weight, values = weights[site, corner], by_knot[corners[site, corner]]
            for j in range(total.size):
                total[j] += weight * values[j]
    return out


class Sites:
    """Places at which to evaluate draws, in the caller's order."""

    def __init__(self, lattice: Lattice, lon: NDArray, lat: NDArray) -> None:
        cell, x, y = lattice.locate(lon, lat)
        self.points, self.place = arrange(lattice, cell, x, y)
        self.corners = lattice.corners[cell]
        self.blending = round_shapes(lattice.knots, 1)

    def weights(self, shapes: NDArray) -> NDArray[np.float32]:
        """(site, corner), like `corners`."""
        weights = np.zeros((self.corners.shape[1], self.points.x.size), np.float32)
        fill_weights(self.points, shapes, weights)
        return np.ascontiguousarray(weights.T[self.place])

    def average(self, shapes: NDArray, by_knot: NDArray) -> NDArray[np.float32]:
        """The convolution of one value a knot."""
        out = np.zeros(self.points.x.size, np.float32)
        fill_average(self.points, shapes, np.ascontiguousarray(by_knot, np.float32), out)
        return out[self.place]

    def lay_out(self, values: NDArray) -> NDArray:
        """One value a site, in the layout of `points`."""
        laid = np.zeros(self.points.x.size, values.dtype)
        laid[self.place] = values
        return laid
