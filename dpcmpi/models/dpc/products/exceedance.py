"""Maps of the probability that the field is beyond a threshold."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtr

from dpcmpi.models.dpc.products import support
from dpcmpi.models.dpc.products.cells import output_grid
from dpcmpi.models.dpc.products.joint import JointDraws
from dpcmpi.models.dpc.products.maps import check_size, compact_blocks
from dpcmpi.models.dpc.products.options import ExceedanceOptions
from dpcmpi.models.dpc.products.steps import Steps
from dpcmpi.models.dpc.study.fitted import FittedModel
from dpcmpi.results.atlas import field, new_atlas

Limits = tuple[float, float]


def is_between(values: NDArray, limits: Limits) -> NDArray[np.bool_]:
    return (values > limits[0]) & (values < limits[1])


def _probability(
    fitted: FittedModel, lon: NDArray, lat: NDArray, steps: Steps, limits: Limits
) -> NDArray[np.float64]:
    """(place, step): the share of the draws that lie between the limits.

    Where the model knows its mean the field is taken as normal, as in the atlas's intervals. That
    has less Monte Carlo error, and can tell apart probabilities that are smaller than one draw's.
    """
    batches = (steps.means(batch.field) for batch in fitted.field_draws(lon, lat))
    if (known := fitted.field_mean(lon, lat)) is None:
        count = sum(is_between(each, limits).sum(axis=0) for each in batches)
        return np.divide(count, fitted.draw_count)
    mean = steps.means(known.field)[0]
    squares = sum(np.square(each - mean).sum(axis=0, dtype=np.float64) for each in batches)
    sd = np.sqrt(squares / fitted.draw_count).clip(min=np.finfo(np.float32).tiny)
    low, high = limits
    return ndtr((high - mean) / sd) - ndtr((low - mean) / sd)


def exceedance(run: JointDraws, options: ExceedanceOptions) -> xr.Dataset:
    """`probability`, for each month or season at each grid point."""
    run = run.at_depth(options.depth)
    fitted, steps = run.fitted, Steps.of(run, options, options.period)
    grid, inside = output_grid(run, options)
    check_size(grid, len(steps.months))
    row, column = np.nonzero(inside & run.is_mapped(*grid.points()))
    lon, lat = grid.lon[column], grid.lat[row]

    maps = np.full((len(steps.months), *grid.shape), np.nan, np.float32)
    for block in compact_blocks(lon, lat, 24 * fitted.months * fitted.batch):
        found = _probability(fitted, lon[block], lat[block], steps, options.limits)
        maps[:, row[block], column[block]] = found.T

    text = f"probability that {steps.subject(run.quantity)}{run.where} is {options.condition}"
    dims = (steps.name, "lat", "lon")
    answer = new_atlas(grid, f"The {text}").assign_coords(steps.coords).assign_attrs(steps.attrs)
    answer["probability"] = field(dims, maps, text, "1")
    if (lacking := support.unobserved(fitted, lon, lat)) is not None:
        share = np.full_like(maps, np.nan)
        share[:, row, column] = lacking[steps.months].mean(axis=1, dtype=np.float32)
        answer["unsupported"] = support.share_variable(dims, share, "the months")
    answer["n_observations"] = steps.rows_used(fitted.month_counts)
    return run.labelled(answer)
