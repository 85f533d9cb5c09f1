"""Places and times, and the coordinates in which covariances measure distance."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dpcmpi.geo.distance import EARTH_RADIUS_KM, unit_vectors
from dpcmpi.models.objmap.options import ObjmapOptions

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

YEAR_DAYS = 365.25
MONTHS_APART = 1000.0  # in days: where months are mapped apart, no covariance reaches this far


def as_days(times: ArrayLike) -> Floats:
    """Days since 1970, NaN where unknown."""
    return (np.asarray(times, "M8[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def as_times(days: Floats) -> NDArray[np.datetime64]:
    return np.round(days * 86400).astype(np.int64).astype("M8[s]")


class Points(NamedTuple):
    """Degrees east and north, and days since 1970, which are zero in a static map."""

    lon: Floats
    lat: Floats
    days: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, static: bool) -> Self:
        times = frame["time"] if "time" in frame else np.full(len(frame), "NaT")
        days = np.zeros(len(frame)) if static else as_days(times)
        return cls(frame["lon"].to_numpy(float), frame["lat"].to_numpy(float), days)

    @classmethod
    def beneath(cls, km: Floats, days: Floats) -> Self:
        """The inverse of `km`, for positions on or off the sphere."""
        x, y, z = km.T
        return cls(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))), days)

    @property
    def size(self) -> int:
        return self.lon.size

    def take(self, rows: NDArray | slice) -> Self:
        return type(self)(*(column[rows] for column in self))

    def km(self) -> Floats:
        """Positions in three dimensions, between which distances are chords."""
        return EARTH_RADIUS_KM * unit_vectors(self.lon, self.lat)

    def extent(self) -> float:
        """The diagonal of the box around the points, in km, and at least one."""
        return max(float(np.linalg.norm(np.ptp(self.km(), axis=0))), 1.0)

    def months(self, folded: bool) -> Indices:
        """Months since 1970, or since January."""
        months = as_times(self.days).astype("M8[M]").astype(np.intp)
        return months % 12 if folded else months

    def coordinates(self, options: ObjmapOptions) -> Floats:
        """Three columns of km and two of days. A climatology's time runs round a circle."""
        clock = np.zeros((self.size, 2))
        if options.family == "roemmich-gilson":
            clock[:, 0] = MONTHS_APART * self.months(options.climatology)
        elif options.climatology:
            radius = YEAR_DAYS / (2 * np.pi)
            clock = radius * np.column_stack(
                [np.cos(self.days / radius), np.sin(self.days / radius)]
            )
        else:
            clock[:, 0] = self.days
        return np.column_stack([self.km(), clock])

    def folds(self, count: int) -> Indices:
        """For cross-validation: whole days where there are many, since their errors are alike."""
        days, groups = np.unique(np.floor(self.days), return_inverse=True)
        groups = groups if days.size >= 10 * count else np.arange(self.size)
        return np.random.default_rng(0).permutation(groups.max() + 1)[groups] % count


class Data(NamedTuple):
    """Departures from the first guess, with the variance of each one's stated error."""

    coordinates: Floats
    values: Floats
    errors: Floats

    def take(self, rows: Indices) -> Self:
        return type(self)(*(column[rows] for column in self))


class Estimate(NamedTuple):
    """A mean, its error variance, the noise variance, and the variance that normalises errors."""

    mean: Floats
    variance: Floats
    noise: Floats
    prior: Floats

    @classmethod
    def of(
        cls, mean: Floats, variance: Floats, noise: Floats | float, prior: Floats | float
    ) -> Self:
        return cls(mean, np.maximum(variance, 0), noise + 0 * mean, prior + 0 * mean)

    @classmethod
    def validated(cls, mean: Floats, squared_error: Floats, noise: float, prior: float) -> Self:
        """From a cross-validated error, of which noise is taken to be at most nine tenths."""
        noises = np.minimum(noise, 0.9 * squared_error)
        return cls.of(mean, squared_error - noises, noises, prior)
