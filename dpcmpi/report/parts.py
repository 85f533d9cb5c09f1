"""What a model's part of the page is made of."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from dpcmpi.report.style import Kind


@dataclass(frozen=True)
class Panel:
    """A figure of `run.plot`, with its arguments. Its docstring begins with its caption."""

    name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    caption: str = ""
    """In place of the docstring's."""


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
    supported: xr.DataArray | None = None
    """A map for each stop, or twelve that repeat. Under a half, the viewer's map is stippled."""


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Iterable[Sequence[Any]]
    note: str = ""
    folded: bool = False
    decimals: Mapping[str, int] = field(default_factory=dict)
    """By column. Other numbers get four figures."""


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Panel | Viewer | Table]
    text: str = ""


def score_table(title: str, scores: Mapping[str, Mapping[str, float]], note: str = "") -> Table:
    keys = "n", "rmse", "mae", "crps", "coverage95"
    rows = [(name.replace("_", " "), *(each[key] for key in keys)) for name, each in scores.items()]
    return Table(title, ("", "Rows", "RMSE", "MAE", "CRPS", "Coverage"), rows, note)
