"""The predictive distribution at any places and times."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.models.dpc.products.maps import compact_blocks
from dpcmpi.models.dpc.products.predictive import Contaminated, in_data_units
from dpcmpi.models.dpc.study.fitted import FittedModel, RowDraws
from dpcmpi.models.dpc.study.records import months_since
from dpcmpi.models.dpc.study.tails import Tails
from dpcmpi.results.scores import Predictive


class Forecast:
    """Running moments of the predictive distribution at some rows, as the model's transform leaves
    them. `latent` leaves out noise. Error variances are on that scale too, and NaN if unknown."""

    def __init__(self, fitted: FittedModel, rows: int, latent: bool = False) -> None:
        self.fitted, self.latent, self.count = fitted, latent, 0
        self.mean, self.squares = np.zeros((2, rows))
        self.noise = np.zeros((3, rows))

    def add(self, batch: RowDraws) -> None:
        for value in batch.field if self.latent else batch.field + batch.offset:
            self.count += 1
            change = value - self.mean
            self.mean += change / self.count
            self.squares += change * (value - self.mean)
        parts = batch.variance, batch.outlier_probability, batch.outlier_variance
        for total, part in zip(self.noise, parts, strict=True):
            total += np.broadcast_to(part, batch.field.shape).sum(axis=0)
        if self.latent:
            self.noise[0] += np.square(np.broadcast_to(batch.offset, batch.field.shape)).sum(axis=0)

    def centre_on(self, mean: RowDraws | None) -> None:
        """After the last batch: take the model's own mean, if it has one, for the draws'."""
        if mean is not None:
            self.mean = (mean.field if self.latent else mean.field + mean.offset)[0]

    def moments(self, error_variance: NDArray) -> NDArray[np.float64]:
        """The fields of `Contaminated`."""
        variance, probability, extra = self.noise / self.count * (not self.latent)
        variance += self.squares / max(self.count - 1, 1)
        if not self.latent:
            usual = self.fitted.error_variance * self.fitted.scale.unit**2
            variance += np.where(np.isnan(error_variance), usual, error_variance)
        return np.array([self.mean, variance, probability, extra])

    def result(self, error_variance: NDArray, effort: NDArray) -> Predictive:
        """Of new observations, in the data's units."""
        found = Contaminated(*self.moments(error_variance))
        return in_data_units(found, self.fitted.transform, None, effort)


def _answerable(fitted: FittedModel, points: pd.DataFrame) -> NDArray[np.intp]:
    lon, lat = points["lon"].to_numpy(np.float64), points["lat"].to_numpy(np.float64)
    time = months_since(fitted.first_year, points["time"].to_numpy())
    known = fitted.covers(lon, lat) & (time >= 0) & (time < fitted.months)
    known[known] = fitted.mapped_months[time[known].astype(int) % 12]
    for axis in fitted.setting.axes:
        values = axis.at_rows(points[known], time[known].astype(np.int64))
        reach = 0.02 * (values + axis.shift) if axis.kind == "depth" else np.inf
        known[known] = (values >= axis.low - reach) & (values <= axis.high + reach)
    return np.flatnonzero(known)


def predict_from(
    fitted: FittedModel, points: pd.DataFrame, errors: NDArray, latent: bool, effort: NDArray
) -> Predictive:
    """NaN for rows outside the period, at places that the model does not cover, or that lack a
    value on one of its axes. `errors` are variances in the data's units."""
    columns, chosen = np.full((5, len(points)), np.nan), _answerable(fitted, points)
    places = (points[name].to_numpy(np.float64)[chosen] for name in ("lon", "lat"))
    for block in row_blocks(fitted, *places):
        rows, forecast = chosen[block], Forecast(fitted, block.size, latent)
        where = fitted.coordinates(points.iloc[rows])
        for batch in fitted.row_draws(where):
            forecast.add(batch)
        forecast.centre_on(fitted.row_mean(where))
        slope = fitted.transform.slope(fitted.transform.inverse(forecast.mean))
        columns[:4, rows] = forecast.moments(errors[rows] * (slope / effort[rows]) ** 2)
        columns[4, rows] = forecast.noise[0] / forecast.count
    noise = columns[4] if latent else None
    found = Contaminated(*columns[:4]).shaped(Tails() if latent else fitted.tails)
    return in_data_units(found, fitted.transform, noise, effort)


def row_blocks(fitted: FittedModel, lon: NDArray, lat: NDArray) -> list[NDArray[np.intp]]:
    """Indices of rows, in compact blocks whose draws and running moments fit in memory."""
    return compact_blocks(lon, lat, 250 + 50 * fitted.batch) if lon.size else []
