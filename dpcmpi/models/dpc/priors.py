"""The model's terms and priors, in standard units.

A standard unit is the typical misfit of a smooth seasonal climatology to the data, so the default
priors say the same about Celsius, Fahrenheit, salinity or oxygen.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

MONTHS_PER_DECADE = 120
COEFFICIENT_NAMES = (
    "mean",
    "trend",
    "annual_sin",
    "annual_cos",
    "semiannual_sin",
    "semiannual_cos",
)
MEAN, TREND = 0, 1
HARMONICS = slice(2, 6)

NEIGHBOURS = 4
"""A conditional variance given four neighbours, as the paper quotes, is an edge's over this."""


class Terms(NamedTuple):
    """Which parts of the model are present."""

    flexible: bool = True
    bezier: bool = False
    """Of a fixed kernel: whether its power is 2 and not 1.5."""
    trend: bool = True
    seasons: bool = True
    seasonal_drift: bool = True
    dates: bool = True
    anomalies: bool = True
    platform_offsets: bool = True
    daily_offsets: bool = True
    outliers: bool = True
    block_moves: bool = True
    spherical: bool = True

    @property
    def fixed_power(self) -> float:
        """1.5 interpolates between knots almost linearly, where 2 leaves terraces."""
        return 2.0 if self.bezier else 1.5

    @property
    def coefficients(self) -> NDArray[np.bool_]:
        return np.array([True, self.trend, *[self.seasons] * 4])


class InverseGamma(NamedTuple):
    """The prior of a variance."""

    shape: float
    rate: float

    def given(self, count: float, squares: float, rng: np.random.Generator) -> float:
        """A draw after seeing `count` zero-mean normals with this sum of squares."""
        return (self.rate + squares / 2) / rng.gamma(self.shape + count / 2)

    def update(
        self, variance: float, count: float, squares: float, rng: np.random.Generator
    ) -> float:
        """`given`, in the form that `HalfT` needs."""
        return self.given(count, squares, rng)

    def log_density(self, variance: float) -> float:
        """Of the log variance, less a constant."""
        return -self.shape * math.log(variance) - self.rate / variance


class HalfT(NamedTuple):
    """The prior of a variance whose square root is half Student's t.

    Unlike an inverse gamma with a small rate it has no spike near zero, which would split the
    posterior of a weakly identified field between smooth and rough.
    """

    scale: float
    freedom: float = 2.0

    def update(
        self, variance: float, count: float, squares: float, rng: np.random.Generator
    ) -> float:
        """A Gibbs step. The prior is a mixture of inverse gammas, so first draw the component."""
        mixing = rng.gamma((self.freedom + 1) / 2) / (self.freedom / variance + self.scale**-2)
        return InverseGamma(self.freedom / 2, self.freedom * mixing).given(count, squares, rng)

    def log_density(self, variance: float) -> float:
        """Of the log variance, less a constant."""
        tail = (self.freedom + 1) * math.log1p(variance / (self.freedom * self.scale**2))
        return (math.log(variance) - tail) / 2


class Priors(NamedTuple):
    """Variances of fields are those of the difference along an edge."""

    coefficients: tuple[InverseGamma | HalfT, ...] = (HalfT(1.0), *[HalfT(0.3)] * 5)
    log_variance: InverseGamma = InverseGamma(1, NEIGHBOURS * 0.1)
    ridge: float = 0.01
    """The weight, summed over knots, of the edge from each to zero that makes the fields proper."""
    drift_cap: float = 0.005
    """The largest variance that the discount recursion assumes for a seasonal coefficient."""
    innovation: InverseGamma = InverseGamma(1, 0.005)
    persistence: tuple[float, float] = (0.0, 0.98)
    """Uniform."""
    decay: tuple[float, float] = (1e-4, 4.0)
    """Log-uniform. The anomaly's range is about 1 / sqrt(decay) knot spacings."""
    platform: InverseGamma = InverseGamma(1, 0.002)
    daily: InverseGamma = InverseGamma(1, 0.002)
    outlier_log_odds: tuple[float, float] = (-4.0, 1.0)
    outlier_log_variance: tuple[float, float] = (3.0, 1.0)
    """These two are normal: mean and sd."""

    @classmethod
    def paper(cls, unit: float) -> Self:
        """Lemos and Sansó's, where a standard unit is `unit` degrees."""
        level = InverseGamma(1, NEIGHBOURS * 0.1 / unit**2)
        trend = InverseGamma(2, NEIGHBOURS * 0.002 * (MONTHS_PER_DECADE / unit) ** 2)
        return cls(coefficients=(level, trend, *[level] * 4), drift_cap=0.1)


def harmonics(month: NDArray) -> NDArray[np.float64]:
    """The four seasonal regressors, on a last axis. Month 0 is the middle of a January."""
    angle = 2 * np.pi * (np.asarray(month, np.float64) + 1) / 12
    return np.stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)], axis=-1)


def design_matrix(months: int) -> NDArray[np.float64]:
    """(month, coefficient): 1, decades from the middle of the period, and the harmonics."""
    month = np.arange(months)
    decades = (month - (months - 1) / 2) / MONTHS_PER_DECADE
    return np.column_stack([np.ones(months), decades, harmonics(month)])
