"""Values for the covariates that have no map, without which no figure for an area can be given."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.products.joint import JointDraws
from dpcmpi.models.dpc.study.axes import Axis, Scattered
from dpcmpi.observations.cell_table import AREA, CellTable

log = logging.getLogger(__name__)


def _with_values(run: JointDraws, values: Mapping[str, Scattered]) -> JointDraws:
    """`values` are by the name of their axis."""
    fitted = copy.copy(run.fitted)
    axes = [replace(axis, given=values.get(axis.name, axis.given)) for axis in fitted.setting.axes]
    fitted.setting = fitted.setting._replace(axes=tuple(axes))
    return replace(run, fitted=fitted)


def _beyond(axis: Axis, values: NDArray | float) -> NDArray[np.bool_]:
    return np.less(values, axis.low) | np.greater(values, axis.high)


def holding(run: JointDraws, held: Mapping[str, float]) -> JointDraws:
    """With some covariates at one value everywhere, as --hold asks."""
    axes = {axis.name: axis for axis in run.fitted.setting.axes if axis.kind == "covariate"}
    for name, value in held.items():
        if (axis := axes.get(name)) is None:
            known = f"its covariates are {', '.join(axes)}" if axes else "it has none"
            raise InputError(
                f"--hold {name}={value:g}: {run.draws.folder.path} has no such covariate; {known}"
            )
        if _beyond(axis, np.float32(value).item()):
            raise InputError(
                f"--hold {name}={value:g}: the run knows its effect only from {axis.low:.6g} to "
                f"{axis.high:.6g}"
            )
    return _with_values(run, {name: Scattered.uniform(value) for name, value in held.items()})


def on_cells(run: JointDraws, table: CellTable) -> JointDraws:
    """With a table of cells as its area, and their covariates and sea bed in place of the maps'."""
    rows, values = table.rows, {}
    for axis in run.fitted.setting.axes:
        if axis.kind == "depth" or axis.column not in rows:
            continue
        own = axis.at_rows(rows, np.zeros(len(rows), np.int64))
        values[axis.name] = Scattered.of(rows["lon"].to_numpy(), rows["lat"].to_numpy(), own)
        if (area := rows[AREA][beyond := _beyond(axis, own)].sum()) > 0:
            log.warning(
                "%s: in %s cells, %.2g%% of the area, %s is outside the fitted range of %.4g to "
                "%.4g. They take its effect at the nearer end.",
                *(table.name, f"{beyond.sum():,}", 100 * area / rows[AREA].sum()),
                *(axis.name, axis.low, axis.high),
            )
    return replace(_with_values(run, values), cells=table)


def check_none_held(run: JointDraws) -> None:
    """Refuse a figure for an area while a covariate stands at its median for want of values."""
    if held := run.fitted.setting.held:
        holds = " ".join(f"--hold {axis.name}={axis.typical:.4g}" for axis in held)
        names = " and ".join(axis.name for axis in held)
        raise InputError(
            f"{run.draws.folder.path}: the run has no map of {names}, and a figure for an area "
            f"depends on it. Give --grid CELLS.csv, with columns lon, lat, {AREA} and {names}. "
            f"For what describes the sampling and not the place, give one value, such as {holds}"
        )
