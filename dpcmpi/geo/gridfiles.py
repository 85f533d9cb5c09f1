"""A variable on latitude and longitude in a user's netCDF file, found but not yet read."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError

_AXES = {
    "latitude": ({"lat", "latitude", "nav_lat"}, r"degrees?_?n(orth)?", "y", 91),
    "longitude": ({"lon", "longitude", "nav_lon"}, r"degrees?_?e(ast)?", "x", 720),
}
_GMT = {"x_range", "y_range", "spacing", "dimension", "z"}


class GridFile(NamedTuple):
    path: str
    variable: xr.DataArray
    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    dims: tuple[str, ...]
    """Of latitude and longitude. Empty in GMT's old layout, which strings the rows together."""

    @property
    def name(self) -> str:
        return str(self.variable.name)

    @property
    def others(self) -> dict[str, int]:
        """The sizes of any further dimensions."""
        sizes = self.variable.sizes if self.dims else {}
        return {str(dim): size for dim, size in sizes.items() if dim not in self.dims}

    def read(
        self, rows: slice = slice(None), columns: slice = slice(None), steps: NDArray | None = None
    ) -> NDArray:
        """(..., lat, lon), at some steps of the further dimension or at all."""
        if not self.dims:
            first, last, _ = columns.indices(self.lon.size)
            starts = np.arange(self.lat.size)[rows] * self.lon.size
            return np.array([self.variable.variable[at + first : at + last] for at in starts])
        where: dict[str, slice | NDArray] = dict(zip(self.dims, (rows, columns), strict=True))
        where |= {} if steps is None else dict.fromkeys(self.others, steps)
        return self.variable.variable.isel(where).compute().transpose(..., *self.dims).values


@contextlib.contextmanager
def open_grid(
    choice: str, flag: str, usual: Sequence[str] = (), flat: bool = False
) -> Iterator[GridFile]:
    """`FILE:VARIABLE`; or `FILE`, for the first of the `usual` names or else its only map.

    With `flat`, only variables with no further dimension count.
    """
    whole = os.path.exists(choice) or ":" not in choice  # noqa: PTH110  (never raises)
    path, name = (choice, "") if whole else choice.rsplit(":", 1)
    try:
        with xr.open_dataset(
            os.path.realpath(path), engine="netcdf4", decode_times=False, decode_timedelta=False
        ) as file:
            if file.variables.keys() >= _GMT and file["z"].ndim == 1:
                maps = {"z": _strung(file, path)}
            else:
                maps = _maps(file, path)
            maps = {key: each for key, each in maps.items() if not (flat and each.others)}
            wanted = [name] if name else [*usual, *list(maps)[: len(maps) == 1]]
            if not (found := [maps[key] for key in wanted if key in maps]):
                raise InputError(
                    f"{path}: say which map to use, as {flag} FILE:VARIABLE; it has "
                    f"{', '.join(maps) or 'none on latitude and longitude' + ' alone' * flat}"
                )
            yield found[0]
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{flag} {path}: cannot be read as netCDF: {cause}") from None


def _in_degrees(values: NDArray, axis: str, path: str) -> NDArray[np.float64]:
    if not (np.abs(values) <= _AXES[axis][-1]).all() or not np.ptp(values):
        raise InputError(
            f"{path}: its {axis}s run from {values.min():g} to {values.max():g}; give a grid in "
            "degrees, unprojected"
        )
    return values


def _axis(file: xr.Dataset, axis: str, path: str) -> tuple[str, NDArray[np.float64]]:
    names, units, letter, _ = _AXES[axis]
    lines = [(str(key).lower(), each) for key, each in file.variables.items() if each.ndim == 1]
    found = [
        each
        for key, each in lines
        if key in names or re.fullmatch(units, str(each.attrs.get("units")), re.I)
    ] or [each for key, each in lines if key == letter]
    if not found or found[0].size < 2:
        raise InputError(f"{path}: has no one-dimensional {axis} coordinate")
    return str(found[0].dims[0]), _in_degrees(found[0].values.astype(np.float64), axis, path)


def _maps(file: xr.Dataset, path: str) -> dict[str, GridFile]:
    (up, lat), (across, lon) = (_axis(file, axis, path) for axis in _AXES)
    if up == across:
        raise InputError(f"{path}: holds a list of points along '{up}', not a grid")
    return {
        str(key): GridFile(path, each.squeeze(), lon, lat, (up, across))
        for key, each in file.data_vars.items()
        if {up, across} <= set(each.dims) and each.dtype.kind in "biuf"
    }


def _strung(file: xr.Dataset, path: str) -> GridFile:
    """Rows run from the north. The ranges end at the outer nodes, or at the outer cells' edges."""
    counts, axes = file["dimension"].values.astype(np.int64), []
    if counts.min() < 2 or counts.prod() != file["z"].size:
        raise InputError(f"{path}: 'z' has {file['z'].size:,} values, but 'dimension' is {counts}")
    for key, count, step in zip("xy", counts, file["spacing"].values, strict=True):
        low, high = file[f"{key}_range"].values.astype(np.float64)
        inset = (high - low) / count / 2 * (high - low > (count - 0.5) * step)
        axes.append(np.linspace(low + inset, high - inset, count))
    lon, lat = _in_degrees(axes[0], "longitude", path), _in_degrees(axes[1], "latitude", path)
    units = {"units": file["z_range"].attrs.get("units", "")} if "z_range" in file else {}
    return GridFile(path, file["z"].assign_attrs(units | file["z"].attrs), lon, lat[::-1], ())


def is_time(axis: xr.DataArray) -> bool:
    named = str(axis.name).lower().startswith(("mon", "t"))
    return named or "since" in axis.attrs.get("units", "")


def calendar_order(axis: xr.DataArray) -> NDArray[np.intp]:
    """Of twelve steps, from dates or month numbers. With neither, they start in January."""
    try:
        labels = xr.decode_cf(axis.to_dataset(name="axis_"))[axis.name].dt.month.values
    except (AttributeError, ValueError, OverflowError):
        labels = axis.values
    return np.argsort(labels) if set(labels) == set(range(1, 13)) else np.arange(12)


def months_of(axis: xr.DataArray) -> NDArray[np.int64] | None:
    """Each step's month, counted from January of year 0; or None if the axis holds no dates."""
    units, calendar = str(axis.attrs.get("units", "")), str(axis.attrs.get("calendar", "standard"))
    if axis.dtype.kind not in "iuf" or not np.isfinite(axis.values).all():
        return None
    if origin := re.match(r"months? since (\d+)-(\d+)", units):
        return 12 * int(origin[1]) + int(origin[2]) - 1 + np.floor(axis.values).astype(np.int64)
    if re.search(r"since 0+-", units):
        calendar = "proleptic_gregorian"  # the usual calendar has no year 0
    try:
        dates = netCDF4.num2date(axis.values, units, calendar.lower())
    except (ValueError, OverflowError):
        return None
    return np.array([12 * date.year + date.month - 1 for date in np.array(dates, object)])
