"""The mean over the whole atlas in each draw, added up while the maps are made.

Its interval needs the joint draws, which the maps' pass already evaluates at every place.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.models.dpc.study.fitted import FieldDraws, FittedModel, Quantity, centred
from dpcmpi.numerics.jit import jit
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.atlas import field
from dpcmpi.results.intervals import summarise

_QUANTUM = 2.0**-30
"""Of the data's spread. Sums of whole numbers of it are exact, in any order and on any ranks."""


@jit
def _add_rounded(values: NDArray, level: NDArray, weight: NDArray, sums: NDArray) -> None:
    """sums[draw, level[place], t] += round(weight[place] values[draw, place, t])"""
    for draw in range(values.shape[0]):
        for place in range(values.shape[1]):
            total, series, factor = sums[draw, level[place]], values[draw, place], weight[place]
            for month in range(series.size):
                total[month] += np.rint(factor * series[month])


def slope_per_decade(yearly: NDArray) -> NDArray[np.float64]:
    """The least-squares slope along the last axis, which holds two or more consecutive years."""
    decades = (np.arange(yearly.shape[-1]) - (yearly.shape[-1] - 1) / 2) / 10
    return (yearly * decades).sum(axis=-1) / (decades**2).sum()


def has_slope(fitted: FittedModel) -> bool:
    """Whether the field can differ from one year to another."""
    return fitted.months > 12 and (fitted.terms.trend or fitted.terms.anomalies)


class AreaSums:
    """For places that each lie at one of `levels` and stand for an `area`, which may be zero."""

    def __init__(self, fitted: FittedModel, level: NDArray, area: NDArray, levels: int) -> None:
        centre, unit = fitted.scale
        spread = float(np.ptp(fitted.transform.inverse(np.array([centre, centre + unit]))))
        whole = np.bincount(level, area, levels)
        self._fitted, self._level = fitted, level
        self._quantum = _QUANTUM * (spread or 1)
        self._is_dry = whole == 0
        self._weight = area / np.where(self._is_dry, 1, whole)[level] / self._quantum
        self._field = np.zeros((fitted.draw_count + 1, levels, fitted.months))
        self._trend = np.zeros((fitted.draw_count + 1, levels, 1))

    def add(self, places: NDArray[np.intp], first_draw: int, batch: FieldDraws) -> None:
        """The model's own mean, if it has one, comes after the last draw."""
        level, weight = self._level[places], self._weight[places]
        _add_rounded(batch.field, level, weight, self._field[first_draw:])
        _add_rounded(batch.trend[:, :, None].copy(), level, weight, self._trend[first_draw:])

    def _area_means(self, ranks: Communicator) -> FieldDraws:
        """Every draw, with the levels as its places. Collective."""
        scale = np.where(self._is_dry, np.nan, self._quantum)[:, None]
        series = ranks.total(self._field) * scale
        trend = (ranks.total(self._trend) * scale)[..., 0]
        mean = FieldDraws(series[-1:], trend[-1:]) if self._fitted.knows_mean else None
        return next(centred(lambda: [FieldDraws(series[:-1], trend[:-1])], mean))

    def variables(
        self, quantity: Quantity, base: tuple[int, int], ranks: Communicator
    ) -> dict[str, xr.Variable]:
        """`area_mean_anomaly` and its two trends, with their sds and intervals. Collective.

        There are none while the maps hold a covariate at one value.
        """
        fitted = self._fitted
        if fitted.setting.held:
            return {}
        series, trend = self._area_means(ranks)
        by_year = series.reshape(*series.shape[:2], -1, 12)
        in_base = slice(base[0] - fitted.first_year, base[1] - fitted.first_year + 1)
        anomaly = by_year - by_year[:, :, in_base].mean(axis=2, keepdims=True)
        anomaly[..., ~fitted.mapped_months] = np.nan
        draws = {"anomaly": anomaly.reshape(series.shape).swapaxes(1, 2)}
        if has_slope(fitted):
            draws["field_trend"] = slope_per_decade(by_year[..., fitted.mapped_months].mean(axis=3))
        if fitted.terms.trend:
            draws["trend"] = trend
        about = {
            "anomaly": (f"area mean of the anomaly of {quantity.name}", quantity.units),
            "field_trend": ("least-squares slope of the area mean per decade", quantity.per_decade),
            "trend": ("area mean of the trend term per decade", quantity.per_decade),
        }
        parts = {"": "{}", "_sd": "standard deviation of the {}"}
        parts |= {"_lower": "2.5% point of the {}", "_upper": "97.5% point of the {}"}
        column, found = bool(fitted.depths.size), {}
        for name, values in draws.items():
            text, units = about[name]
            dims = ("time",) * (name == "anomaly") + ("depth",) * column
            summary = summarise(values if column else values[..., 0])
            for (end, words), part in zip(parts.items(), summary, strict=False):
                found[f"area_mean_{name}{end}"] = field(dims, part, words.format(text), units, True)
        return found
