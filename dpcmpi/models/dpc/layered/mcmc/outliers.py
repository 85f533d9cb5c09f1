"""Which rows are outliers: settled before the chains start, as an added variance for each row.

Given the other rows, a row's residual is  r ~ (1 - p) N(0, v) + p N(0, v + w a^2).  Gibbs steps
would judge a row against its noise alone, since the finest layers follow it, and so take hundreds
of sweeps to change their mind. Leave-one-out residuals, r = (K^-1 y)_i / (K^-1)_ii, do not.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.layered.definition import Priors

EM_STEPS = 25


class Mixture(NamedTuple):
    """The distribution of p, a beta, and of w, an inverse gamma."""

    outliers: float
    others: float
    shape: float
    rate: float

    @classmethod
    def prior(cls, priors: Priors, misfit: float) -> "Mixture":
        shape, rate = priors.outlier_variance
        return cls(*priors.outlier_probability, shape, rate * misfit**2)

    @property
    def typical(self) -> tuple[float, float]:
        return self.outliers / (self.outliers + self.others), self.rate / self.shape

    def draw(self, rng: np.random.Generator) -> tuple[float, float]:
        return rng.beta(self.outliers, self.others), self.rate / rng.gamma(self.shape)


def screen(
    strip: Strip, residual: NDArray, variance: NDArray, prior: Mixture
) -> tuple[NDArray[np.float64], Mixture]:
    """Fit the mixture by EM, with a free factor on the variances. Collective.

    Also gives the factor on each row's variance that makes its squared precision the mixture's
    mean, so that it pulls on the layers' variances about as it would under the mixture.
    """
    mixture, square, scale = prior, residual**2, 1.0
    for _ in range(EM_STEPS):
        (p, w), v = mixture.typical, scale * variance
        kept = v / (v + w)
        chance = expit(np.log(p / (1 - p)) + (np.log(kept) + (1 - kept) * square / v) / 2)
        error = (1 - kept) * ((1 - kept) * square + v)
        standard = (1 - chance) * square / variance
        count, errors, standards = strip.sums(np.array([chance, chance * error, standard]))
        rest = strip.total_rows - count
        mixture = Mixture(*np.add(prior, [count, rest, count / 2, errors / 2]))
        scale = (standards + 1) / (rest + 1)
    return (1 - chance + chance * kept**2) ** -0.5, mixture


def damped(variance: NDArray, inflation: NDArray, factor: NDArray, share: float) -> NDArray:
    """The next inflation: a share of the way to variance (factor - 1). Going all the way, two rows
    that contradict each other would be blamed and cleared in turn."""
    now = 1 + inflation / variance
    return variance * np.maximum(now * (factor / now) ** share - 1, 0)
