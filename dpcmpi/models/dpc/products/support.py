"""How much of an answer rests on the prior or the background, and not on data."""

import logging

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.geo.grid import Grid
from dpcmpi.models.dpc.study.axes import Setting
from dpcmpi.models.dpc.study.fitted import FittedModel
from dpcmpi.results.atlas import field

log = logging.getLogger(__name__)

LARGE = 0.25
"""An answer warns if more of it than this is unsupported."""


def unsupported(
    fitted: FittedModel,
    years: tuple[int, int],
    lon: NDArray,
    lat: NDArray,
    depth: NDArray | None = None,
) -> NDArray[np.bool_] | None:
    """(calendar month, place) for means over some years, or None for a model that cannot tell."""
    found = fitted.supported(lon, lat, depth, years)
    return None if found is None else ~found


def unobserved(
    fitted: FittedModel, lon: NDArray, lat: NDArray, depth: NDArray | None = None
) -> NDArray[np.bool_] | None:
    """(month, place): where that very month has no rows near; or None as for `unsupported`."""
    found = fitted.anomaly_supported(lon, lat, depth)
    return None if found is None else ~found


def share_variable(dims: tuple[str, ...], share: NDArray | float, of: str) -> xr.Variable:
    return field(dims, share, f"share of {of} that the data do not support", "1")


def warn_if_large(answer: xr.Dataset) -> None:
    """Of several areas, the worst is named."""
    if "unsupported" not in answer:
        return
    lacking = answer.get("area_mean_unsupported", answer["unsupported"])
    shares = lacking.mean([dim for dim in lacking.dims if dim != "area"])
    if not (large := int((shares > LARGE).sum())):
        return
    what = "this answer"
    if "area" in shares.dims:
        what = repr(shares.idxmax().item()) + f", the worst of {large:,} such areas," * (large > 1)
    log.warning(
        "%.0f%% of %s is unsupported: no data lie near in those months, so it rests on other "
        "times and places. `supported` and `anomaly_supported` in atlas.nc show where.",
        *(100 * float(shares.max()), what),
    )


def share_of_atlas(atlas: xr.Dataset) -> float:
    """The unsupported share of the mapped sea and months, by area."""
    weights = atlas["lat"].copy(data=np.cos(np.radians(atlas["lat"].values)))
    return float((1 - atlas["supported"].astype(float)).weighted(weights).mean())


def depth_gaps(setting: Setting) -> list[str]:
    """A warning of the mapped depths that lie above or below every cast, if there are any."""
    empty = [f"{depth:g}" for depth in setting.depths if not setting.is_sampled(depth)]
    if not empty:
        return []
    top, bottom = setting.sampled_range
    return [
        f"Nothing is mapped or predicted at {', '.join(empty)} m: the casts cover only depths "
        f"from {top:g} to {bottom:g} m."
    ]


def held_covariates(setting: Setting) -> list[str]:
    """A warning for each covariate that maps hold at one value."""
    return [
        f"The maps hold {axis.name} at {axis.typical:.4g}, its median over the rows."
        for axis in setting.held
    ]


def covariate_gaps(fitted: FittedModel, grid: Grid) -> list[str]:
    """Warnings of the maps' cells that lack a covariate, and of those that are held at a value."""
    lon, lat = (each[fitted.sea.at(*grid.points())] for each in grid.points())
    found = []
    if lacking := int((~fitted.has_covariates(lon, lat)).sum()):
        names = " or ".join(axis.name for axis in fitted.setting.axes if axis.grid)
        found.append(
            f"{lacking:,} of the maps' {lon.size:,} sea cells are blank, because the file of "
            f"{names} has no value near them."
        )
    for warning in held_covariates(fitted.setting):
        found.append(
            f"{warning} Predictions use each row's own, and area means and totals need a --grid "
            "of cells that has it."
        )
    for axis in fitted.setting.axes:
        if axis.grid and (gaps := int(np.isnan(axis.grid.values).all(axis=(1, 2)).sum())):
            found.append(
                f"The file of {axis.name} lacks {gaps} of the period's months. The maps take its "
                "mean in the same calendar month of the other years."
            )
    return found
