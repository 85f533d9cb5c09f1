"""The predictive distribution at any places and times."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from dpcmpi.engine.draws import Draws
from dpcmpi.models.dpc.fitted import Fitted, Sites
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.pilot import within_month
from dpcmpi.models.dpc.records import error_variances, is_celsius, months_since, voyages_of
from dpcmpi.models.dpc.voyages import platform_of
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Prediction


class Forecast:
    """Running moments over draws, in standard units.

    A platform or platform-day that the fit saw contributes its offset; any other, its variance.
    """

    def __init__(
        self,
        fitted: Fitted,
        lon: NDArray,
        lat: NDArray,
        time: NDArray,
        voyage: NDArray,
        latent: bool,
    ) -> None:
        self.fitted, self.latent = fitted, latent
        self.sites, self.month = Sites(fitted.lattice, lon, lat), time.astype(np.int32)
        self.cycle: NDArray = np.zeros(lon.size)
        if fitted.terms.dates:
            laid = self.sites.lay_out(self.month), self.sites.lay_out((time % 1).astype(np.float32))
            cycle = within_month(self.sites.points, fitted.lattice.reach, fitted.pilot, *laid)
            self.cycle = cycle[self.sites.place]
        self.platform = platform_of(voyage)
        self.voyage = np.searchsorted(fitted.voyages, voyage).clip(max=fitted.voyages.size - 1)
        self.seen_day = np.isin(voyage, fitted.voyages) & (self.platform > 0)
        self.count, self.noise = 0, np.zeros(2)
        self.mean, self.squares, self.variance = np.zeros((3, lon.size))

    def add(self, draw: Arrays) -> None:
        corners = draw["field"][self.sites.corners, self.month[:, None]]
        value = (self.sites.weights(draw["mean_shapes"]) * corners).sum(axis=1) + self.cycle
        if not self.latent:
            self.noise += draw["noise"][:2]
            self.variance += self.sites.average(draw["noise_shapes"], draw["knot_variance"])
            if self.fitted.terms.platform_offsets:
                named, (platform_variance, daily_variance) = self.platform > 0, draw["noise"][2:]
                value += named * draw["platform"][self.platform]
                value += self.seen_day * draw["daily"][self.voyage]
                self.variance += ~named * platform_variance + ~self.seen_day * daily_variance
        self.count += 1
        change = value - self.mean
        self.mean += change / self.count
        self.squares += change * (value - self.mean)

    def result(self, error_variance: NDArray) -> Prediction:
        """In the data's units, as is `error_variance`, which is NaN where unknown."""
        centre, unit = self.fitted.scale
        variance = self.squares / max(self.count - 1, 1)
        if not self.latent:
            stated = error_variance / unit**2
            variance = variance + self.variance / self.count
            variance += np.where(np.isnan(stated), self.fitted.error_variance, stated)
        probability, extra = self.noise / self.count
        mean, half = centre + unit * self.mean, unit * _half_width(variance, probability, extra)
        return Prediction(
            mean, unit * np.sqrt(variance + probability * extra), mean - half, mean + half
        )


def _half_width(variance: NDArray, probability: float, extra: float) -> NDArray:
    """Of the central 95% of a normal that has `extra` more variance with some probability."""
    narrow, wide = np.sqrt(np.maximum(variance, 1e-30)), np.sqrt(variance + extra + 1e-30)
    low, high = 1.95 * narrow, 1.97 * wide
    for _ in range(30):
        middle = (low + high) / 2
        short = (1 - probability) * ndtr(middle / narrow) + probability * ndtr(
            middle / wide
        ) < 0.975
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


def predict_from(
    fitted: Fitted, draws: Iterable[Arrays], points: pd.DataFrame, errors: NDArray, latent: bool
) -> Prediction:
    """NaN for rows outside the period, or more than a knot spacing outside the region."""
    lon, lat = points["lon"].to_numpy(np.float64), points["lat"].to_numpy(np.float64)
    time = months_since(fitted.first_year, points["time"].to_numpy())
    known = fitted.lattice.covers(lon, lat) & (time >= 0) & (time < fitted.months)
    known[known] = fitted.mapped_months[time[known].astype(int) % 12]
    columns = np.full((4, len(points)), np.nan)
    if known.any():
        voyage = voyages_of(points[known], fitted.platforms)
        forecast = Forecast(fitted, lon[known], lat[known], time[known], voyage, latent)
        for draw in draws:
            forecast.add(draw)
        columns[:, known] = forecast.result(errors[known])
    return Prediction(*columns)


def predict(
    folder: RunFolder, options: FitOptions, points: pd.DataFrame, variable: str, latent: bool
) -> Prediction:
    """See `models.contract`."""
    celsius = is_celsius(variable, folder.read_summary()["units"])
    errors = error_variances(points, celsius, options.error)
    draws = Draws.of(folder).fields()
    return predict_from(Fitted.load(folder / "model.h5"), draws, points, errors, latent)
