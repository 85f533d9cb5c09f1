"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others, 2021).

They agree with ArviZ's, but take many quantities at once: ArviZ's loop over a thousand map values
costs more than a small fit's sweeps. Private functions take (quantity, chain, draw).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

LEAST_DRAWS = 8
_VALUES_AT_ONCE = 250_000


def _halves(draws: NDArray) -> NDArray:
    """Each chain as two, without an odd middle draw."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _ranks(rows: NDArray) -> NDArray[np.float64]:
    """From 1, with ties averaged, as from scipy.stats, which is slow to load."""
    order, count = np.argsort(rows, axis=1), rows.shape[1]
    ordered, places = np.take_along_axis(rows, order, axis=1), np.arange(count)
    edge = np.ones((len(rows), count + 1), bool)
    edge[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(edge[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(edge[:, 1:], places, count)[:, ::-1], axis=1)[:, ::-1]
    ranks = np.empty(rows.shape)
    np.put_along_axis(ranks, order, (first + last) / 2 + 1, axis=1)
    ranks[np.isnan(rows).any(axis=1)] = np.nan
    return ranks


def _normal_scores(draws: NDArray) -> NDArray:
    ranks = _ranks(draws.reshape(len(draws), -1))
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(draws.shape)


def _variances(draws: NDArray) -> tuple[NDArray, NDArray]:
    """That within the chains, and the estimate of the whole that their means add to."""
    within, length = draws.var(axis=2, ddof=1).mean(axis=1), draws.shape[2]
    return within, within * (length - 1) / length + draws.mean(axis=2).var(axis=1, ddof=1)


def _rhat(draws: NDArray) -> NDArray:
    """The worse of the draws' own, and that of their distances from the median."""
    if draws.shape[1] == 1:
        draws = _halves(draws[..., : draws.shape[2] // 2 * 2])
    split = _halves(draws)
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    within, whole = np.transpose(
        [_variances(_normal_scores(each)) for each in (split, folded)], (1, 0, 2)
    )
    return np.sqrt(np.fmax(*whole / within))


def _ess(split: NDArray) -> NDArray:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    (within, whole), (_, chains, length) = _variances(split), split.shape
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(split - split.mean(axis=2, keepdims=True), padded)) ** 2
    covariance = fft.irfft(power.mean(axis=1), padded)[:, : (length - 1) // 2 * 2] / length
    correlation = 1 - (within[:, None] - covariance) / whole[:, None]
    correlation[:, 0] = 1
    even, pairs = correlation[:, ::2], correlation[:, ::2] + correlation[:, 1::2]
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    total = (np.minimum.accumulate(pairs[:, :-1], axis=1) * counted).sum(axis=1)
    end = np.arange(len(split)), counted.sum(axis=1)
    time = 2 * total - 1 + np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    size = chains * length
    return np.where(whole == 0, size, size / np.maximum(time, 1 / np.log10(size)))


def _bulk_ess(draws: NDArray) -> NDArray:
    return _ess(_normal_scores(_halves(draws)))


def _tail_ess(draws: NDArray) -> NDArray:
    edges = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
    return np.minimum(*(_ess(_halves(1.0 * (draws <= edge))) for edge in edges))


def _of_each(statistic: Callable[[NDArray], NDArray], values: NDArray) -> NDArray:
    """From (chain, draw, ...). NaN for too few draws, and for what is constant or not finite."""
    values = np.asarray(values, np.float64)
    (chains, length), found = values.shape[:2], np.full(values.shape[2:], np.nan)
    if length >= LEAST_DRAWS and values.size:
        every = values.reshape(chains, length, -1).transpose(2, 0, 1)
        step = max(1, _VALUES_AT_ONCE // (chains * length))
        with np.errstate(all="ignore"):
            spread = np.ptp(every, axis=(1, 2))
            varied = np.flatnonzero(np.isfinite(spread) & (spread > 0))
            for start in range(0, varied.size, step):
                some = varied[start : start + step]
                found.flat[some] = statistic(np.ascontiguousarray(every[some]))
    return found


def rhat_and_ess(values: NDArray) -> tuple[NDArray, NDArray]:
    """R-hat and the bulk ESS, for an array of (chain, draw, ...).

    A lone chain is compared with itself, half against half.
    """
    return _of_each(_rhat, values), _of_each(_bulk_ess, values)


def tail_ess(values: NDArray) -> NDArray:
    """The lesser ESS of the 5% and 95% quantiles, for an array of (chain, draw, ...)."""
    return _of_each(_tail_ess, values)
