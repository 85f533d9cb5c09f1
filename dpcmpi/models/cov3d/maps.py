"""The atlas: cokriged fields on a grid, and variances and correlation against pressure."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.geo.distance import unit_vectors
from dpcmpi.geo.grid import Grid
from dpcmpi.models.cov3d import kernel
from dpcmpi.models.cov3d.fitted import Fitted
from dpcmpi.models.cov3d.levels import Floats, Levels
from dpcmpi.models.cov3d.model import Design
from dpcmpi.parallel.blocks import fill_in_blocks
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.atlas import axis, field, new_atlas

STANDARD_LEVELS = (10, 50, 100, 200, 300, 500, 750, 1000, 1250, 1500, 1900, 2500, 3000, 4000, 5000)
SLAB_DBAR = 10.0
_COLUMNS_AT_ONCE = 64


def standard_levels(pressure: Floats) -> list[float]:
    """Those that the data span, or else their top, middle and bottom."""
    levels = [
        float(level) for level in STANDARD_LEVELS if pressure.min() <= level <= pressure.max()
    ]
    return levels if len(levels) > 1 else np.linspace(pressure.min(), pressure.max(), 3).tolist()


def make_atlas(
    fitted: Fitted, grid: Grid, sea: NDArray[np.bool_], units: dict[str, str], ranks: Communicator
) -> xr.Dataset:
    """`sea` has a row for each box and a column for each level. Collective: ranks share rows."""
    options, pressures = fitted.options, np.array(fitted.options.level)
    lon, lat = (each.ravel() for each in grid.points())
    wet, maps = np.flatnonzero(sea.any(axis=1)), np.zeros((3, lon.size, pressures.size, 2))

    def layers(boxes: NDArray) -> NDArray:
        targets = Levels.columns(lon[boxes], lat[boxes], pressures)
        found = *fitted.predict(targets, latent=True), fitted.background(targets)
        return np.reshape(found, (3, boxes.size, pressures.size, 2))

    maps = fill_in_blocks(maps, wet, _COLUMNS_AT_ONCE, layers, ranks)
    maps = np.where(sea[:, :, None], maps, np.nan)
    maps = maps.transpose(3, 0, 2, 1).reshape(2, 3, pressures.size, *grid.shape)
    title = f"Cokriged {' and '.join(options.pair)}, family {options.family}"
    atlas, dims = new_atlas(grid, title, pressure=pressures), ("pressure", "lat", "lon")
    for name, (mean, sd, background) in zip(options.pair, maps, strict=True):
        unit = units.get(name)
        atlas[name] = field(dims, mean, f"cokriged {name}", unit, fitted.mean is None)
        atlas[f"{name}_sd"] = field(dims, sd, f"standard error of {name}", unit, True)
        if fitted.mean is not None:
            atlas[f"{name}_background"] = field(
                dims, background, f"regression mean of {name}", unit
            )
    return _with_curves(atlas, fitted, units)


def _with_curves(atlas: xr.Dataset, fitted: Fitted, units: dict[str, str]) -> xr.Dataset:
    """Curves for the profile nearest to the centre of the data."""
    data, tops = fitted.data, fitted.data.tops()
    vectors = unit_vectors(tops.lon, tops.lat)
    centre = tops.take(np.argmax(vectors @ vectors.mean(axis=0), keepdims=True))
    first, last = np.array([data.pressure.min(), data.pressure.max()]) // SLAB_DBAR
    pressures = (np.arange(first, last + 1) + 0.5) * SLAB_DBAR
    column = Levels.columns(centre.lon, centre.lat, pressures)
    near = np.linalg.norm(data.km() - centre.km(), axis=1) <= fitted.options.bandwidths[0]
    curves = {
        "binned": _binned(data.take(np.flatnonzero(near)), pressures),
        "empirical": fitted.smoother.at(column),
        "fitted": _modelled(fitted, column),
    }
    atlas = atlas.assign_coords(slab=("slab", pressures, axis("pressure", pressures).attrs))
    for kind, moments in curves.items():
        for k, name in enumerate(fitted.options.pair):
            unit = f"({units[name]})2" if name in units else None
            variance, text = moments[:, k] * fitted.scales[k] ** 2, f"{kind} variance of {name}"
            atlas[f"{name}_variance_{kind}"] = field(["slab"], variance, text, unit, True)
        text = f"{kind} correlation of the two quantities at one point"
        atlas[f"correlation_{kind}"] = field(["slab"], moments[:, 2], text, "1")
    return atlas.assign_attrs(curves_lon=centre.lon[0], curves_lat=centre.lat[0])


def _binned(data: Levels, pressures: Floats) -> Floats:
    """Variances and correlation about each slab's own mean; NaN for under three levels."""
    slabs = (data.pressure // SLAB_DBAR - pressures[0] // SLAB_DBAR).astype(int)
    moments = np.full((pressures.size, 3), np.nan)
    for slab in np.flatnonzero(np.bincount(slabs) >= 3):
        (first, cross), (_, second) = np.cov(data.values[slabs == slab].T, bias=True)
        if first * second > 0:
            moments[slab] = first, second, cross / np.sqrt(first * second)
    return moments


def _modelled(fitted: Fitted, column: Levels) -> Floats:
    design = Design(fitted.model, column, fitted.smoother)
    setting = design.setting(fitted.model)
    features = design.features(setting, np.arange(2 * column.size))
    variances = (kernel.variances(features) + features[:, kernel.NOISE]).reshape(-1, 2)
    cross = kernel.between(setting.kernel, features[::2], features[1::2]).diagonal()
    return np.column_stack([variances, cross / np.sqrt(variances.prod(axis=1))])
