"""Heat content by layer: its map, its area mean through time, and its trends.

Conservative Temperature is exact for each draw's monthly climatology. A month's departure from that
is the temperature's, times the slope of the one against the other; salinity's is left out.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.geo.grid import Grid
from dpcmpi.models.dpc.products import vertical
from dpcmpi.models.dpc.products.joint import describe, prefixed
from dpcmpi.models.dpc.products.maps import slope_weights
from dpcmpi.models.dpc.products.seawater.physics import (
    HEAT_CAPACITY,
    Meanings,
    Sites,
    Water,
    conservative_slope,
)
from dpcmpi.models.dpc.study.fitted import FieldDraws, FittedModel
from dpcmpi.results.atlas import axis, field
from dpcmpi.results.intervals import summarise

DECADE = 3652.425 * 86400
"""In seconds."""
_METRES_PER_DEGREE = 111_195.0
_MAPS = {
    "heat_content": ("heat content above 0 degrees Celsius", "J m-2"),
    "heat_trend": ("trend term of the heat content", "W m-2"),
    "heat_field_trend": ("least-squares slope of the heat content", "W m-2"),
}


class Block(NamedTuple):
    """Some water columns. Their cells are in the order of `read`, (place, level)."""

    boxes: NDArray[np.intp]
    lon: NDArray[np.float64]
    lat: NDArray[np.float64]
    nodes: NDArray[np.float64]
    """(place, level): the mapped depths, of which those below the bed are moved up to it."""

    @property
    def read(self) -> NDArray[np.bool_]:
        return np.diff(self.nodes, prepend=-np.inf) > 0

    @property
    def cells(self) -> tuple[NDArray, NDArray, NDArray]:
        place = np.nonzero(self.read)[0]
        return self.lon[place], self.lat[place], self.nodes[self.read]


class HeatContent:
    """It takes the blocks in turn: `start`, `add` for each batch of draws, and `finish`."""

    def __init__(
        self, fitted: FittedModel, grid: Grid, layers: NDArray, draws: int, meanings: Meanings
    ) -> None:
        self.fitted, self.grid, self.layers = fitted, grid, layers
        self._meanings = meanings
        self._mapped = fitted.mapped_months / fitted.mapped_months.sum()
        self._slope = slope_weights(fitted.mapped_months, fitted.months).astype(np.float32)
        self._maps = np.full((len(_MAPS), 5, len(layers), np.prod(grid.shape)), np.nan, np.float32)
        self._series = np.zeros((draws, len(layers), fitted.months))
        self._totals, self._area = np.zeros((len(_MAPS), draws, len(layers))), np.zeros(len(layers))

    def start(self, block: Block) -> None:
        lon, lat, depth = block.cells
        self._block, self._sites = block, Sites.of(lon, lat, depth[:, None], self._meanings)
        metres = np.array([vertical.thickness(block.nodes, *layer) for layer in self.layers])
        self._capacity, self._wet = HEAT_CAPACITY * metres, metres.any(axis=2)
        side = self.grid.resolution * _METRES_PER_DEGREE
        self._box = side**2 * np.cos(np.radians(block.lat))
        self._area += self._wet @ self._box
        self._draws = np.empty((len(_MAPS), len(self._series), *self._wet.shape))

    def add(self, at: slice, batch: FieldDraws, temperature: NDArray, salinity: NDArray) -> None:
        """Temperature's draws, and both climatologies of them as (draw, cell, calendar month)."""
        read, water = self._block.read, Water.of(temperature, salinity, self._sites)
        sa, t = water.sa @ self._mapped, temperature @ self._mapped
        slope = conservative_slope(sa, t, water.p[..., 0], self._meanings.temperature)
        weights = (self._capacity * self._box[:, None])[:, read]
        departures = (weights * slope[:, None]).astype(np.float32)
        for k, series in enumerate(self._series[at]):
            anomaly = batch.field[k] - np.tile(temperature[k], self.fitted.months // 12)
            series += departures[k] @ anomaly
        values = np.zeros((len(_MAPS), len(slope), *read.shape))
        values[0][:, read] = water.ct @ self._mapped
        values[1][:, read] = slope * batch.trend / DECADE
        values[2][:, read] = slope * (batch.field @ self._slope) / DECADE
        self._draws[:, at] = np.einsum("mdpz,lpz->mdlp", values, self._capacity, optimize=True)

    def finish(self) -> None:
        self._totals += self._draws @ self._box
        for maps, draws in zip(self._maps, self._draws, strict=True):
            maps[..., self._block.boxes] = np.where(self._wet, summarise(draws), np.nan)

    def dataset(self) -> xr.Dataset:
        """A layer that lies wholly below the sea bed is NaN. There are no area means while a
        covariate is held at one value."""
        fitted, area = self.fitted, np.where(self._area > 0, self._area, np.nan)
        years = fitted.first_year + np.arange(fitted.months // 12)
        result = xr.Dataset(
            {"layer_area": field(["layer"], self._area, "area of the sea in the layer", "m2")},
            {
                "layer_top": field(["layer"], self.layers[:, 0], "depth of the layer's top", "m"),
                "layer_bottom": field(["layer"], self.layers[:, 1], "depth of its bottom", "m"),
                "time": axis("time", fitted.times.astype("datetime64[s]")),
                "year": field(["year"], years, "calendar year", "1"),
            },
        )

        def put(name: str, dims: tuple[str, ...], values: NDArray, text: str, units: str) -> None:
            parts = describe(("layer", *dims), values, text, units, units == "W m-2")
            result.update(prefixed(name, parts))

        has_slope = fitted.months > 12 and (fitted.terms.trend or fitted.terms.anomalies)
        for k, (name, (text, units)) in enumerate(_MAPS.items()):
            if (True, fitted.terms.trend, has_slope)[k]:
                maps = self._maps[k].reshape(5, -1, *self.grid.shape)
                put(name, ("lat", "lon"), maps, text, units)
                means = summarise(self._totals[k] / area)
                put(f"area_{name}", (), means, f"area mean of the {text}", units)
        series, text = self._series / area[:, None], "area mean of the anomaly of the heat content"
        annual = series.reshape(*series.shape[:2], -1, 12) @ self._mapped
        series[..., ~np.resize(fitted.mapped_months, fitted.months)] = np.nan
        put("heat_anomaly", ("time",), summarise(series), text, "J m-2")
        put("annual_heat_anomaly", ("year",), summarise(annual), f"yearly {text}", "J m-2")
        if fitted.setting.held:
            return result[["layer_area", *(name for name in result if "lat" in result[name].dims)]]
        return result
