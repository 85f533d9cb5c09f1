"""Summaries of draws."""

import numpy as np
from numpy.typing import NDArray


def interval(draws: NDArray) -> NDArray:
    """The central 95% along the first axis, with the coverage exact for any number of draws."""
    return np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")


def summarise(draws: NDArray) -> NDArray:
    """Over the first axis: mean, sd, the ends of the 95% interval, and the share above zero."""
    mean = draws.mean(axis=0, dtype=np.float64)
    sd = draws.std(axis=0, dtype=np.float64, ddof=len(draws) > 1)
    positive = np.where(np.isnan(mean), np.nan, (draws > 0).mean(axis=0))
    return np.array([mean, sd, *interval(draws), positive])
