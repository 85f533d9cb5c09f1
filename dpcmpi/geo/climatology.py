"""A user's gridded climatology, and its values at any places."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import EARTH_RADIUS_KM, unit_vectors
from dpcmpi.geo.gridfiles import calendar_order, is_time, open_grid
from dpcmpi.geo.region import wrap_longitude

FAR_KM = 500
"""A file does not cover rows that mostly lie farther than this from any of its values."""


def open_climatology(choice: str, variable: str, flag: str) -> xr.DataArray:
    """`FILE` or `FILE:VARIABLE`, as (month, lat, lon). A lone map serves for every month."""
    with open_grid(choice, flag, (variable, "climatology")) as file:
        axes = [file.variable[dim] for dim in file.others]
        if not axes:
            values = np.broadcast_to(file.read(), (12, file.lat.size, file.lon.size))
        elif list(file.others.values()) == [12] and is_time(axes[0]):
            values = file.read()[calendar_order(axes[0])]
        else:
            sizes = ", ".join(f"{size} of {dim}" for dim, size in file.others.items())
            raise InputError(
                f"{file.path}: '{file.name}' has {sizes}; a climatology is one map, or twelve "
                "along month or time, at a single level"
            )
    places = {"lat": file.lat, "lon": file.lon}
    return xr.DataArray(values, places, ("month", *places), file.name, file.variable.attrs)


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
