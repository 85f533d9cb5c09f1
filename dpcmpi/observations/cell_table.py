"""A table of cells, such as a survey's prediction grid: places, their areas, and covariates."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.region import wrap_longitude
from dpcmpi.observations.batch import BED, covariate_column
from dpcmpi.observations.ledger import name_some
from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import read_points
from dpcmpi.observations.sources import Source, inputs, name_of

AREA = "area_km2"


class CellTable(NamedTuple):
    name: str
    """Of its file, for messages."""
    rows: pd.DataFrame
    """`lon`, `lat`, `area_km2`, each covariate's standard column, and any depth of the sea bed."""


def read_cells(source: Source, covariates: Sequence[str], fitted: Selection) -> CellTable:
    """Every cell must be whole, since one left out would lower a total.

    Positions may bear the names that the `fitted` observations gave them.
    """

    class Cells(Selection):
        needs_time: ClassVar[bool] = False

        @property
        def carried(self) -> tuple[str, ...]:
            return (AREA, *covariates)

    names = {role: name for role, name in fitted.column.items() if role in ("lon", "lat", BED)}
    try:
        rows = read_points(source, Cells(variable=fitted.variable, column=names))[1]
    except InputError as error:  # the reader names a carried column by the option of `fit`
        raise InputError(str(error).replace("--covariate ", "column ")) from None
    rows = rows.rename(columns={covariate_column(AREA): AREA})
    table = CellTable(name_some([name_of(item) for item in inputs(source)]), rows)

    _refuse(table, rows[["lon", "lat"]].isna().any(axis=1), "has no position")
    _refuse(table, ~(rows[AREA] >= 0), f"has no {AREA} of zero or more")
    for name in covariates:
        _refuse(table, rows[covariate_column(name)].isna(), f"has no {name}")
    places = pd.DataFrame({"lon": wrap_longitude(rows["lon"]), "lat": rows["lat"]})
    repeats = "repeats the position of an earlier row; list each cell once, and not once a year"
    _refuse(table, places.duplicated(), repeats)
    return table


def _refuse(table: CellTable, is_bad: pd.Series | NDArray[np.bool_], fault: str) -> None:
    if (bad := np.flatnonzero(is_bad)).size:
        others = f" (the first of {bad.size:,})" * (bad.size > 1)
        raise InputError(f"{table.name}: row {table.rows['row'].iloc[bad[0]]}{others} {fault}")
