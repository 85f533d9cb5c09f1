"""The time-stationary model of Lemos and Sansó: a given climatology, and nothing else.

    true value ~ N(climatology of its month and place, sd^2),   observation ~ N(true value, error)

The paper fixes sd at 1. The criteria are those of `assessment`, which here have closed forms.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from dpcmpi.models.dpc.products.tables import extreme_shares
from dpcmpi.parallel.communicator import Communicator


def _deviance(residual: NDArray, variance: NDArray) -> float:
    return float(np.sum(np.log(2 * np.pi * variance) + residual**2 / variance))


def best_sd(residual: NDArray, error: NDArray) -> float:
    """The sd of greatest likelihood."""
    top = np.log(np.abs(residual).max() + 1e-30)
    found = minimize_scalar(
        lambda log_sd: _deviance(residual, np.exp(2 * log_sd) + error), bounds=(top - 15, top)
    )
    return float(np.exp(found.x))


def assess(
    rows: pd.DataFrame, residual: NDArray, error: NDArray, sd: float, parameters: int
) -> dict[str, Any]:
    """The `assessment` of a summary, given each row's residual and error variance."""
    total = sd**2 + error
    share = error / total
    shift, spread = share * residual, share * sd**2  # of the observation less its true value
    p_values = rows.assign(p_value=ndtr(-residual / np.sqrt(total)))
    return {
        "dic": _deviance(residual, total) + 2 * parameters,
        "effective_parameters": parameters,
        "pplc": float(np.sum(residual**2 + total)),
        "dic_theta": _deviance(shift, error) + 2 * float(np.sum(spread / error)),
        "pplc_theta": float(np.sum(shift**2 + spread + error)),
        "p_values": extreme_shares(p_values, Communicator()),
    }
