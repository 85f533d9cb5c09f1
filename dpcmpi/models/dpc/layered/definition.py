"""The layered model: its layers, its parameters and their priors.

    y_i = sum over layers l of  a_l(s_i) sum_j B_lj(s_i, t_i, u_i) c_lj  +  noise_i  +  outlier_i

    c_lj      ~ N(0, (sd_l b_lj)^2), independently
    noise_i   ~ N(0, error_i^2 + (sd_noise n(s_i))^2)
    outlier_i = 0, or with a small probability N(0, w a(s_i)^2): see `inference.outliers`
    log a(s)  = f_local(s)  +  an annual harmonic of the calendar month, with weights gamma
                +  a further field in a month that is extreme: see `inference.extremes`
    log n(s)  = f_noise(s)  +  the same harmonic
    log b_lj  = f_steady at the knot, for the fine steady layers, which are *patchy*; or else 0

B are products of quadratic B-splines and of a factor in time. A layer may have one further axis u:
depth, the sea bed or a covariate. The amplitude a_l is a(s) for the local layers and 1 for the
rest. In a water column a(s) and n(s) change with depth too, and so does sd_l, by a profile of its
own. The three f are the fields of log sd: see `inference.local_variance`.

Values are on the study's scale, whose unit is the data's mean distance from their mean. A value
may be only a bound on y, or a catch whose mean is exp(y): see `inference.propagation`.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

YEAR = 12.0
DAY = YEAR / 365.25
"""In months, the model's unit of time."""

SEASONAL = ("annual", "semiannual", "cycle")
TRANSIENT = ("anomaly", "weather")
OFFSETS = ("platform", "daily", "drift", "cast")
UNIFORM = ("regional", "regional trend")
"""The parts of the field that are the same everywhere. Splines cannot stand in for them: where the
ocean changes as one, the data reject a spline layer's slopes, and so shrink the whole layer."""
STEPS = (*OFFSETS, *UNIFORM)
"""The terms with no knots in space: one coefficient reaches each row."""


class Layer(NamedTuple):
    """Coefficients that share one variance.

    | term               | factor in time                          |
    |--------------------|-----------------------------------------|
    | mean               | 1                                       |
    | annual, semiannual | the harmonic's cosine and sine          |
    | cycle              | splines on a ring of 12 calendar months |
    | trend              | -1 to 1 over the period                 |
    | anomaly, weather   | splines, `months` apart                 |
    | regional           | steps: months or years, or else epochs  |
    | regional trend     | -1 to 1 over the period                 |
    | platform, daily    | none: one coefficient an offset         |
    | drift              | a platform's steps, `months` long       |
    | cast               | none: an offset that changes with depth |
    """

    term: str
    level: int = 0
    """Its knots are 2^level times as far apart as the finest."""
    months: float = 0.0
    local: bool = False
    """Whether its size varies from place to place, by the amplitude."""
    stepped: bool = False
    """Whether it holds still through each calendar month, as monthly products do, or each year."""
    axis: int = -1
    """Which of the study's further axes it has, if any."""
    intervals: int = 0
    """Between its knots along that axis."""

    @property
    def span(self) -> int:
        """How many splines it has along that axis."""
        return self.intervals + 2 if self.intervals else 1


class Priors(NamedTuple):
    """Log sds are jointly normal, with a soft ceiling. The rest are conjugate."""

    log_sd: tuple[float, float] = (-2.5, 1.5)
    """Mean and sd."""
    log_offset_sd: tuple[float, float] = (-3.2, 0.8)
    """Those of a platform's offsets. An instrument's bias is seldom more than a small share of
    what it measures, so the field takes most of any shift that the data cannot place."""
    log_regional_trend_sd: tuple[float, float] = (-1.2, 0.5)
    """It has a single coefficient, which cannot show its own sd. The usual prior would put most of
    its weight near no change at all."""
    log_noise_sd: tuple[float, float] = log_sd
    log_year_sd: tuple[float, float] = log_sd
    coarsest: float = -0.5
    slope: float = 0.5
    """For the mean and the annual cycle, which carry most of the variance, the mean log sd is
    `coarsest` at the top level and falls by `slope` a level."""
    smoothness: float = 0.8
    """The correlation of the log sds of two layers of a term that are a doubling apart."""
    ceiling: float = 1.0
    """Each sd's density is multiplied by exp(-(sd / ceiling)^2). The layers share the data's
    variance between them, so none should claim many times all of it where no data object."""
    log_amplitude: float = 0.4
    """The sd of each gamma of the amplitude's season."""
    field_precision: float = 10.0
    """The mean precision of the differences between neighbouring cells of a field of log sd. If it
    is infinite, the fields are not learned, and stay as the basis has them."""
    extremes: bool = True
    """Whether a month may be extreme."""
    log_profile: float = 0.7
    """And of each gamma in depth."""
    outlier_probability: tuple[float, float] = (1.0, 99.0)
    """Beta."""
    outlier_variance: tuple[float, float] = (2.0, 20.0)
    """Of w. Inverse gamma: shape and rate, the latter as a multiple of the square of the misfit."""


CATCH_PRIORS = Priors(
    log_noise_sd=(-3.5, 0.1), log_year_sd=(0.0, 0.1), log_amplitude=0.01, extremes=False
)
"""Under a log link, whose unit is a factor of e. A row's scatter is its family's, which leaves the
mean alone, so there is next to no noise, no season of the amplitude and no extreme month. The
years' steps are so wide that an index is not drawn towards its average."""


class VariancePrior:
    """Of theta = (each layer's log sd, the noise's log sd, the gammas), on the first axis."""

    def __init__(
        self,
        layers: list[Layer],
        gammas: int,
        priors: Priors,
        in_depth: int = 0,
        unseen_cycle: float = 1.0,
    ) -> None:
        """The last `in_depth` of the gammas are those of a water column. The annual cycle may be
        `unseen_cycle` times as large as the data's spread suggests."""
        self.sds = len(layers) + 1
        correlation = np.eye(self.sds + gammas)
        for (i, one), (k, other) in itertools.combinations(enumerate(layers), 2):
            alike = max(one.axis, other.axis) < bool(in_depth)  # no axis, or that of depth
            if alike and one.term == other.term and one.term not in TRANSIENT + STEPS:
                levels_apart = abs(one.level - other.level)
                correlation[i, k] = correlation[k, i] = priors.smoothness**levels_apart
        is_sd = np.arange(len(correlation)) < self.sds
        spread = np.where(is_sd, priors.log_sd[1], priors.log_amplitude)
        spread[spread.size - in_depth :] = priors.log_profile
        self.mean = np.where(is_sd, priors.log_sd[0], 0.0)
        self.ceiling = np.full(self.sds, priors.ceiling)
        top = max(layer.level for layer in layers)
        for k, layer in enumerate(layers):
            if layer.term in ("mean", "annual"):
                falling = priors.coarsest - priors.slope * (top - layer.level)
                self.mean[k] = max(falling, self.mean[k] - 1)
            if layer.term == "annual":
                self.mean[k] += math.log(unseen_cycle)
                self.ceiling[k] *= unseen_cycle
            if layer.term in ("platform", "daily", "drift"):
                self.mean[k], spread[k] = priors.log_offset_sd
            if layer.term == "regional trend":
                self.mean[k], spread[k] = priors.log_regional_trend_sd
            if layer.term == "regional" and layer.months == YEAR:
                self.mean[k], spread[k] = priors.log_year_sd
        self.mean[len(layers)], spread[len(layers)] = priors.log_noise_sd
        self.covariance = correlation * np.outer(spread, spread)
        self.precision = np.linalg.inv(self.covariance)

    def excess(self, theta: NDArray) -> NDArray:
        """(sd / ceiling)^2, and zero for the gammas."""
        excess = np.zeros_like(theta)
        excess[: self.sds] = np.exp(2 * theta[: self.sds]) / self.ceiling**2
        return excess

    def energy(self, theta: NDArray) -> tuple[float, NDArray]:
        """Minus the log density of one theta, less a constant, and its gradient."""
        slope, excess = (self.precision * (theta - self.mean)).sum(axis=1), self.excess(theta)
        return float((slope * (theta - self.mean)).sum() / 2 + excess.sum()), slope + 2 * excess

    def curvature(self, theta: NDArray) -> NDArray:
        """The Hessian of the energy."""
        return self.precision + np.diag(4 * self.excess(theta))
