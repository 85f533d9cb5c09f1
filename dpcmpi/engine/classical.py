"""The diagnostics of Geweke (1992), Heidelberger and Welch (1983), and Raftery and Lewis (1992).

They are reported for comparison with published work. Whether a run has converged is decided by
R-hat and the effective sample size alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, kv, ndtri, xlogy

LEAST_DRAWS = 100
"""In a shorter chain, the first tenth is too short for a spectrum."""
LEVEL = 0.05
ACCURACY = 0.0125
"""Raftery and Lewis: the 95% interval's ends each cut off 2.5% to within this, 19 times in 20."""


def long_run_variance(chain: NDArray) -> float:
    """The limit of n Var(mean of n draws), from the autoregression that AIC prefers.

    The Yule-Walker equations are solved for each order in turn by Durbin's recursion.
    """
    size, centred = chain.size, chain - chain.mean()
    most = min(size // 4, int(10 * math.log10(size)))
    covariance = np.array([centred[: size - lag] @ centred[lag:] for lag in range(most + 1)]) / size
    if np.ptp(chain) == 0:
        return 0.0
    weights, innovation = np.zeros(0), covariance[0]
    best = size * math.log(innovation), innovation * size / (size - 1)
    for order in range(1, most + 1):
        partial = (covariance[order] - weights @ covariance[order - 1 : 0 : -1]) / innovation
        weights = np.append(weights - partial * weights[::-1], partial)
        innovation *= 1 - partial**2
        unbiased = innovation * size / (size - order - 1)
        aic = size * math.log(innovation) + 2 * order
        best = min(best, (aic, unbiased / (1 - weights.sum()) ** 2))
    return float(best[1])


def geweke(chain: NDArray) -> float:
    """The mean of the first tenth less that of the last half, in standard errors."""
    early, late = chain[: chain.size // 10], chain[chain.size // 2 :]
    variance = sum(long_run_variance(part) / part.size for part in (early, late))
    return float(early.mean() - late.mean()) / math.sqrt(variance) if variance else math.nan


def bridge_tail(statistic: float) -> float:
    """The chance that the integral of a squared Brownian bridge exceeds `statistic`.

    By the series of Anderson and Darling (1952). Past 5 the chance is under 1e-10.
    """
    if not 1e-3 < statistic < 5:
        return float(statistic <= 1e-3)
    k = np.arange(12)
    argument = (4 * k + 1) ** 2 / (16 * statistic)
    terms = np.exp(gammaln(k + 0.5) - gammaln(k + 1) - argument) * np.sqrt(4 * k + 1)
    below = terms @ kv(0.25, argument) / (math.pi**1.5 * math.sqrt(statistic))
    return float(np.clip(1 - below, 0, 1))


class Stationarity(NamedTuple):
    """Heidelberger and Welch's findings. The last two are NaN if no part of the chain passes."""

    p: float
    """Of the whole chain."""
    discard: float
    """The least share, in tenths up to a half, without which the chain passes."""
    halfwidth: float
    """Of the 95% interval for the mean of what is left, over that mean."""


def heidelberger_welch(chain: NDArray) -> Stationarity:
    """A Cramér-von Mises test on the cumulative sums, scaled by the second half's spectrum."""
    variance, first = long_run_variance(chain[chain.size // 2 :]), math.nan
    for tenths in range(6 if variance else 0):
        kept = chain[chain.size * tenths // 10 :]
        bridge = np.cumsum(kept - kept.mean())
        p = bridge_tail(bridge @ bridge / (kept.size**2 * variance))
        first = first if tenths else p
        if p > LEVEL:
            half = ndtri(0.975) * math.sqrt(long_run_variance(kept) / kept.size)
            return Stationarity(first, tenths / 10, half / max(abs(kept.mean()), 1e-300))
    return Stationarity(first, math.nan, math.nan)


def independent_draws(quantile: float, accuracy: float) -> float:
    """How many independent draws fix a quantile's probability to within `accuracy`."""
    return quantile * (1 - quantile) * (ndtri(0.975) / accuracy) ** 2


def _triples(below: NDArray[np.bool_]) -> NDArray:
    """Counts of three successive states, pooled over chains."""
    codes = 4 * below[:, :-2] + 2 * below[:, 1:-1] + below[:, 2:]
    return np.bincount(codes.ravel(), minlength=8).reshape(2, 2, 2).astype(np.float64)


def _is_first_order(counts: NDArray) -> bool:
    """Whether BIC prefers a Markov chain of order one to one of order two."""
    margins = counts, counts.sum(axis=(0, 2)), counts.sum(axis=0), counts.sum(axis=2)
    ratio = 2 * np.dot([1, 1, -1, -1], [xlogy(each, each).sum() for each in margins])
    return ratio < 2 * math.log(counts.sum())


def raftery_lewis(chains: NDArray, quantile: float, accuracy: float = ACCURACY) -> float:
    """The draws needed in all to fix a quantile, from an array of (chain, draw).

    Whether each draw is below the quantile is thinned until it is a two-state Markov chain, whose
    variance is known. NaN if there are fewer draws than would be needed were they independent.
    """
    if chains.size < independent_draws(quantile, accuracy):
        return math.nan
    below = chains <= np.quantile(chains, quantile)
    for thin in range(1, chains.shape[1] // 10):
        counts = _triples(below[:, ::thin])
        moves = counts.sum(axis=2)
        if not (moves[0, 1] and moves[1, 0]):
            break
        if _is_first_order(counts):
            down, up = moves[0, 1] / moves[0].sum(), moves[1, 0] / moves[1].sum()
            variance = (2 - down - up) * down * up / (down + up) ** 3
            return thin * math.ceil(variance * (ndtri(0.975) / accuracy) ** 2)
    return math.nan


def classical(values: NDArray) -> dict[str, float]:
    """The three for one scalar's (chain, draw) array, each from its worst chain or tail."""
    values = np.asarray(values, np.float64)
    scores, tests, needed = np.full(1, np.nan), np.full((1, 3), np.nan), math.nan
    if values.shape[1] >= LEAST_DRAWS and np.isfinite(values).all():
        scores = np.array([geweke(chain) for chain in values])
        tests = np.array([heidelberger_welch(chain) for chain in values])
        needed = float(np.max([raftery_lewis(sign * values, 0.025) for sign in (1, -1)]))
    return {
        "geweke_z": float(scores[np.abs(scores).argmax()]),
        "heidelberger_welch_p": float(tests[:, 0].min()),
        "heidelberger_welch_discard": float(tests[:, 1].max()),
        "heidelberger_welch_halfwidth": float(tests[:, 2].max()),
        "raftery_lewis_draws": needed,
        "raftery_lewis_dependence": needed / independent_draws(0.025, ACCURACY),
    }
