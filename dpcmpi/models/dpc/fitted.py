"""All that turns stored draws into values at any place and time. A run keeps it in model.h5."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.land import SeaMask
from dpcmpi.models.dpc.kernels import fill_average, fill_weights, round_shapes
from dpcmpi.models.dpc.lattice import Lattice
from dpcmpi.models.dpc.priors import Terms
from dpcmpi.models.dpc.records import Scale
from dpcmpi.models.dpc.strip import arrange
from dpcmpi.results.arrays import load_arrays, save_arrays


@dataclass(frozen=True)
class Fitted:
    """Draws are in standard units; `scale` takes them back to the data's."""

    lattice: Lattice
    terms: Terms
    sea: SeaMask
    first_year: int
    months: int
    scale: Scale
    pilot: NDArray[np.float64]
    error_variance: float
    """The mean over the rows, for a new row that states none."""
    platforms: NDArray[np.str_]
    voyages: NDArray[np.int64]
    month_counts: NDArray[np.int64]

    def save(self, path: Path) -> None:
        wet = self.sea.wet.reshape(-1)
        arrays = {name: getattr(self, name) for name in _PLAIN} | self.lattice.to_arrays()
        arrays["terms"] = np.array(
            [name for name in Terms._fields if getattr(self.terms, name)], str
        )
        arrays["coast"] = np.flatnonzero(np.diff(wet, prepend=False))
        arrays["sea_shape"] = np.array(self.sea.wet.shape)
        save_arrays(path, arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = load_arrays(path)
        runs = np.diff(arrays["coast"], prepend=0, append=arrays["sea_shape"].prod())
        wet = np.repeat(np.arange(runs.size) % 2 == 1, runs).reshape(arrays["sea_shape"])
        plain: dict[str, Any] = {
            name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN
        }
        plain["scale"] = Scale(*arrays["scale"].tolist())
        terms = Terms(*(name in arrays["terms"] for name in Terms._fields))
        return cls(Lattice.from_arrays(arrays), terms, SeaMask(wet), **plain)

    @property
    def times(self) -> NDArray[np.datetime64]:
        """The 15th of every month."""
        months = np.datetime64(f"{self.first_year:04d}-01") + np.arange(self.months)
        return months.astype("datetime64[D]") + 14

    @property
    def mapped_months(self) -> NDArray[np.bool_]:
        """The calendar months that can be mapped: without seasons, only those with data."""
        return (self.month_counts.reshape(-1, 12).sum(axis=0) > 0) | self.terms.seasons


_PLAIN = (
    "first_year",
    "months",
    "scale",
    "pilot",
    "error_variance",
    "platforms",
    "voyages",
    "month_counts",
)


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
