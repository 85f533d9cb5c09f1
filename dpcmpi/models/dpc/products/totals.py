"""Integrals over an area, and the area in which the field is beyond a threshold.

In each joint draw, total = sum over cells of size * density. The density is the field or, for a
threshold, 1 where the field is beyond it and 0 elsewhere. The centre of gravity is the mean of the
cells' longitudes and latitudes, with the weights size * max(density, 0).
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.products.cells import Cells, at_level, for_each_area, unsupported_share
from dpcmpi.models.dpc.products.exceedance import is_between
from dpcmpi.models.dpc.products.joint import JointDraws, centred_draws, describe, prefixed
from dpcmpi.models.dpc.products.maps import compact_blocks
from dpcmpi.models.dpc.products.options import TotalOptions
from dpcmpi.models.dpc.products.steps import Steps
from dpcmpi.results.atlas import field
from dpcmpi.results.intervals import summarise


class _Draws(NamedTuple):
    """Each is (draw, step). A draw with no density anywhere has no centre."""

    total: NDArray[np.float64]
    lon: NDArray[np.float64]
    lat: NDArray[np.float64]


def _draws(run: JointDraws, cells: Cells, steps: Steps, options: TotalOptions) -> _Draws:
    fitted = run.fitted
    eastward = Region.around(cells.lon, cells.lat).unwrap(cells.lon)
    arms = cells.size * np.array([np.ones(eastward.size), eastward, cells.lat])
    totals = np.zeros((fitted.draw_count, len(steps.months)))
    moments = np.zeros((fitted.draw_count, len(arms), len(steps.months)))
    for block in compact_blocks(cells.lon, cells.lat, 32 * fitted.months * fitted.batch):
        lon, lat, depth, size = cells.subset(block)
        done = 0
        for batch in centred_draws(fitted, lon, lat, depth):
            density = steps.means(batch.field)
            if options.has_threshold:
                density = is_between(density, options.limits)
            density = density.astype(np.float64, order="C")
            at = slice(done, done + len(density))
            totals[at] += size @ density
            moments[at] += arms[:, block] @ np.maximum(density, 0)
            done = at.stop
    mass = np.where(moments[:, 0] > 0, moments[:, 0], np.nan)
    return _Draws(totals, moments[:, 1] / mass, moments[:, 2] / mass)


def _centre(draws: _Draws, dims: tuple[str, ...], text: str) -> dict[str, xr.Variable]:
    variables: dict[str, xr.Variable] = {}
    for name, values, axis in ("lon", draws.lon, "longitude"), ("lat", draws.lat, "latitude"):
        about = f"{axis} of the centre of gravity of the {text}"
        variables |= prefixed(
            f"centre_{name}", describe(dims, summarise(values), about, "degree", False)
        )
    return variables


def _total(run: JointDraws, cells: Cells, steps: Steps, options: TotalOptions) -> xr.Dataset:
    extent, measure = ("volume", "km3") if options.between else ("area", "km2")
    subject, dims = steps.subject(run.quantity) + at_level(run, options), (steps.name,)
    units: str | None
    if options.has_threshold:
        text, units = f"{extent} in which {subject} is {options.condition}", measure
    else:
        text = f"integral over the {extent} of {subject}"
        units = run.quantity.units and f"({run.quantity.units}) {measure}"
    is_signed = options.anomaly and not options.has_threshold

    draws = _draws(run, cells, steps, options)
    summary = summarise(draws.total)
    variables = describe(dims, summary, text, units, is_signed)
    if not is_signed:
        mean, sd = summary[:2]
        cv = sd / np.where(mean > 0, mean, np.nan)
        variables["cv"] = field(dims, cv, f"coefficient of variation of the {text}", "1")
        variables |= _centre(draws, dims, text)
    variables["n_observations"] = steps.rows_used(run.fitted.month_counts)
    variables |= unsupported_share(run.fitted, cells, steps)
    variables[f"{extent}_{measure}"] = field((), cells.size.sum(), f"whole {extent}", measure)
    return xr.Dataset(variables, steps.coords, {"title": f"The {text}"} | steps.attrs)


def total(run: JointDraws, options: TotalOptions) -> xr.Dataset:
    """Several areas lie along the dimension `area`. A layer's total is over its volume.

    A total of anomalies may have either sign, so it has no CV and no centre of gravity.
    """
    steps = Steps.of(run, options)
    return for_each_area(run, options, lambda level, cells: _total(level, cells, steps, options))
