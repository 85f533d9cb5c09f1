"""A user's gridded climatology, and its values at any places."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import EARTH_RADIUS_KM, unit_vectors
from dpcmpi.geo.region import wrap_longitude

FAR_KM = 500
"""A file does not cover rows that mostly lie farther than this from any of its values."""
_NAMES = {"lat": ("lat", "latitude", "degrees_north"), "lon": ("lon", "longitude", "degrees_east")}


def open_climatology(choice: str, variable: str, flag: str) -> xr.DataArray:
    """`FILE` or `FILE:VARIABLE`, as (month, lat, lon). A lone map serves for every month."""
    path, name = (
        (choice, "") if Path(choice).exists() or ":" not in choice else choice.rsplit(":", 1)
    )
    try:
        with xr.open_dataset(Path(path).resolve(), engine="netcdf4", decode_times=False) as file:
            return _by_month(
                _choose(_with_axes(file, path), name, variable, path, flag), path
            ).load()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{flag} {path}: cannot be read as netCDF: {cause}") from None


def _with_axes(file: xr.Dataset, path: str) -> xr.Dataset:
    for axis, spellings in _NAMES.items():
        found = [
            each
            for key, each in file.variables.items()
            if each.ndim == 1 and {str(key).lower(), each.attrs.get("units")} & set(spellings)
        ]
        if not found or found[0].size < 2:
            raise InputError(f"{path}: has no one-dimensional {spellings[1]} coordinate")
        dim, values = found[0].dims[0], found[0].values.astype(np.float64)
        file = file.drop_vars([dim, axis], errors="ignore")
        file = (file if dim == axis else file.rename_dims({dim: axis})).assign_coords(
            {axis: values}
        )
    return file


def _choose(file: xr.Dataset, name: str, variable: str, path: str, flag: str) -> xr.DataArray:
    maps = [str(key) for key, each in file.data_vars.items() if {"lat", "lon"} <= set(each.dims)]
    for candidate in [name] if name else [variable, "climatology", *maps[: len(maps) == 1]]:
        if candidate in maps:
            return file[candidate].squeeze()
    raise InputError(
        f"{path}: say which map to use, as {flag} FILE:VARIABLE; it has "
        f"{', '.join(maps) or 'none on latitude and longitude'}"
    )


def _by_month(maps: xr.DataArray, path: str) -> xr.DataArray:
    others = {str(dim): size for dim, size in maps.sizes.items() if dim not in _NAMES}
    if not others:
        return maps.expand_dims(month=12).transpose(..., "lat", "lon")
    dim = next(iter(others))
    timed = "since" in maps[dim].attrs.get("units", "")
    if list(others.values()) != [12] or not (timed or dim.lower().startswith(("mon", "t"))):
        sizes = ", ".join(f"{size} of {dim}" for dim, size in others.items())
        raise InputError(
            f"{path}: '{maps.name}' has {sizes}; a climatology is one map, or twelve along month "
            "or time, at a single level"
        )
    return maps.isel({dim: np.argsort(_months(maps[dim]))}).transpose(dim, "lat", "lon")


def _months(axis: xr.DataArray) -> NDArray:
    """From dates or month numbers; an axis with neither is taken to start in January."""
    try:
        labels = xr.decode_cf(axis.to_dataset(name="axis_"))[axis.name].dt.month.values
    except (AttributeError, ValueError, OverflowError):
        labels = axis.values
    return labels if set(labels) == set(range(1, 13)) else np.arange(12)


def _bracket(axis: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    """The two grid lines round each value, and their weights: zero off the grid or in a gap."""
    after = np.searchsorted(axis, values).clip(1, axis.size - 1)
    gap = axis[after] - axis[after - 1]
    share = (values - axis[after - 1]) / gap
    usable = (share >= 0) & (share <= 1) & (gap < 10 * np.median(np.diff(axis)))
    return np.array([after - 1, after]), np.array([1 - share, share]) * usable


def look_up(
    maps: xr.DataArray, lon: ArrayLike, lat: ArrayLike, month: NDArray
) -> tuple[NDArray, NDArray]:
    """Each row's climatology in its month, from 0: bilinear among the corners that have one.

    A row with no such corner takes the nearest value; the second array says how many km away.
    """
    x, y = wrap_longitude(lon), np.asarray(lat)
    lat, row_order = np.unique(maps["lat"].values, return_index=True)
    lon, column_order = np.unique(wrap_longitude(maps["lon"].values), return_index=True)
    lon = np.concatenate([lon[-1:] - 360, lon, lon[:1] + 360])
    grid = maps.values[:, row_order][:, :, np.pad(column_order, 1, "wrap")]
    (north, up), (east, across) = _bracket(lat, y), _bracket(lon, x)
    corners = grid[month, north[:, None], east]
    weights = up[:, None] * across * np.isfinite(corners)
    with np.errstate(invalid="ignore"):
        values = (weights * np.nan_to_num(corners)).sum(axis=(0, 1)) / weights.sum(axis=(0, 1))
    distance = np.zeros(values.size)
    for each in np.unique(month[np.isnan(values)]):
        lacking, (i, j) = np.isnan(values) & (month == each), np.nonzero(np.isfinite(grid[each]))
        if not i.size:
            raise InputError(f"the climatology '{maps.name}' has no values in month {each + 1}")
        tree = KDTree(unit_vectors(lon[j], lat[i]))
        chord, nearest = tree.query(unit_vectors(x[lacking], y[lacking]))
        values[lacking] = grid[each, i[nearest], j[nearest]]
        distance[lacking] = chord * EARTH_RADIUS_KM
    return values, distance


def differs_in_units(values: NDArray, expected: NDArray) -> float:
    """By how much the climatology exceeds the values, if that is far beyond their spread; or 0."""
    bias = float(np.median(excess := expected - values))
    return bias * (abs(bias) > 3 * max(excess.std(), values.std()))
