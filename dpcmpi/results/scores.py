"""Predictions and their scores against held-out values."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri


class Prediction(NamedTuple):
    """One entry for each point asked, NaN where there is no answer. The interval is 95%."""

    mean: NDArray[np.float64]
    sd: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]

    @classmethod
    def normal(cls, mean: NDArray[np.float64], sd: NDArray[np.float64]) -> Self:
        """With the interval of a normal distribution."""
        half = ndtri(0.975) * sd
        return cls(mean, sd, mean - half, mean + half)


def normal_crps(error: NDArray[np.float64], sd: NDArray[np.float64]) -> NDArray[np.float64]:
    """The continuous ranked probability score of N(0, sd^2) when `error` is observed."""
    sd = np.maximum(sd, 1e-150)
    z = np.clip(error / sd, -40, 40)
    return error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)


def score(prediction: Prediction, observed: NDArray[np.float64]) -> dict[str, float]:
    """Scores over the rows that have both a value and a prediction; at least one must."""
    used = np.isfinite(observed) & np.isfinite(prediction.mean)
    mean, sd, lower, upper = (column[used] for column in prediction)
    value = observed[used]
    return {
        "n": int(used.sum()),
        "n_skipped": int(used.size - used.sum()),
        "rmse": float(np.sqrt(np.mean((value - mean) ** 2))),
        "mae": float(np.mean(np.abs(value - mean))),
        "crps": float(np.mean(normal_crps(value - mean, sd))),
        "coverage95": float(np.mean((lower <= value) & (value <= upper))),
    }
