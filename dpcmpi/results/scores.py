"""Predictions and their scores against held-out values."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri


class Predictive(Protocol):
    """A distribution for each point asked, NaN where there is no answer. The interval is 95%."""

    @property
    def mean(self) -> NDArray[np.float64]: ...
    @property
    def sd(self) -> NDArray[np.float64]: ...
    @property
    def lower(self) -> NDArray[np.float64]: ...
    @property
    def upper(self) -> NDArray[np.float64]: ...
    @property
    def median(self) -> NDArray[np.float64]: ...

    def crps(self, observed: NDArray[np.float64]) -> NDArray[np.float64]:
        """The continuous ranked probability score."""


COLUMNS = ("mean", "sd", "lower", "upper", "median")


class Prediction(NamedTuple):
    """A `Predictive` that is symmetric, and is scored as a normal."""

    mean: NDArray[np.float64]
    sd: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]

    @classmethod
    def normal(cls, mean: NDArray[np.float64], sd: NDArray[np.float64]) -> Self:
        """With the interval of a normal distribution."""
        half = ndtri(0.975) * sd
        return cls(mean, sd, mean - half, mean + half)

    @property
    def median(self) -> NDArray[np.float64]:
        return self.mean

    def crps(self, observed: NDArray[np.float64]) -> NDArray[np.float64]:
        return normal_crps(observed - self.mean, self.sd)


def normal_crps(error: NDArray[np.float64], sd: NDArray[np.float64]) -> NDArray[np.float64]:
    """The continuous ranked probability score of N(0, sd^2) when `error` is observed."""
    sd = np.maximum(sd, 1e-150)
    z = np.clip(error / sd, -40, 40)
    return error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)


def losses(found: Predictive, observed: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    """The mean's squared error, the median's absolute error, the CRPS, and 1 if covered."""
    errors = [(observed - found.mean) ** 2, np.abs(observed - found.median), found.crps(observed)]
    return [*errors, 1.0 * ((found.lower <= observed) & (observed <= found.upper))]


def score(prediction: Predictive, observed: NDArray[np.float64]) -> dict[str, float]:
    """Scores over the rows that have both a value and a prediction; at least one must."""
    used = np.isfinite(observed) & np.isfinite(prediction.mean)
    square, *others = (float(each[used].mean()) for each in losses(prediction, observed))
    counts = {"n": int(used.sum()), "n_skipped": int(used.size - used.sum()), "rmse": square**0.5}
    return counts | dict(zip(("mae", "crps", "coverage95"), others, strict=True))
