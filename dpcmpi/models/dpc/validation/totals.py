"""Predicted against observed totals, by year.

A model can fit most rows and still miss their sum, which a few large values rule. Its index is then
too low or too flat, however well its chains have converged.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.models.dpc.study.records import bounds_of
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.sums import order_free_sum

IN_ALL, IN_A_YEAR = 0.1, 0.2
"""The shares by which the totals may differ without a warning."""
YEAR_ERRORS, LEAST_ROWS = 2.5, 30
"""A year must also differ by so many standard errors, since many are tried; and have so many."""


def by_year(
    frame: pd.DataFrame, observed: NDArray, expected: NDArray, ranks: Communicator
) -> dict[str, list[Any]] | None:
    """The sums of the values and of their predictive means, and the standard error of the
    difference. Bounds are left out. None if the values have no total to speak of. Collective."""
    measured = bounds_of(frame) == 0
    if ranks.any(bool((observed < 0).any())) or not ranks.any(bool(observed[measured].any())):
        return None
    year = frame["time"].dt.year.to_numpy()
    years = np.unique(np.concatenate(ranks.allgather(np.unique(year[measured])))).tolist()
    found: dict[str, list[Any]] = {
        "year": years,
        "n": [],
        "observed": [],
        "predicted": [],
        "se": [],
    }
    for each in years:
        rows = measured & (year == each)
        seen, predicted = observed[rows], expected[rows].astype(np.float64)
        found["n"].append(sum(ranks.allgather(seen.size)))
        found["observed"].append(order_free_sum(seen, ranks))
        found["predicted"].append(order_free_sum(predicted, ranks))
        found["se"].append(math.sqrt(order_free_sum((seen - predicted) ** 2, ranks)))
    return found


def overall_ratio(found: dict[str, list[Any]]) -> float:
    return sum(found["predicted"]) / sum(found["observed"])


def differs(found: dict[str, list[Any]]) -> NDArray[np.bool_]:
    """Which years' totals do."""
    rows, observed, predicted, se = (
        np.array(found[k]) for k in ("n", "observed", "predicted", "se")
    )
    allowed = np.maximum(IN_A_YEAR * observed, YEAR_ERRORS * se)
    return (np.abs(predicted - observed) > allowed) & (rows >= LEAST_ROWS) & (observed > 0)


def doubts(found: dict[str, list[Any]], has_link: bool) -> list[str]:
    ratio, faults = overall_ratio(found), []
    if abs(ratio - 1) > IN_ALL:
        faults.append(f"{ratio:.2f} of the observed one over all rows")
    if years := np.flatnonzero(differs(found)).tolist():
        listed = (
            f"{found['predicted'][k] / found['observed'][k]:.2f} in {found['year'][k]}"
            for k in years
        )
        faults.append(f"far from the observed one in some years ({', '.join(listed)})")
    if not faults:
        return []
    remedy = (
        "See whether a few catches rule the total, and try a --covariate that explains them."
        if has_link
        else "--family tweedie models the mean itself."
    )
    return [
        f"The predicted total is {', and '.join(faults)}, so totals and area means may be off by "
        f"as much. {remedy}"
    ]
