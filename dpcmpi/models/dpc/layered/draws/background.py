"""A gridded climatology that the layers correct, and that the maps fall back on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.linalg import circulant

from dpcmpi.errors import InputError
from dpcmpi.geo.climatology import FAR_KM, differs_in_units, look_up, open_climatology
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.models.dpc.study.transform import Transform
from dpcmpi.results.arrays import Arrays

_MARGIN = 15.0
"""Degrees of the file that are kept round the region, from which its gaps can be filled."""
_TO_MID_MONTH = np.linalg.inv(circulant([0.75, 0.125, *[0] * 9, 0.125]))
"""From monthly means to the mid-month values whose straight lines have those means."""


@dataclass(frozen=True)
class Background:
    """Bilinear in space; a place with no value at any corner takes the nearest one."""

    maps: xr.DataArray

    @classmethod
    def read(cls, choice: str, variable: str, region: Region) -> Self:
        maps = open_climatology(choice, variable, "--background")
        lon, lat = region.unwrap(maps["lon"].values), maps["lat"].values
        across = (lon >= region.west - _MARGIN) & (lon <= region.east + _MARGIN)
        up = (lat >= region.south - _MARGIN) & (lat <= region.north + _MARGIN)
        if min(across.sum(), up.sum()) > 1:
            maps = maps.isel(lon=across, lat=up)
        if not np.isfinite(maps.values).any(axis=(1, 2)).all():
            raise InputError(f"--background {choice}: has a month with no values near the region")
        return cls(maps.astype(np.float32))

    def check(self, choice: str, where: Coordinates, values: NDArray) -> None:
        """Refuse a file that is of another sea, or in other units, than these values."""
        expected, distance = look_up(self.maps, where.lon, where.lat, where.time.astype(int) % 12)
        if np.median(distance) > FAR_KM:
            raise InputError(f"--background {choice}: does not cover the data")
        if bias := differs_in_units(values, expected):
            raise InputError(
                f"--background {choice}: differs from the data by {bias:.4g} throughout; convert "
                "it to the same units"
            )

    def transformed(self, transform: Transform) -> Self:
        return type(self)(self.maps.copy(data=transform.forward(self.maps.values)))

    def monthly(self, lon: NDArray, lat: NDArray) -> NDArray[np.float64]:
        """(calendar month, place)"""
        return np.array([look_up(self.maps, lon, lat, np.full(lon.size, k))[0] for k in range(12)])

    def at(self, where: Coordinates) -> NDArray[np.float64]:
        """On each row's date."""
        places, place = np.unique(where.lon + 1j * where.lat, return_inverse=True)
        monthly = self.monthly(places.real, places.imag)
        middles = np.einsum("mk,kp->mp", _TO_MID_MONTH, monthly)
        whole, share = np.divmod(where.time - 0.5, 1)
        before, after = (middles[(whole.astype(int) + k) % 12, place] for k in (0, 1))
        return (1 - share) * before + share * after

    def to_arrays(self) -> Arrays:
        axes = {f"background_{axis}": self.maps[axis].values for axis in ("lat", "lon")}
        return axes | {"background": self.maps.values}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self | None:
        if "background" not in arrays:
            return None
        axes = {axis: arrays[f"background_{axis}"] for axis in ("lat", "lon")}
        return cls(xr.DataArray(arrays["background"], axes, ("month", "lat", "lon")))
