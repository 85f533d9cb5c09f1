"""What every format is asked for, and what it hands back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.observations.options import Selection
from dpcmpi.observations.rows import Rows

VERTICAL = ("depth", "pressure")
BOUND, BED, BELOW_LIMIT = "bound", "bottom_depth", "below_limit"
DAYLESS, MONTHLESS = "_dayless", "_monthless"
"""Working columns: 1 where a row has a month but no day, and where it has only a year."""
PIECE_ROWS = 250_000

Mask = NDArray[np.bool_]


def covariate_column(name: str) -> str:
    return f"covariate:{name}"


def bound_column(name: str, variables: tuple[str, ...]) -> str:
    """The column that marks the bounds of a quantity."""
    return BOUND if name == variables[0] else f"{BOUND}:{name}"


def bound_columns(columns: Any) -> list[str]:
    """Those of some rows, or of a frame, that mark bounds."""
    named = [name for name in columns if name.partition(":")[0] == BOUND]
    return [name for name in named if columns[name].dtype == np.int8]


def marks_rule(column: str) -> str:
    """What --below-limit adds to a flag rule."""
    return f"upper bounds marked in '{column}'"


class Request(NamedTuple):
    """What to read from one input."""

    name: str
    selection: Selection
    points: bool = False
    """Whether the rows are points to predict at: values are optional and the cells are kept."""
    notes: tuple[str, ...] = ()
    """Warnings from the opening of the input."""

    @property
    def measured(self) -> tuple[str, ...]:
        """The quantities to read besides the coordinates."""
        names = [name for name in self.selection.variables if name not in VERTICAL]
        if self.selection.isopycnal is not None and not self.points:
            names += ["temperature", "salinity"]
        return tuple(dict.fromkeys(names))

    @property
    def required(self) -> tuple[str, ...]:
        """The measured quantities without which a row is dropped."""
        return tuple(name for name in self.measured if name not in self.selection.may_lack)

    @property
    def reads_bounds(self) -> bool:
        return self.selection.bounds and BOUND not in self.selection.variables

    def good_flags(self, default: frozenset[str] | None) -> frozenset[str] | None:
        """The flags to accept, given a format's own rule. None accepts everything."""
        chosen = self.selection.good_flags
        if chosen is None:
            return default
        return None if chosen == "all" else frozenset(chosen.split(","))


class Labels(NamedTuple):
    """A column of text, as indices into its distinct values. The empty text means none."""

    codes: NDArray[np.integer]
    names: list[str]

    @classmethod
    def constant(cls, name: str, length: int) -> Self:
        return cls(np.zeros(length, np.int32), [name])

    def among(self, accepted: frozenset[str]) -> Mask:
        """Which rows have one of these texts."""
        return np.array([name in accepted for name in self.names], bool)[self.codes]

    def hashed(self) -> NDArray[np.uint64]:
        """A number for each row that depends on its text alone."""
        return pd.util.hash_array(np.array(self.names, object), categorize=False)[self.codes]


@dataclass
class Description:
    """How an input is read."""

    format: str
    flag_rule: str = "no flags"
    units: dict[str, str] = field(default_factory=dict)
    standard_names: dict[str, str] = field(default_factory=dict)
    """CF's, of the temperatures and salinities."""
    columns: dict[str, str] = field(default_factory=dict)
    """The names of the columns that were taken for each role."""
    identifiers: frozenset[str] = frozenset()
    """The columns that tell duplicates from replicates."""
    notes: list[str] = field(default_factory=list)
    """Warnings about the input as a whole."""
    unmatched: dict[str, str] = field(default_factory=dict)
    """A message for each role whose --column is not in this input, though it may be in others."""


@dataclass
class Batch:
    """Consecutive records of one input in standard columns and units, before any screening."""

    about: Description
    rows: Rows
    """`lon`, `lat`, `time`, and those of the other standard columns that the input has."""
    labels: dict[str, Labels] = field(default_factory=dict)
    rejected: dict[str, Mask] = field(default_factory=dict)
    """The rows that cannot be read or that the format's own quality control rejects, by reason."""
    superseded: Mask | None = None
    """The rows that the archive itself marks as the worse of some duplicates."""
    dayless: Mask | None = None
    """The rows that have no day."""
    is_yearly: bool = False
    """Whether those have no month either."""
    first_unreadable: tuple[int, str] | None = None
    """Its index, and the cell in words."""
    profiles: int | None = None
    """The number of profiles that begin here, if the format says. They may have no rows."""
    lines: NDArray[np.int64] | None = None
    """The line of text on which each row stands, if that is known."""
    original: pd.DataFrame | None = None
    """A table's own cells, for points."""

    def warn(self, *notes: str) -> None:
        self.about.notes += [note for note in notes if note not in self.about.notes]

    def __len__(self) -> int:
        return len(self.rows["lon"])


Pieces = Iterator[Callable[[], Batch]]
"""An input cut into pieces, in a way that does not depend on the number of ranks.

Stepping past a piece is cheap. Calling it parses it, and must come before the next step.
"""
