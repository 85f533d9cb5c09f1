"""The distributions of catches and counts about their mean: Tweedie and negative binomial.

Each is log-concave in the logarithm of its mean, which is what the layers describe.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, expit, gammaln

POWERS = (1.05, 1.95)
"""The range of Tweedie's. Towards 1 its density breaks into spikes, and at 2 it has no zeros."""
_SERIES_TERMS = 24
"""On either side of the largest."""
_MOST_EVENTS = 1e15
"""NumPy's limit on a Poisson mean is a little higher."""


@dataclass(frozen=True)
class Family(ABC):
    """Its `parameters` may be any real numbers, and a search for them can start from zeros."""

    name: ClassVar[str]
    size: ClassVar[int]
    """How many parameters it has."""

    typical: float
    """The mean catch, by which the parameters are free of the data's units."""
    parameters: tuple[float, ...]

    @abstractmethod
    def kernel(self, catch: NDArray, log_mean: NDArray) -> NDArray:
        """The part of the log density that depends on the mean."""

    @abstractmethod
    def constant(self, catch: NDArray) -> NDArray:
        """The rest of it."""

    @abstractmethod
    def slopes(self, catch: NDArray, log_mean: NDArray) -> tuple[NDArray, NDArray]:
        """The kernel's first derivative in the log mean, and minus its second."""

    @abstractmethod
    def variance_law(self) -> list[tuple[float, float]]:
        """The variance is the sum of factor * mean^power over these pairs."""

    @abstractmethod
    def draw(self, mean: NDArray, rng: np.random.Generator) -> NDArray:
        """A catch for each mean."""

    @abstractmethod
    def summary(self) -> dict[str, float]:
        """The parameters as the textbooks give them."""

    def at(self, parameters: NDArray) -> Self:
        """With other parameters."""
        return replace(self, parameters=tuple(parameters.tolist()))


class Tweedie(Family):
    """A Poisson number of gamma-distributed lumps, with variance = dispersion * mean^power."""

    name = "tweedie"
    size = 2

    @property
    def power(self) -> float:
        return POWERS[0] + (POWERS[1] - POWERS[0]) * float(expit(self.parameters[1]))

    @property
    def dispersion(self) -> float:
        return math.exp(self.parameters[0]) * self.typical ** (2 - self.power)

    @property
    def _shape(self) -> float:
        """Of a lump."""
        return (2 - self.power) / (self.power - 1)

    def _lumps(self, log_mean: NDArray) -> tuple[NDArray, NDArray]:
        """Their mean number, and their scale."""
        power, dispersion = self.power, self.dispersion
        count = np.exp((2 - power) * log_mean) / (dispersion * (2 - power))
        return count, dispersion * (power - 1) * np.exp((power - 1) * log_mean)

    def kernel(self, catch: NDArray, log_mean: NDArray) -> NDArray:
        count, scale = self._lumps(log_mean)
        return -count - catch / scale

    def constant(self, catch: NDArray) -> NDArray:
        """By the series of Dunn and Smyth (2005), over the number of lumps. Where its terms change
        slowly, each of those taken stands for several."""
        found, caught = np.zeros(catch.size), catch > 0
        log_catch, shape = np.log(catch[caught]), self._shape
        count, scale = self._lumps(log_catch)
        log_ratio = np.log(count) + shape * (log_catch - np.log(scale))
        stride = np.maximum(np.floor(np.sqrt(count / (1 + shape)) / 2), 1)
        first = np.maximum(np.round(count) - _SERIES_TERMS * stride, 1)
        total = np.full(count.size, -np.inf)
        for turn in range(2 * _SERIES_TERMS + 1):
            lumps = first + turn * stride
            term = lumps * log_ratio - gammaln(lumps + 1) - gammaln(lumps * shape)
            total = np.logaddexp(total, term)
        found[caught] = total + np.log(stride) - log_catch
        return found

    def slopes(self, catch: NDArray, log_mean: NDArray) -> tuple[NDArray, NDArray]:
        count, scale = self._lumps(log_mean)
        rise, fall = (self.power - 1) * catch / scale, (2 - self.power) * count
        return rise - fall, (self.power - 1) * rise + (2 - self.power) * fall

    def variance_law(self) -> list[tuple[float, float]]:
        return [(self.dispersion, self.power)]

    def draw(self, mean: NDArray, rng: np.random.Generator) -> NDArray:
        count, scale = self._lumps(np.log(mean))
        return scale * rng.gamma(self._shape * rng.poisson(np.minimum(count, _MOST_EVENTS)))

    def summary(self) -> dict[str, float]:
        return {"dispersion": self.dispersion, "power": self.power}


class NegativeBinomial(Family):
    """Poisson about a gamma-distributed mean, with variance = mean + dispersion * mean^2."""

    name = "negative-binomial"
    size = 1

    @property
    def dispersion(self) -> float:
        return math.exp(self.parameters[0])

    def kernel(self, catch: NDArray, log_mean: NDArray) -> NDArray:
        odds = log_mean + self.parameters[0]
        return -catch * np.logaddexp(0, -odds) - np.logaddexp(0, odds) / self.dispersion

    def constant(self, catch: NDArray) -> NDArray:
        return -betaln(catch + 1, 1 / self.dispersion) - np.log(catch + 1 / self.dispersion)

    def slopes(self, catch: NDArray, log_mean: NDArray) -> tuple[NDArray, NDArray]:
        chance, trials = expit(log_mean + self.parameters[0]), catch + 1 / self.dispersion
        return catch - trials * chance, trials * chance * (1 - chance)

    def variance_law(self) -> list[tuple[float, float]]:
        return [(1.0, 1.0), (self.dispersion, 2.0)]

    def draw(self, mean: NDArray, rng: np.random.Generator) -> NDArray:
        rate = mean * rng.gamma(1 / self.dispersion, self.dispersion, mean.shape)
        return rng.poisson(np.minimum(rate, _MOST_EVENTS)).astype(np.float64)

    def summary(self) -> dict[str, float]:
        return {"dispersion": self.dispersion}


FAMILIES: dict[str, type[Family]] = {each.name: each for each in (Tweedie, NegativeBinomial)}
