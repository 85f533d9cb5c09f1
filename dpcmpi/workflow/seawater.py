"""`seawater`: check that two runs belong together, and write what they give."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.geo.grid import Grid
from dpcmpi.models.dpc.products.options import SeawaterOptions
from dpcmpi.models.dpc.products.seawater.physics import Meanings
from dpcmpi.observations.tabular.names import quantity_of
from dpcmpi.observations.tabular.vocabulary import STANDARD_NAMES
from dpcmpi.options import flag
from dpcmpi.results.atlas import write_atlas
from dpcmpi.results.outputs import replacing
from dpcmpi.runs.products import RunProducts

log = logging.getLogger(__name__)

RunLike = RunProducts | str | PathLike[str]


def _meaning(run: RunProducts, kind: str) -> str:
    """The standard name of a run's temperature or salinity. Older runs have only their name."""
    names = run.summary["variables"]
    named = STANDARD_NAMES.get(quantity_of(names[0]) or "")
    meaning = run.summary.get("standard_names", {}).get(names[0], named)
    if len(names) > 1 or not str(meaning).endswith(kind):
        raise InputError(
            f"{run.path}: maps {' and '.join(names)}, not {kind}; give a run of temperature (in "
            "situ, potential or Conservative) and then one of salinity (practical or Absolute)"
        )
    return str(meaning)


def _check_column(run: RunProducts) -> None:
    summary, stack = run.summary, run.summary.get("levels")
    if summary["model"] != "dpc" or not (stack["axis"] == "depth" if stack else run.options.depths):
        raise InputError(
            f"{run.path}: is not a water column; this needs runs of `dpcmpi fit --depths`, or "
            "stacks that `dpcmpi merge` made from runs of `dpcmpi fit --depth`"
        )


def _facts(run: RunProducts, atlas: xr.Dataset) -> dict[str, str]:
    """What must be the same in both runs. Only stacks are tied to their grids."""

    def listed(values: Any, comma: str = " ") -> str:
        return comma.join(f"{each:g}" for each in values)

    stack = "levels" in run.summary
    facts = {
        "kind": "a stack of levels" if stack else "one water column",
        "--depths": listed(atlas["depth"].values, ","),
        "--period": listed(atlas["time"].dt.year.values[[0, -1]]),
        "--base-period": atlas.attrs.get("base_period", "that of each level").replace("-", " "),
    }
    lon, lat = atlas["lon"].values, atlas["lat"].values
    grid = f"{lon.size} by {lat.size} points from {listed([lon[0], lat[0]])} to "
    return facts | ({"grid": grid + listed([lon[-1], lat[-1]])} if stack else {})


def _check_match(runs: list[RunProducts], atlases: list[xr.Dataset]) -> None:
    first, second = map(_facts, runs, atlases)
    unlike = [key for key in first if key in second and first[key] != second[key]]
    if "--period" in unlike and all(x["--period"] == x["--base-period"] for x in (first, second)):
        unlike.remove("--base-period")
    if unlike:
        found = "; ".join(f"{key} ({first[key]} against {second[key]})" for key in unlike)
        raise InputError(
            f"{runs[0].path} and {runs[1].path} differ in {found}. Fit both with the same options."
        )


def _derive(runs: list[RunProducts], meanings: Meanings, options: SeawaterOptions) -> xr.Dataset:
    from dpcmpi.models.dpc.products.seawater import derive

    with runs[0].open_atlas() as warm, runs[1].open_atlas() as salt:
        _check_match(runs, [warm, salt])
        if "levels" not in runs[0].summary:
            return derive.from_columns(
                runs[0].joint_draws(), runs[1].joint_draws(), meanings, options
            )
        if given := sorted(options.model_fields_set - {"adjust"}):
            raise InputError(
                f"{flag(given[0])}: {runs[0].path} is a stack, which holds only its maps; this "
                "needs runs of `dpcmpi fit --depths`"
            )
        lon, lat = warm["lon"].values, warm["lat"].values
        grid = Grid(lon, lat, float(np.diff(lon).max(initial=np.diff(lat).max(initial=0))))
        return derive.from_stacks(warm, salt, meanings, grid, options.adjust)


def seawater(
    temperature: RunLike, salinity: RunLike, out: str | PathLike[str] | None = None, **options: Any
) -> xr.Dataset:
    """Compute density, stability, mixed-layer depth and heat content by TEOS-10.

    The two runs are independent fits, so the intervals ignore any correlation between the errors of
    temperature and salinity.

    Parameters
    ----------
    temperature, salinity : Run, str or path
        Two water columns, fitted with the same `depths` and period.
    out : str or path, optional
        A .nc file to write the result to.
    **options
        The `layers` of heat content, as (top, bottom) in metres; `adjust`, to remove static
        instabilities; and `members`, `region` and `resolution`.

    Returns
    -------
    xarray.Dataset
        `potential_density`, `n_squared`, `mixed_layer_depth`, `heat_content` and its trends, with
        their intervals.

    Examples
    --------
    >>> deep = casts[:40].merge(pd.DataFrame({"depth": [0, 100]}), how="cross")
    >>> deep["temperature"] -= deep["depth"] / 25
    >>> deep["salinity"] = 34 + 0.1 * deep["temperature"]
    >>> quick = {"depths": [0, 100], "resolution": 2, "spacing": 4, "draws": 2}
    >>> warmth = dpcmpi.fit(deep, "warmth", **quick)
    >>> salt = dpcmpi.fit(deep, "salt", variable="salinity", **quick)
    >>> dpcmpi.seawater(warmth, salt, layers=[(0, 100)])["heat_content"].dims
    ('layer', 'lat', 'lon')
    """
    settings = SeawaterOptions.parse(options)
    runs = [x if isinstance(x, RunProducts) else RunProducts(x) for x in (temperature, salinity)]
    meanings = Meanings(_meaning(runs[0], "temperature"), _meaning(runs[1], "salinity"))
    for run in runs:
        _check_column(run)
        if out is not None:
            run._output(out, ".nc", ".nc4")
    result = _derive(runs, meanings, settings)
    result.attrs |= {"temperature_run": str(runs[0].path), "salinity_run": str(runs[1].path)}
    result.attrs["mapped"] = " ".join(meanings)
    result.attrs["adjusted"] = "yes" if settings.adjust else "no"
    for run in runs:
        run.warn_if_unconverged()
    log.info("%s", result.attrs["comment"])
    if out is not None:
        with replacing(Path(out), "seawater") as scratch:
            write_atlas(scratch, result)
    return result
