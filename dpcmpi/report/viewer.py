"""The numbers from which the browser draws the page's maps and series, within a budget of bytes."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from dpcmpi.report import beside, style, words
from dpcmpi.report.coast import shores
from dpcmpi.report.maps import Chart
from dpcmpi.report.packing import deflated, pack, pack_marks, round_step
from dpcmpi.report.parts import Map, Series, Viewer
from dpcmpi.report.style import Kind, Scale

PAGE_BYTES = 9_000_000
"""What all of a page's sliders may take. The rest takes 2 or 3 MB more."""
MAP_BYTES = 500_000
"""What a single map may take."""
OUTLINE_WIDTH = 4000
_BYTES_PER_VALUE = 0.6  # a hopeful guess, for the first try
_MOST_ACROSS = 720
_STEPS_IN_SD, _STEPS_IN_LEAST_SD, _STEPS_IN_BAND = 20, 4, 50
_MOST_RINGS = 20_000
_VERTICAL = ("depth", "pressure", "isopycnal")
_BLANK, _SEA, _LAND = 0, 1, 2


def frame_labels(axis: xr.DataArray) -> list[str]:
    """What the slider shows at each stop."""
    if axis.name == "month":
        return [style.MONTHS[month - 1] for month in axis.values]
    if axis.dtype.kind != "M":
        return [f"{each:g} {words.spell(axis.attrs.get('units'))}".strip() for each in axis.values]
    days = axis.values.astype("datetime64[D]").tolist()
    monthly = all(day.day == 15 for day in days)
    return [
        f"{f'{day.day} ' * (not monthly)}{style.MONTHS[day.month - 1]} {day.year}" for day in days
    ]


def _stops(axis: xr.DataArray, period: str) -> dict[str, Any]:
    """Each stop's `key` in an address or a file, and its position `at` along a place's series."""
    name = str(axis.name)
    if period == "year":
        years = axis.dt.year.values.tolist()
        return {"name": name, "keys": list(map(str, years)), "at": years, "label": ""}
    if axis.dtype.kind == "M":
        unit = "M" if (axis.dt.day == 15).all() else "D"
        keys = axis.values.astype(f"datetime64[{unit}]").astype(str).tolist()
        at = (axis.dt.year + (axis.dt.dayofyear - 0.5) / (365 + axis.dt.is_leap_year)).values
        return {"name": name, "keys": keys, "at": at.round(4).tolist(), "label": ""}
    label = "" if name == "month" else style.label(name, axis.attrs.get("units"))
    keys = [f"{each:g}" for each in axis.values]
    found = {"name": name, "keys": keys, "at": axis.values.tolist(), "label": label}
    return found | {"downwards": name in _VERTICAL}


def _legend(scale: Scale, text: str) -> dict[str, Any]:
    return {
        "levels": scale.levels.tolist(),
        "colours": list(map(to_hex, scale.shades)),
        "ticks": scale.ticks.tolist(),
        "text": text,
    }


def _legends(maps: xr.DataArray, kind: Kind, name: str, within: Any) -> list[dict[str, Any]]:
    """One for all times, but one for each level, since the deep ocean varies so much less."""
    groups = maps.values if maps.dims[0] in _VERTICAL else [maps.values]
    text = style.label(name, maps.attrs.get("units"))
    return [_legend(Scale.of(each, kind, name, within), text) for each in groups]


def _step(sd: NDArray) -> float:
    """A twentieth of the smaller standard deviations, which are those of the sampled waters.

    Those of a skewed variable span decades, so the least of all must not be rounded away either.
    """
    some = sd[:: len(sd) // 12 + 1]
    smaller = np.percentile(some[some > 0], 25) if np.any(some > 0) else 1e-3
    least = np.min(sd, where=sd > 0, initial=np.inf)
    return round_step(min(smaller / _STEPS_IN_SD, least / _STEPS_IN_LEAST_SD))


def _in_blocks(marks: NDArray[np.bool_], stride: int) -> NDArray[np.bool_]:
    """Whether any grid point that is nearest to each one kept is marked."""
    for axis in (1, 2) if stride > 1 else ():
        starts = (np.arange(0, marks.shape[axis], stride) - stride // 2).clip(0)
        marks = np.logical_or.reduceat(marks, starts, axis)
    return marks


def _thinned(
    parts: Mapping[str, NDArray],
    marks: Mapping[str, NDArray],
    chart: Chart,
    step: float,
    stride: int,
) -> dict[str, Any]:
    every = np.s_[:, ::stride, ::stride]
    lon, lat = chart.lon[::stride], chart.lat[::stride]
    sea = np.isfinite(parts["mean"][every]).any(axis=0)
    cells = np.where(sea, _SEA, np.where(chart.on_land(lon, lat), _LAND, _BLANK))
    rows, columns = np.nonzero(sea)
    wet = stride * (rows * chart.lon.size + columns)
    return {
        "stride": stride,
        "lon": lon.round(5).tolist(),
        "lat": lat.round(5).tolist(),
        "cells": deflated(cells.astype(np.uint8)),
        "parts": {
            name: pack(each.reshape(len(each), -1).take(wet, axis=1), step)
            for name, each in parts.items()
        },
        "marks": {
            name: pack_marks(_in_blocks(each, stride) if name == "observed" else each[every])
            for name, each in marks.items()
        },
    }


def bytes_in(grids: Mapping[str, Any]) -> int:
    values = sum(len(part["data"]) for part in grids.get("parts", {}).values())
    return values + sum(map(len, grids.get("marks", {}).values()))


def _grids(
    parts: Mapping[str, Any], marks: Mapping[str, Any], chart: Chart, step: float, budget: int
) -> dict[str, Any]:
    """If the maps would pass the budget, only every `stride`th grid point is kept."""
    shape = -1, chart.lat.size, chart.lon.size
    parts = {name: np.reshape(np.asarray(each), shape) for name, each in parts.items()}
    marks = {name: np.reshape(np.asarray(each), shape) for name, each in marks.items()}
    sample = parts["mean"][:: len(parts["mean"]) // 12 + 1]
    values = len(parts) * len(parts["mean"]) * np.isfinite(sample).any(axis=0).sum()
    across = max(shape)
    stride = math.ceil(max(math.sqrt(values * _BYTES_PER_VALUE / budget), across / _MOST_ACROSS))
    while True:
        grids = _thinned(parts, marks, chart, step, stride)
        size = bytes_in(grids)
        if size <= budget or stride >= across:
            return grids
        stride = math.ceil(stride * math.sqrt(size / budget))


def _selection(values: xr.DataArray, axes: Collection[Any]) -> str:
    """The Python that takes a variable from the whole atlas, with `{name}` for its name."""
    fixed = [
        f"{name}={str(at.values)[:10]!r}" if at.dtype.kind == "M" else f"{name}={at.item():g}"
        for name, at in values.coords.items()
        if not at.ndim and name in axes
    ]
    return "run.atlas['{name}']" + f".sel({', '.join(fixed)})" * bool(fixed)


def _best_known(sd: NDArray, chart: Chart) -> list[float]:
    """The longitude and latitude at which a map's standard deviation is least."""
    row, column = divmod(int(np.nan_to_num(sd, nan=np.inf).argmin()), chart.lon.size)
    return [round(float(chart.lon[column]), 5), round(float(chart.lat[row]), 5)]


def packed(viewer: Viewer, chart: Chart, budget: int, axes: Collection[Any] = ()) -> dict[str, Any]:
    """The maps of a slider, at each of its stops. `axes` are those of the run's whole atlas."""
    mean = viewer.atlas[viewer.name].compute()
    parts = {"mean": mean} | {
        part: each.compute() for part, each in beside.companions(viewer.atlas, mean).items()
    }
    sd = parts["sd"].values.reshape(-1, chart.lat.size, chart.lon.size)
    marks, rows = {}, viewer.rows() if viewer.rows else None
    if (supported := beside.support(viewer.atlas, mean)) is not None:
        marks["supported"] = supported.values >= 0.5
    if rows:
        marks["observed"] = rows.boxes
    within = beside.sampled(viewer.atlas, mean)
    axis, selection = mean[mean.dims[0]], _selection(mean, axes)
    stop = f".isel({axis.name}={{index}})" * (mean.ndim == 3)
    return _grids(parts, marks, chart, _step(sd), budget) | {
        "title": viewer.title,
        "name": viewer.name,
        "kind": viewer.kind,
        "binned": chart.binned,
        "units": words.spell(mean.attrs.get("units")),
        "frames": list(viewer.labels) or (frame_labels(axis) if mean.ndim == 3 else [""]),
        "axis": _stops(axis, viewer.period) if mean.ndim == 3 else None,
        "start": int(viewer.start),
        "rows": rows.counts.tolist() if rows else None,
        "period": viewer.period,
        "place": _best_known(sd[viewer.start], chart),
        "selection": selection,
        "call": viewer.call or f"{selection}{stop}.plot()",
        "legends": {
            "mean": _legends(mean, viewer.kind, viewer.variable, viewer.kind == "value" or within),
            "sd": _legends(parts["sd"], "spread", "standard deviation", within),
        },
    }


def packed_map(shown: Map, chart: Chart) -> dict[str, Any]:
    """A single map, in the form of a slider with one stop."""
    marks = {}
    if shown.supported is not None:
        marks["supported"] = shown.supported.values >= 0.5
    if shown.doubtful is not None:
        marks["sign_uncertain"] = shown.doubtful > 0
    band = shown.scale.levels[1] - shown.scale.levels[0]
    step = 1 if shown.kind == "count" else round_step(band / _STEPS_IN_BAND)
    rings = np.empty((0, 2))
    if shown.marked is not None:
        rings = np.column_stack([chart.box.unwrap(shown.marked[0]), shown.marked[1]])
    return _grids({"mean": shown.values, **shown.companions}, marks, chart, step, MAP_BYTES) | {
        "title": shown.title,
        "name": shown.values.name,
        "kind": shown.kind,
        "binned": chart.binned or shown.kind == "count",
        "units": words.spell(shown.units),
        "frames": [""],
        "start": 0,
        "rings": rings[:: len(rings) // _MOST_RINGS + 1].round(3).tolist(),
        "legends": {"mean": [_legend(shown.scale, style.label(shown.quantity, shown.units))]},
    }


def _rounded(values: NDArray) -> list[float | None]:
    return [float(f"{each:.5g}") if math.isfinite(each) else None for each in values.tolist()]


def packed_series(series: Series) -> dict[str, Any]:
    slope = series.slope and {"label": series.slope.label, "values": _rounded(series.slope.values)}
    axis = {"name": "time", "keys": list(series.dates), "at": series.years.round(4).tolist()}
    return {
        "title": series.title,
        "axis": axis | {"label": ""},
        "frames": list(series.dates),
        "parts": {name: _rounded(each) for name, each in series.parts.items()},
        "label": series.label,
        "zero": series.is_change,
        "slope": slope,
    }


def outline(chart: Chart) -> dict[str, Any]:
    """The land as SVG paths `OUTLINE_WIDTH` across, and the frame that all maps share."""
    west, east, south, north = chart.box
    size = OUTLINE_WIDTH * np.array([1, chart.shape])

    def path(lines: list[NDArray]) -> str:
        scaled = ((each - (west, north)) / (east - west, south - north) for each in lines)
        points = (np.rint(size * each).astype(int).ravel().tolist() for each in scaled)
        return "".join("M" + " ".join(map(str, each)) for each in points)

    return {
        "land": path(chart.rings) if chart.filled else "",
        "coast": path(shores(chart.rings)),
        "frame": {
            "box": chart.box,
            "size": size.tolist(),
            "lon": [(x, words.longitude(x)) for x in chart.ticks("lon").tolist()],
            "lat": [(y, words.latitude(y)) for y in chart.ticks("lat").tolist()],
        },
    }
