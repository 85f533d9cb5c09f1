"""Which water to map: the built-in sea, or a user's own mask or bathymetry."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.land import PIXELS_PER_DEGREE, SeaMask, surface_mask
from dpcmpi.geo.region import Region, wrap_longitude

_AXES = {
    "longitude": ({"lon", "longitude", "x", "nav_lon"}, {"degrees_east", "degree_east"}),
    "latitude": ({"lat", "latitude", "y", "nav_lat"}, {"degrees_north", "degree_north"}),
}
_AGREEMENT = 0.6
"""How well a file must agree with the known shoreline for that to settle its sign."""


def water_mask(choice: str | None, region: Region, depth: float) -> SeaMask:
    """None for the sea, 'lakes', 'none' for no land at all, or `FILE` or `FILE:VARIABLE`.

    A file holds a 0/1 mask or a bathymetry in metres, in which water shallower than `depth` is
    land. Either sense will do: it is read from the attributes, or else from the known shoreline.
    """
    if choice in (None, "lakes"):
        return surface_mask(lakes=choice == "lakes")
    shoreline = surface_mask().wet
    if choice == "none":
        return SeaMask(np.ones_like(shoreline))
    assert choice is not None
    field = open_field(choice)
    centres = ((np.arange(n) + 0.5) / PIXELS_PER_DEGREE for n in shoreline.shape)
    lat, lon = (centre - origin for centre, origin in zip(centres, (90, 180), strict=True))
    rows, row_inside = nearest(field[field.dims[0]].values, lat, ring=False)
    columns, column_inside = nearest(field[field.dims[1]].values, lon, ring=True)
    rows, columns, window = (
        rows[row_inside],
        columns[column_inside],
        np.ix_(row_inside, column_inside),
    )
    wanted = region.contains(lon[column_inside][None], lat[row_inside][:, None])
    if not wanted.any():
        raise InputError(
            f"{choice}: does not overlap the region {' '.join(f'{e:g}' for e in region)}"
        )
    values = np.array([field[row].values[columns] for row in rows], np.float32)
    wet = np.zeros_like(shoreline)
    wet[window] = _wet(values, field, shoreline[window], depth, choice)
    if not wet[window][wanted].any():
        raise InputError(f"{choice}: has no water at {depth:g} m in the region")
    return SeaMask(wet)


def open_field(choice: str) -> xr.DataArray:
    """The one variable on (latitude, longitude), not yet loaded."""
    path, _, name = (choice, "", "") if Path(choice).exists() else choice.rpartition(":")
    try:
        dataset = xr.open_dataset(
            Path(path or choice).resolve(), engine="netcdf4", decode_times=False
        )
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"--mask {choice}: cannot be read as netCDF: {cause}") from None
    dims = []
    for axis in ("latitude", "longitude"):
        names, units = _AXES[axis]
        found = [
            each
            for key, each in dataset.variables.items()
            if each.ndim == 1 and (str(key).lower() in names or each.attrs.get("units") in units)
        ]
        if not found or found[0].size < 2:
            raise InputError(f"{choice}: has no one-dimensional {axis} coordinate")
        dims.append(found[0].dims[0])
        dataset = dataset.assign_coords({dims[-1]: found[0].values})
    fields = {str(k): v for k, v in dataset.squeeze().data_vars.items() if set(v.dims) == set(dims)}
    name = name if path else ""
    if name not in fields and (name or len(fields) != 1):
        raise InputError(
            f"{choice}: say which map to use, as --mask FILE:VARIABLE; it has "
            f"{', '.join(fields) or 'none on latitude and longitude alone'}"
        )
    return (fields[name] if name else fields.popitem()[1]).transpose(*dims)


def nearest(axis: NDArray, wanted: NDArray, ring: bool) -> tuple[NDArray, NDArray]:
    """The index of the nearest coordinate, and whether it is within the file's own step."""
    axis = wrap_longitude(axis) if ring else axis.astype(float)
    order = np.argsort(axis)
    after = np.searchsorted(axis[order], wanted)
    candidates = order[np.stack([after - 1, after]) % axis.size]
    apart = np.abs(wrap_longitude(axis[candidates] - wanted) if ring else axis[candidates] - wanted)
    step = np.median(np.diff(axis[order]))
    return np.choose(apart.argmin(axis=0), candidates), apart.min(axis=0) <= step


def _wet(values: NDArray, field: xr.DataArray, sea: NDArray, depth: float, name: str) -> NDArray:
    known = values[np.isfinite(values)]
    if np.isin(known, (0, 1)).all():
        senses, depth = {"1": values, "0": 1 - values}, 0
        declared = {"sea_binary_mask": "1", "land_binary_mask": "0"}
        sense = declared.get(field.attrs.get("standard_name", ""))
    else:
        senses = {"down": values, "up": -values}
        sense = str(field.attrs.get("positive", "")).lower()
    if sense not in senses:
        agreement = {key: np.mean((each > 0) == sea) for key, each in senses.items()}
        sense = max(agreement, key=lambda key: agreement[key])
        if agreement[sense] < _AGREEMENT:
            raise InputError(
                f"{name}: cannot tell water from land; give the variable the attribute positive = "
                "'up' or 'down', or the standard_name sea_binary_mask or land_binary_mask"
            )
    return senses[sense] > depth
