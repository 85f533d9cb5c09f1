"""The predictive distribution of a catch or a count: its family's, about a log-normal mean."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, roots_hermitenorm

from dpcmpi.models.dpc.study.transform import LogLink

DRAWS = 2000
"""A row, for its quantiles and its score. Their Monte Carlo error is a few percent of its sd."""
RANKED = 400
"""The draws among which a value is ranked for its p-value."""
_NODES, _WEIGHTS = roots_hermitenorm(48)
_SMALLEST_MEAN = 1e-300


class Catch:
    """The logarithm of each row's mean, for an effort of 1, is normal. NaN stands for no answer.

    The mean and the sd come from quadrature. The rest comes from draws, which depend on nothing but
    the row's own distribution.
    """

    def __init__(self, link: LogLink, centre: NDArray, variance: NDArray, effort: NDArray) -> None:
        self._link, self._effort = link, effort
        self._centre, self._sd = centre, np.sqrt(variance)
        self._known = np.flatnonzero(np.isfinite(centre + variance + effort))
        self.mean = self._moment(1)
        scatter = sum(factor * self._moment(power) for factor, power in link.family.variance_law())
        self.sd = np.sqrt(scatter + np.maximum(self._moment(2) - self.mean**2, 0))

    def _moment(self, power: float) -> NDArray[np.float64]:
        """Of the row's mean."""
        total = np.zeros(self._centre.size)
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            rate = self._link.inverse(self._centre + node * self._sd)
            total += weight * (self._effort * rate) ** power
        return total

    def _draws(self, count: int, seeds: NDArray) -> Iterator[tuple[int, NDArray[np.float64]]]:
        """Each known row's, with its number. Their means are evenly spaced quantiles."""
        normal = ndtri((np.arange(count) + 0.5) / count)
        for row in self._known.tolist():
            rate = self._link.inverse(self._centre[row] + self._sd[row] * normal)
            mean = np.maximum(self._effort[row] * rate, _SMALLEST_MEAN)
            yield row, self._link.family.draw(mean, np.random.default_rng(seeds[row]))

    def _sorted_draws(self) -> Iterator[tuple[int, NDArray[np.float64]]]:
        seeds = np.zeros(self._centre.size, np.uint64)
        return ((row, np.sort(draws)) for row, draws in self._draws(DRAWS, seeds))

    @cached_property
    def _quantiles(self) -> NDArray[np.float64]:
        found = np.full((3, self._centre.size), np.nan)
        places = (DRAWS * np.array([0.025, 0.5, 0.975])).astype(int)
        for row, draws in self._sorted_draws():
            found[:, row] = draws[places]
        return found

    @property
    def lower(self) -> NDArray[np.float64]:
        return self._quantiles[0]

    @property
    def median(self) -> NDArray[np.float64]:
        return self._quantiles[1]

    @property
    def upper(self) -> NDArray[np.float64]:
        return self._quantiles[2]

    def crps(self, observed: NDArray[np.float64]) -> NDArray[np.float64]:
        """Twice the quantiles' mean pinball loss."""
        found, levels = np.full(observed.size, np.nan), (np.arange(DRAWS) + 0.5) / DRAWS
        for row, draws in self._sorted_draws():
            error = observed[row] - draws
            found[row] = 2 * np.mean(error * (levels - (error < 0)))
        return found

    def p_values(self, observed: NDArray, keys: NDArray[np.uint64]) -> NDArray[np.float64]:
        """The chance of a larger value, with ties split at random: uniform, if the model is right.

        `keys` are random numbers, one a row.
        """
        found, share = np.full(observed.size, np.nan), (keys >> np.uint64(11)) * 2.0**-53
        for row, draws in self._draws(RANKED, keys):
            above, ties = (draws > observed[row]).sum(), (draws == observed[row]).sum()
            found[row] = (above + share[row] * (ties + 1)) / (RANKED + 1)
        return found
