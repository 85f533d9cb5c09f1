"""The predictive distribution at any places and times."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from dpcmpi.models.dpc.products.maps import blocks
from dpcmpi.models.dpc.study.fitted import FittedModel, RowDraws
from dpcmpi.models.dpc.study.records import (
    coordinates_of,
    months_since,
)
from dpcmpi.results.scores import Prediction


class Forecast:
    """Running moments of the predictive distribution at some rows. `latent` leaves out noise."""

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
        if not self.latent:
            parts = batch.variance, batch.outlier_probability, batch.outlier_variance
            for total, part in zip(self.noise, parts, strict=True):
                total += np.broadcast_to(part, batch.field.shape).sum(axis=0)

    def _mixture(self, error_variance: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The variance, and the probability and size of an outlier's extra variance."""
        variance, probability, extra = self.noise / self.count
        variance += self.squares / max(self.count - 1, 1)
        if not self.latent:
            usual = self.fitted.error_variance * self.fitted.scale.unit**2
            variance += np.where(np.isnan(error_variance), usual, error_variance)
        return variance, probability, extra

    def p_values(self, observed: NDArray, error_variance: NDArray) -> NDArray:
        """The chance of a higher value than that observed."""
        (variance, probability, extra), gap = self._mixture(error_variance), self.mean - observed
        narrow, wide = ndtr(gap / np.sqrt(variance)), ndtr(gap / np.sqrt(variance + extra))
        return (1 - probability) * narrow + probability * wide

    def result(self, error_variance: NDArray) -> Prediction:
        """`error_variance` is in the data's units, and NaN where unknown."""
        variance, probability, extra = self._mixture(error_variance)
        mean, half = self.mean, _half_width(variance, probability, extra)
        return Prediction(mean, np.sqrt(variance + probability * extra), mean - half, mean + half)


def _half_width(variance: NDArray, probability: NDArray, extra: NDArray) -> NDArray:
    """Of the central 95% of a normal that has `extra` more variance with some probability."""
    narrow, wide = np.sqrt(np.maximum(variance, 1e-300)), np.sqrt(variance + extra + 1e-300)
    low, high = 1.95 * narrow, 1.97 * wide
    for _ in range(30):
        middle = (low + high) / 2
        short = (1 - probability) * ndtr(middle / narrow) + probability * ndtr(
            middle / wide
        ) < 0.975
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


def predict_from(
    fitted: FittedModel, points: pd.DataFrame, errors: NDArray, latent: bool
) -> Prediction:
    """NaN for rows outside the period, or at places that the model does not cover."""
    lon, lat = points["lon"].to_numpy(np.float64), points["lat"].to_numpy(np.float64)
    time = months_since(fitted.first_year, points["time"].to_numpy())
    known = fitted.covers(lon, lat) & (time >= 0) & (time < fitted.months)
    known[known] = fitted.mapped_months[time[known].astype(int) % 12]
    columns, chosen = np.full((4, len(points)), np.nan), np.flatnonzero(known)
    for block in row_blocks(fitted, chosen.size):
        rows, forecast = chosen[block], Forecast(fitted, block.size, latent)
        where = coordinates_of(points.iloc[rows], fitted.first_year, fitted.platforms)
        for batch in fitted.row_draws(where):
            forecast.add(batch)
        columns[:, rows] = forecast.result(errors[rows])
    return Prediction(*columns)


def row_blocks(fitted: FittedModel, count: int) -> list[NDArray[np.intp]]:
    """Indices of rows, in blocks whose draws and running moments fit in memory."""
    return blocks(count, 250 + 50 * fitted.batch) if count else []
