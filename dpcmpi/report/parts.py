"""What a model's part of the page is made of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dpcmpi.report.style import Kind, Scale


@dataclass(frozen=True)
class Panel:
    """A figure of `run.plot`, with its arguments. Its docstring begins with its caption."""

    name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    caption: str = ""
    """In place of the docstring's."""


@dataclass(frozen=True)
class Map:
    """One field on the run's grid. matplotlib draws it for `run.plot`, and the browser too."""

    values: xr.DataArray
    kind: Kind
    title: str
    quantity: str
    units: str | None
    scale: Scale
    companions: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """Its `sd`, `lower` and `upper`, as far as they are known."""
    supported: xr.DataArray | None = None
    """The map is dotted where this is under a half."""
    doubtful: NDArray | None = None
    """The map is hatched where this is above zero."""
    marked: tuple[NDArray, NDArray] | None = None
    """The longitudes and latitudes of small rings."""


class Line(NamedTuple):
    """A straight line through a series, by its value at each point."""

    label: str
    values: NDArray


@dataclass(frozen=True)
class Series:
    """A quantity through time, within its interval. It is drawn as a `Map` is."""

    title: str
    years: NDArray[np.float64]
    dates: Sequence[str]
    """Such as "2012-07", or "2012" for a year's mean."""
    parts: Mapping[str, NDArray]
    """`mean`, `sd`, `lower` and `upper`."""
    label: str
    is_change: bool
    slope: Line | None = None
    sentences: Sequence[str] = ()
    """What the page says above it."""


class MonthlyRows(NamedTuple):
    """Where and when the observations of one level were made."""

    counts: NDArray[np.int64]
    """In each month."""
    boxes: NDArray[np.bool_]
    """(month, lat, lon): the grid boxes that hold any."""


@dataclass(frozen=True)
class Viewer:
    """Maps under a slider. `name` has `name_sd` beside it in the atlas, and maybe its interval."""

    title: str
    atlas: xr.Dataset
    name: str
    kind: Kind
    variable: str
    start: int = 0
    labels: Sequence[str] = ()
    call: str = ""
    """The Python that draws a stop, with `{name}` for the variable and `{at}` for the stop."""
    rows: Callable[[], MonthlyRows] | None = None
    period: Literal["month", "year"] = "month"
    """What each stop stands for, along time."""


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Iterable[Sequence[Any]]
    note: str = ""
    folded: bool = False
    decimals: Mapping[str, int] = field(default_factory=dict)
    """By column. Other numbers get four figures."""
    csv: str = ""
    """The text of a file that the page offers with the table."""


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Panel | Viewer | Table]
    text: str = ""


def score_table(title: str, scores: Mapping[str, Mapping[str, float]], note: str = "") -> Table:
    keys = "n", "rmse", "mae", "crps", "coverage95"
    rows = [(name.replace("_", " "), *(each[key] for key in keys)) for name, each in scores.items()]
    return Table(title, ("", "Rows", "RMSE", "MAE", "CRPS", "Coverage"), rows, note)
