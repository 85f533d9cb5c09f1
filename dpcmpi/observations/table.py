"""The table of observations that every model takes."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Observations:
    """Selected and screened observations, one a row.

    `frame` always has `lon` (in [-180, 180)), `lat`, `time` (UTC, datetime64[s]), a float column
    for each of `variables`, and `source` and `row`, which lead back to the input: the index into
    `sources`, and the record's number in that source, from 1. Rows are sorted by those two. Where
    the input has them it also holds `depth`, `pressure`, `profile` (an integer), `error` (a
    standard deviation), and the categorical `instrument` and `platform`.

    Under MPI `frame` may be one rank's share; the other fields always describe the whole.
    """

    frame: pd.DataFrame
    variables: tuple[str, ...]
    units: dict[str, str] = field(default_factory=dict)
    """UDUNITS spellings, for the variables whose units are known."""
    sources: tuple[str, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    """How many rows were left out, by reason."""

    def __len__(self) -> int:
        return len(self.frame)
