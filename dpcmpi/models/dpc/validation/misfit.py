"""Signs that a normal field is the wrong model for some data, each with its remedy."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from dpcmpi.models.dpc.study.transform import Transform
from dpcmpi.parallel.communicator import Communicator

MANY = 0.1
"""Of the rows or the map's values."""
TAIL, LOPSIDED = 0.02, 4
"""Residuals are skewed if one such tail holds more than its share, and so many times the other."""


class Tally(NamedTuple):
    """Counts of the fitted rows."""

    rows: int
    negative: int
    zero: int
    outliers: int
    high: int
    low: int
    """Those far out in each tail of their predictive distribution."""

    @classmethod
    def of(cls, table: pd.DataFrame, ranks: Communicator) -> Self:
        """From each rank's part of the table of rows. Collective."""
        value, chance = table["value"], table["outlier_probability"]
        counts = [len(table), (value < 0).sum(), (value == 0).sum(), (chance > 0.5).sum()]
        counts += [(table["p_value"] < TAIL).sum(), (table["p_value"] > 1 - TAIL).sum()]
        return cls(*ranks.total(np.array(counts)).tolist())


def doubts(tally: Tally, atlas: xr.Dataset, transform: Transform) -> list[str]:
    found, lower = [], atlas["climatology_lower"]
    if "supported" in atlas:
        lower = lower.where(atlas["supported"] == 1)
    below = int((lower < 0).sum()) / max(int(lower.count()), 1)
    if not tally.negative and below > MANY:
        found.append(
            f"No value is negative, but {below:.0%} of the climatology's lower bounds are. If the "
            "variable is positive and skewed, give --transform log, with the layered model."
        )
    if not transform and not tally.negative and tally.zero > MANY * tally.rows:
        found.append(
            f"{tally.zero:,} of the {tally.rows:,} values are zero, which a normal field fits "
            "badly. Give --family tweedie or lognormal, with the layered model."
        )
    if tally.outliers > MANY * tally.rows:
        found.append(
            f"{tally.outliers:,} of the {tally.rows:,} rows were set aside as outliers. See them "
            "with `dpcmpi rows RUN --outliers`; if they are sound, give --no-outliers."
        )
    if (most := max(tally.high, tally.low)) > max(
        TAIL * tally.rows, LOPSIDED * (min(tally.high, tally.low) + 5)
    ):
        remedy = (
            "--transform log"
            if most == tally.high and not transform
            else "a --covariate that explains them"
        )
        found.append(
            f"The residuals are far from normal: {tally.high:,} rows lie far above the field and "
            f"{tally.low:,} far below it, so the intervals are wrong on both sides. Try {remedy}."
        )
    return found
