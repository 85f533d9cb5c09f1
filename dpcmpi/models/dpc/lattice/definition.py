"""The single-lattice model: its terms, its priors, and the state that a chain holds.

Row i lies at place s, in month t, on day d of platform p. With w_k(s) the kernel weights of the
knots k, which sum to one (`geometry.kernels`), and v_k(s) a second set of them:

    y_i = sum_k w_k(s) f_kt + cycle(s, date) + platform_p + daily_pd + e_i
    e_i ~ N(0, sum_k v_k(s) exp(log_variance_k) + error_i + outlier_i exp(outlier_log_variance))
    f_kt = design_t . c_k + harmonics_t . drift_kt + a_kt

With L the Laplacian of the knots' graph and M their areas:

    term            prior                                                  in `mcmc.state.State`
    c               N(0, edge_variance (L + ridge M)^-1), each of the six  nodes, edge_variance
    drift           random walks, whose steps a discount factor sets       field, discount
    a               AR(1), innovations N(0, variance (L + decay M)^-1)     nodes, scalars
    log_variance    N(0, log_variance_edge (L + ridge M)^-1)               log_variance
    w, v            uniform power, axes and angle at each knot, or fixed   mean_kernel, noise_kernel
    platform, daily independent normals, with a variance for each kind     offsets, scalars
    outlier         independent Bernoulli                                  scalars

`cycle` is the pilot fit's seasonal cycle within the month, and is fixed. `study.terms.Terms` says
which terms are present, and `Priors` holds the priors of the parameters above.

All is in standard units. One is the typical misfit of a smooth seasonal climatology to the data, so
the default priors say the same about Celsius, Fahrenheit, salinity or oxygen.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.variance_priors import HalfT, InverseGamma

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


@dataclass
class Scalars:
    """Parameters, and their Metropolis step sizes. The variance of an absent term is zero."""

    log_variance_edge: float = 1.0
    innovation_variance: float = 0.0
    persistence: float = 0.0
    persistence_step: float = 0.05
    decay: float = 1.0
    platform_variance: float = 0.0
    daily_variance: float = 0.0
    outlier_log_odds: float = -math.inf
    outlier_log_variance: float = 0.0
    outlier_log_odds_step: float = 0.2
    outlier_log_variance_step: float = 0.2

    @property
    def outlier_probability(self) -> float:
        return 1 / (1 + math.exp(-self.outlier_log_odds))


def harmonics(month: NDArray) -> NDArray[np.float64]:
    """The four seasonal regressors, on a last axis. Month 0 is the middle of a January."""
    angle = 2 * np.pi * (np.asarray(month, np.float64) + 1) / 12
    return np.stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)], axis=-1)


def design_matrix(months: int) -> NDArray[np.float64]:
    """(month, coefficient): 1, decades from the middle of the period, and the harmonics."""
    month = np.arange(months)
    decades = (month - (months - 1) / 2) / MONTHS_PER_DECADE
    return np.column_stack([np.ones(months), decades, harmonics(month)])
