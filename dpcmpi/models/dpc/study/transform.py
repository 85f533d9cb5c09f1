"""The scale on which the field is normal: the data's own, a shifted logarithm of it, or the
logarithm of their mean."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from dpcmpi.models.dpc.study.families import FAMILIES, Family
from dpcmpi.numerics.jit import jit
from dpcmpi.results.arrays import Arrays

_LEVELS, _SPREADS = 3000, 256


class Transform:
    """x = y. A value y is what was observed, and x is what the model describes."""

    def __bool__(self) -> bool:
        return False

    def forward(self, y: NDArray) -> NDArray:
        return y

    def slope(self, y: NDArray) -> NDArray:
        """dx / dy"""
        return np.ones(1, np.float32)

    def inverse(self, x: NDArray) -> NDArray:
        return x

    def bounds(self, y: NDArray, stated: NDArray[np.int8]) -> NDArray[np.int8]:
        """-1 where x is at most that of y, 1 where it is at least that, and else 0."""
        return stated

    def mean(self, x: NDArray, sd: NDArray) -> NDArray:
        """Of y, if its x is normal."""
        return x

    def to_means(self, x: NDArray, sd: NDArray) -> NDArray:
        """Make x, (row, column), the mean of y when x has each row's normal noise added.

        A row may have several sds, which its columns take in turn. Returns each row's mean slope
        of the one against the other.
        """
        return np.ones(len(x))

    def with_parameters(self, parameters: NDArray) -> Self:
        """Those that a fit has found, if it has any."""
        return self

    def to_arrays(self) -> Arrays:
        return {}

    def summary(self) -> dict[str, Any]:
        return {"name": "none"}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Transform":
        if "logarithm" not in arrays:
            return Transform()
        shift, least, largest = arrays["logarithm"].tolist()
        if "family" not in arrays:
            return Logarithm(shift, least, largest)
        typical, *parameters = arrays["family_numbers"].tolist()
        family = FAMILIES[str(arrays["family"][0])](typical, tuple(parameters))
        return LogLink(shift, least, largest, family)


@dataclass(frozen=True)
class Logarithm(Transform):
    """x = log(y + shift), and y = 0 for any lower x: so a reading of zero or less is a bound.

    Above the largest value seen it goes on straight. No data speak for a log-normal tail there,
    which would rule the mean wherever the field is uncertain.
    """

    shift: float
    least: float
    """Of the values that were seen."""
    largest: float

    def __bool__(self) -> bool:
        return True

    def forward(self, y: NDArray) -> NDArray:
        within = np.clip(y, 0 if self.shift else self.least / 10, self.largest)
        return np.log(within + self.shift) + np.maximum(y - within, 0) * self.slope(y)

    def slope(self, y: NDArray) -> NDArray:
        return 1 / (np.clip(y, self.least, self.largest) + self.shift)

    def inverse(self, x: NDArray) -> NDArray:
        top = math.log(self.largest + self.shift)
        return np.maximum(np.exp(np.minimum(x, top)) * (1 + np.maximum(x - top, 0)) - self.shift, 0)

    def bounds(self, y: NDArray, stated: NDArray[np.int8]) -> NDArray[np.int8]:
        return np.where(y <= 0, np.int8(-1), stated)

    def mean(self, x: NDArray, sd: NDArray) -> NDArray:
        bottom = math.log(self.shift) if self.shift else -np.inf
        top, sd = math.log(self.largest + self.shift), np.maximum(sd, 1e-9)
        low, high, over = (bottom - x) / sd - sd, (top - x) / sd - sd, (x - top) / sd
        curved = np.exp(x + sd**2 / 2 + log_ndtr(high)) - np.exp(x + sd**2 / 2 + log_ndtr(low))
        straight = (1 + x - top) * ndtr(over) + sd * np.exp(-(over**2) / 2) / math.sqrt(2 * math.pi)
        return np.maximum(curved + math.exp(top) * straight - self.shift * ndtr(-low - sd), 0)

    @cached_property
    def _table(self) -> tuple[NDArray, float, float, float]:
        """`mean` by (sd, x); the first x; and the steps of x and of the sd."""
        low, high = np.log(np.array([self.least, self.largest]) + self.shift)
        width = max(high - low, 1e-3)
        x = np.linspace(low - 2 * width, high + width, _LEVELS)
        sd = np.linspace(0, width, _SPREADS)
        return self.mean(x, sd[:, None]), x[0], x[1] - x[0], sd[1]

    def to_means(self, x: NDArray, sd: NDArray) -> NDArray:
        return _look_up(*self._table, x, sd.reshape(len(x), -1))

    def to_arrays(self) -> Arrays:
        return {"logarithm": np.array([self.shift, self.least, self.largest])}

    def summary(self) -> dict[str, Any]:
        return {"name": "log", "shift": self.shift}


@dataclass(frozen=True)
class LogLink(Logarithm):
    """x = log(y), where y is now the mean catch for an effort of 1. Catches vary about their mean
    as the `family` says, so a zero is no bound.

    `least` is a tenth of the mean that was seen. `largest`, above which the link goes on straight,
    is one of the parameters that a fit finds: see `inference.propagation.Catches`.
    """

    family: Family

    @property
    def parameters(self) -> tuple[float, ...]:
        return (*self.family.parameters, math.log(self.largest))

    def with_parameters(self, parameters: NDArray) -> Self:
        family = self.family.at(parameters[:-1])
        return replace(self, family=family, largest=math.exp(parameters[-1]))

    def rough(self, rate: NDArray) -> NDArray[np.float64]:
        """A first guess at x, from a single row's catch over its effort."""
        return np.log(rate + self.least)

    def log_inverse(self, x: NDArray) -> NDArray[np.float64]:
        """log(y)"""
        over = np.maximum(x - math.log(self.largest), 0)
        return x - over + np.log1p(over)

    def log_slopes(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """The first derivative of log(y) in x, and minus its second."""
        over = np.maximum(x - math.log(self.largest), 0)
        return 1 / (1 + over), (over > 0) / (1 + over) ** 2

    def bounds(self, y: NDArray, stated: NDArray[np.int8]) -> NDArray[np.int8]:
        return stated

    def to_arrays(self) -> Arrays:
        numbers = np.array([self.family.typical, *self.family.parameters])
        named = {"family": np.array([self.family.name]), "family_numbers": numbers}
        return super().to_arrays() | named

    def summary(self) -> dict[str, Any]:
        found = {"family": self.family.name, "linear_above": self.largest}
        return super().summary() | found | self.family.summary()


@jit
def _look_up(
    table: NDArray, first: float, step: float, sd_step: float, x: NDArray, sd: NDArray
) -> NDArray:
    """`Transform.to_means`, bilinear in the table, and straight beyond its highest x."""
    slopes = np.zeros(len(x))
    for row in range(len(x)):
        for turn in range(sd.shape[1]):
            up = min(sd[row, turn] / sd_step, len(table) - 1.001)
            below, above, up = table[int(up)], table[int(up) + 1], up % 1
            for column in range(turn, x.shape[1], sd.shape[1]):
                across = max((x[row, column] - first) / step, 0.0)
                k = np.uint32(min(across, below.size - 2))
                left = below[k] + up * (above[k] - below[k])
                rise = below[k + 1] + up * (above[k + 1] - below[k + 1]) - left
                x[row, column] = left + rise * (across - k)
                slopes[row] += rise
    return slopes / (step * x.shape[1])
