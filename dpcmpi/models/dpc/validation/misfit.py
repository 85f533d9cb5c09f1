"""Signs that a normal field is the wrong model for some data, each with its remedy."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from dpcmpi.observations import reasons
from dpcmpi.parallel.communicator import Communicator

MANY = 0.1
"""Of the rows or the map's values. Of rows that were lost, half as many matter."""


class Tally(NamedTuple):
    """Counts of the fitted rows."""

    rows: int
    negative: int
    zero: int
    outliers: int

    @classmethod
    def of(cls, table: pd.DataFrame, ranks: Communicator) -> Self:
        """From each rank's part of the table of rows. Collective."""
        value, chance = table["value"], table["outlier_probability"]
        counts = [len(table), (value < 0).sum(), (value == 0).sum(), (chance > 0.5).sum()]
        return cls(*ranks.total(np.array(counts)).tolist())


def doubts(tally: Tally, dropped: dict[str, int], atlas: xr.Dataset) -> list[str]:
    found, lower = [], atlas["climatology_lower"]
    if "supported" in atlas:
        lower = lower.where(atlas["supported"] == 1)
    below = int((lower < 0).sum()) / max(int(lower.count()), 1)
    if not tally.negative and below > MANY:
        found.append(
            f"No value is negative, but {below:.0%} of the climatology's lower bounds are. If the "
            "variable is positive and skewed, fit its logarithm instead."
        )
    if not tally.negative and tally.zero > MANY * tally.rows:
        found.append(
            f"{tally.zero:,} of the {tally.rows:,} values are zero, which a normal field fits "
            "badly. For means, give --no-outliers, so that large values are not set aside."
        )
    if tally.outliers > MANY * tally.rows:
        found.append(
            f"{tally.outliers:,} of the {tally.rows:,} rows were set aside as outliers. See them "
            "with `dpcmpi rows RUN --outliers`; if they are sound, give --no-outliers."
        )
    if (lost := dropped.get(reasons.UNREADABLE, 0)) > MANY / 2 * tally.rows:
        found.append(
            f"{lost:,} rows were dropped for an unreadable cell; `dpcmpi inspect` shows the first. "
            "If they are bounds such as <0.3, the maps are biased away from them: replace each by "
            "a number, such as half the limit."
        )
    return found
