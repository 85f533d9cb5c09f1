"""The predictive distribution at some rows: a mixture of normals, or a transformed normal."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from dpcmpi.models.dpc.products.catch import Catch
from dpcmpi.models.dpc.study.tails import Tails
from dpcmpi.models.dpc.study.transform import LogLink, Transform
from dpcmpi.results.scores import Predictive, normal_crps

_NODES = np.linspace(-6, 9, 301)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
"""For means over a standard normal."""


@dataclass(frozen=True)
class Contaminated:
    """Of the shape of `tails`; or with some probability, normal with `extra` more variance."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    probability: NDArray[np.float64]
    extra: NDArray[np.float64]
    tails: Tails = field(default_factory=Tails)

    def shaped(self, tails: Tails) -> Self:
        return replace(self, tails=tails)

    @property
    def median(self) -> NDArray[np.float64]:
        return self.mean

    @property
    def sd(self) -> NDArray[np.float64]:
        return np.sqrt(self.variance + self.probability * self.extra)

    @property
    def lower(self) -> NDArray[np.float64]:
        return self.mean - self._half_width

    @property
    def upper(self) -> NDArray[np.float64]:
        return self.mean + self._half_width

    @cached_property
    def _parts(self) -> list[tuple[NDArray, NDArray]]:
        """Each normal's probability and sd."""
        usual, chance = np.maximum(self.variance, 1e-300), self.probability
        parts = [((1 - chance) * share, np.sqrt(usual * size)) for share, size in self.tails.parts]
        return [*parts, (chance, np.sqrt(usual + self.extra))]

    def below(self, gap: NDArray) -> NDArray[np.float64]:
        """The chance of a value less than the mean plus `gap`."""
        return np.sum([chance * ndtr(gap / sd) for chance, sd in self._parts], axis=0)

    @cached_property
    def _half_width(self) -> NDArray:
        sds = [sd for _, sd in self._parts]
        low, high = 1.95 * np.min(sds, axis=0), 1.97 * np.max(sds, axis=0)
        for _ in range(30):
            short = self.below(middle := (low + high) / 2) < 0.975
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2

    def crps(self, observed: NDArray[np.float64]) -> NDArray[np.float64]:
        """The parts' own, less what mixing them gains (Grimit and others, 2006)."""
        total = np.sum([p * normal_crps(observed - self.mean, sd) for p, sd in self._parts], axis=0)
        for (p, one), (q, other) in combinations(self._parts, 2):
            total -= p * q * (np.sqrt(2) * np.hypot(one, other) - one - other) / np.sqrt(np.pi)
        return total


class Transformed:
    """The values whose transform is normal; or with `noise`, their means given that normal."""

    def __init__(
        self, transform: Transform, centre: NDArray, variance: NDArray, noise: NDArray | None
    ) -> None:
        self._transform, self._known = transform, np.isfinite(centre)
        self._centre, self._sd = np.nan_to_num([centre, np.sqrt(variance)])
        self._noise = None if noise is None else np.sqrt(np.nan_to_num(noise))
        self.lower, self.median, self.upper = map(self._quantile, ndtri([0.025, 0.5, 0.975]))
        self.mean, square = np.zeros((2, centre.size))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            self.mean += weight * (value := self._quantile(node))
            square += weight * value**2
        self.sd = np.sqrt(np.maximum(square - self.mean**2, 0))

    def _quantile(self, z: float) -> NDArray[np.float64]:
        values = self._centre + z * self._sd
        if self._noise is None:
            values = self._transform.inverse(values)
        else:
            self._transform.to_means(values[:, None], self._noise)
        return np.where(self._known, values, np.nan)

    def crps(self, observed: NDArray[np.float64]) -> NDArray[np.float64]:
        """Twice the quantiles' mean pinball loss."""
        total = np.zeros(self.mean.size)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            error = observed - self._quantile(node)
            total += 2 * weight * error * (ndtr(node) - (error < 0))
        return total


class Multiplied:
    """A distribution times a positive factor for each row."""

    def __init__(self, plain: Predictive, factor: NDArray) -> None:
        self._plain, self._factor = plain, factor
        self.mean, self.sd = factor * plain.mean, factor * plain.sd
        self.lower, self.upper = factor * plain.lower, factor * plain.upper
        self.median = factor * plain.median

    def crps(self, observed: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._factor * self._plain.crps(observed / self._factor)


def in_data_units(
    found: Contaminated, transform: Transform, noise: NDArray | None, effort: NDArray
) -> Predictive:
    """Under a transform the outliers, which are then only gross errors, are left out."""
    if isinstance(transform, LogLink) and noise is None:
        return Catch(transform, found.mean, found.variance, effort)
    plain = Transformed(transform, found.mean, found.variance, noise) if transform else found
    return Multiplied(plain, effort)
