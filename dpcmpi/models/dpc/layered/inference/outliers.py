"""Which rows are outliers: settled before the chains start, as an added variance for each row.

Given the other rows, a row's residual is  r ~ (1 - p) N(0, v) + p N(0, v + w a^2).  Gibbs steps
would judge a row against its noise alone, since the finest layers follow it, and so take hundreds
of sweeps to change their mind. Leave-one-out residuals, r = (K^-1 y)_i / (K^-1)_ii, do not.

Moderate outliers are misread thermometers in one data set and real eddies in another. So they are
discounted only if the pilot finds that to predict hidden rows better; gross ones always are.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.inference.posterior import Posterior

log = logging.getLogger(__name__)

ROUNDS = 10
"""The most of the pilot's that change the outliers."""
EM_STEPS = 25
RELUCTANCE = 15.0
"""Taken off a row's log odds of being an outlier, so that only those about 7 sds out are."""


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
    strip: Strip,
    residual: NDArray,
    variance: NDArray,
    prior: Mixture,
    gross: bool = False,
    seen: Any = True,
) -> tuple[NDArray[np.float64], Mixture]:
    """Fit the mixture to the `seen` rows by EM, with a free factor on the variances. Collective.

    Also gives the factor on each row's variance that makes its squared precision the mixture's
    mean, so that it pulls on the layers' variances about as it would under the mixture.
    """
    mixture, square, scale = prior, residual**2, 1.0
    for _ in range(EM_STEPS):
        (p, w), v = mixture.typical, scale * variance
        kept = v / (v + w)
        chance = expit(
            np.log(p / (1 - p)) - gross * RELUCTANCE + (np.log(kept) + (1 - kept) * square / v) / 2
        )
        error = (1 - kept) * ((1 - kept) * square + v)
        standard = (1 - chance) * square / variance
        parts = seen * np.array([chance, 1 - chance, chance * error, standard])
        count, rest, errors, standards = strip.sums(parts)
        mixture = Mixture(*np.add(prior, [count, rest, count / 2, errors / 2]))
        scale = (standards + 1) / (rest + 1)
    return (1 - chance + chance * kept**2) ** -0.5, mixture


def reweigh(
    posterior: Posterior,
    theta: NDArray,
    weights: NDArray,
    gross: bool,
    share: float,
    seen: Any = True,
) -> tuple[NDArray, Mixture]:
    """The next inflation, given K^-1 y for the present one. Collective.

    It goes a share of the way, or two rows that contradict each other would be blamed and cleared
    in turn.
    """
    total, size = posterior.cavity + posterior.inflation, posterior.amplitude(theta)
    variance = np.maximum(posterior.cavity, posterior.error)
    prior = Mixture.prior(posterior.priors, posterior.misfit(theta, size))
    factor, mixture = screen(
        posterior.strip, weights * total / size, variance / size**2, prior, gross, seen
    )
    now = 1 + posterior.inflation / variance
    return variance * np.maximum(now * (factor / now) ** share - 1, 0), mixture


def update(
    posterior: Posterior,
    theta: NDArray,
    weights: NDArray,
    mixture: Mixture,
    turn: int,
    gross: bool,
    seen: NDArray | bool,
) -> Mixture:
    """Give the `seen` rows that are normal their next inflation, by a share that falls with
    each `turn`. Returns the mixture, moved by the same share. Collective."""
    share, measured = min(0.7, 2.5 / (turn + 1)), ~posterior.likelihood.rows & seen
    inflation, found = reweigh(posterior, theta, weights, gross, share, measured)
    posterior.inflate(np.where(measured, inflation, posterior.inflation))
    return Mixture(*np.average([mixture, found], 0, (1 - share, share))) if turn else found


def is_significant(strip: Strip, gain: NDArray, blocks: NDArray) -> bool:
    """Whether the rows' gains are over three standard errors, with rows of a block as one.

    Only a small sample of the rows is ever tried. Collective.
    """
    block = np.unique(strip.spread(blocks).whole(), return_inverse=True)[1]
    gains = np.bincount(block, strip.spread(gain).whole())
    score = gains.sum() / np.sqrt((gains**2).sum() + 1e-300)
    log.debug("Discounting moderate outliers gains %.1f standard errors", score)
    return bool(score > 3)
