"""Whether a table's depth and pressure are those of its samples, judged by its first rows."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations import vertical
from dpcmpi.observations.batch import VERTICAL, Batch, Mask, Request
from dpcmpi.observations.rows import mix, steps
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import matching, names, profiles, series, units
from dpcmpi.observations.tabular.fields import Table

ASK = (
    "name the vertical coordinate with --column depth=NAME or --column pressure=NAME, "
    "or give --column depth= if the rows are all at one level"
)
LIKE_BED = "stays the same while the pressure changes, as the sea bed's would"

_AIR = (850, 1100)  # hPa
_FEW = 4
_OFTEN = 0.05
_MOST_COLUMNS = 100
_DEPTH_LIKE = re.compile(
    r"dep(th|h)|tiefe|profond|profund|(^|_)(press?|pressure|prs|dpt|dpth|prof|level|z)(_|$)"
)
_NOT_DEPTH = re.compile("bottom|air|atm|baro|(sea|water|quality)_level|topo|floor|max|mld|wind")


class Axis:
    """Compares the columns that were taken for the level with what the first rows show."""

    def __init__(
        self, table: Table, roles: Mapping[str, int], request: Request, first: Batch
    ) -> None:
        self.table, self.roles, self.request, self.rows = table, roles, request, first.rows
        platform = first.labels["platform"].hashed() if "platform" in first.labels else 0
        place = (steps(first.rows[name], 1e-6) for name in ("lon", "lat"))
        replicates = map(cell.hashed, table.first_rows(profiles.replicates(table)).values())
        self.station = mix(*place, first.rows["time"].view(np.int64), platform, *replicates)
        self.dated = ~np.isnat(first.rows["time"]) & ~np.isnan(
            first.rows["lon"] + first.rows["lat"]
        )
        self.dayless = first.dayless is not None and bool(first.dayless.any())

    def impostor(self) -> tuple[str, str] | None:
        """A role whose column does not give the level of the samples, and what shows it."""
        if "depth" in self.roles and self._is_height():
            return "depth", "is a height above something"
        if "depth" in self.roles and "pressure" not in self.roles and self._is_of_tows():
            return "depth", "has one value a station, as the depth of a tow does"
        if not self.roles.keys() >= set(VERTICAL):
            return None
        both = ~np.isnan(self.rows["depth"] + self.rows["pressure"])
        depth, pressure = np.abs(self.rows["depth"][both]), self.rows["pressure"][both]
        if not len(depth):
            return None
        apart = (np.abs(depth - pressure) > 12 + 0.1 * pressure).mean() > 0.5
        if apart and depth.max() < _AIR[0] < pressure.min() <= pressure.max() < _AIR[1]:
            return "pressure", "looks like that of the air"
        if matching.is_nominal(self.table.fields[self.roles["depth"]]):
            return None
        moved = (np.diff(self.station[both]) == 0) & (np.abs(np.diff(pressure)) > 0.5)
        level_in_casts = moved.any() and (np.diff(depth)[moved] == 0).mean() > 0.8
        if level_in_casts or (not np.ptp(depth) and np.ptp(np.percentile(pressure, [25, 75])) > 5):
            return "depth", LIKE_BED
        if apart and len(depth) >= _FEW and np.ptp(depth):
            with np.errstate(all="ignore"):
                if not np.ptp(pressure) or np.corrcoef(depth, pressure)[0, 1] > 0.999:
                    return "pressure", "is not the depth's in decibars"
        return ("depth", "disagrees with the pressure") if apart else None

    def _is_of_tows(self) -> bool:
        """Whether the depth describes each station, and is no level to choose rows by: if it is
        asked for as a covariate, or stands beside catches, which are whole or often zero."""
        selection, depth = self.request.selection, self.rows["depth"]
        if self.request.points or vertical.level_name(selection) != vertical.SURFACE:
            return False
        levels_a_profile = pd.Series(depth).groupby(self.rows["profile"]).nunique().mean()
        if levels_a_profile >= 2 or self._varies(depth, self.dated) or series.kind(self.rows):
            return False
        if not (depth > selection.surface_depth).any():
            return False
        if self.table.fields[self.roles["depth"]].name in selection.carried:
            return True
        values = self.rows.get(selection.variable, np.zeros(0))
        values = values[np.isfinite(values)]
        if names.quantity_of(selection.variable) or not values.size or values.min() < 0:
            return False
        return bool((values == 0).mean() >= _OFTEN or (values % 1 == 0).all())

    def _is_height(self) -> bool:
        """An altitude below the sea is negative; an altimeter's or an antenna's is not."""
        field = self.table.fields[self.roles["depth"]]
        if field.positive or not names.split_header(field.name)[0].startswith("altitude"):
            return False
        values = cell.numbers(self.table.first(self.roles["depth"]), cell.parse_number)[0]
        return (values > 0).sum() > (values <= 0).sum()

    def check(self) -> list[str]:
        """Refuse profiles whose levels cannot be told apart. Returns warnings of lesser doubts."""
        if self.request.points or self.request.selection.column.keys() & set(VERTICAL):
            return []
        level = next((role for role in VERTICAL if role in self.roles), None)
        repeated, size = self._repeats()
        if level:
            return self._check_level(level, repeated & (size >= 3 and not self.dayless))
        if not repeated.any():
            found = matching.quoted(self.table.fields, self._look_alikes(), "or")
            return [f"no depth or pressure is used; if {found} is one, {ASK}"] if found else []
        rivals = self._varying(repeated)
        doubt = "rows repeat a position and a time, and no column is known as their depth"
        if (rivals or size >= 3) and not self.dayless:  # or they may be days apart
            numeric = [at for at in rivals if cell.are_numbers(self.table.first(at))]
            candidates = matching.quoted(self.table.fields, numeric, "or")
            listed = f" ({candidates} could be)" if numeric else ""
            raise InputError(f"{self.request.name}: {doubt}{listed}; {ASK}")
        return [f"{doubt}, so they are taken as replicates; {ASK}"]

    def _check_level(self, role: str, repeated: Mask) -> list[str]:
        name, levels = self.table.fields[self.roles[role]].name, self.rows[role]
        of_water = names.key_of(name).startswith("water_depth")
        if role != "depth" or "pressure" in self.roles or not (levels > 10).any():
            return []
        remedy = f"give --column depth=NAME for the samples' own, or --column depth='{name}'"
        if repeated.any() and not self._varies(levels, repeated):
            rivals = self._varying(repeated)
            if of_water or (rivals and len(pd.unique(levels[repeated])) > 1):
                raise InputError(
                    f"{self.request.name}: '{name}' is the same in all rows of a station, so it "
                    f"may be the depth of the sea bed; {remedy}"
                )
        if of_water and not self._varies(levels, self.dated):
            return [f"'{name}' is taken as the depth of the samples, not of the sea bed; {remedy}"]
        return []

    def _repeats(self) -> tuple[Mask, float]:
        """The rows of the stations with several values, and how many those typically have.

        No rows, if such stations are too few to be the way in which the table is made.
        """
        name = next((name for name in self.request.measured if name in self.rows), "lon")
        pairs = pd.DataFrame({"station": self.station, "value": self.rows[name]})
        pairs = pairs[self.dated].dropna().drop_duplicates()
        counts = pairs["station"].value_counts()
        counts = counts[counts > 1]
        if counts.sum() < max(_FEW, 0.2 * len(pairs)):
            return np.zeros(len(self.station), bool), 0
        return np.isin(self.station, counts.index), float(counts.median())

    def _varies(self, column: NDArray, rows: Mask) -> bool:
        """Whether a column changes within most stations."""
        counts = pd.Series(column[rows]).groupby(self.station[rows]).nunique()
        return bool((counts > 1).mean() > 0.5)

    def _varying(self, rows: Mask) -> list[int]:
        """The unused columns that change within stations, as a depth would."""
        cells = self.table.first_rows(profiles.unused(self.table, self.roles)[:_MOST_COLUMNS])
        return [at for at in cells if self._varies(cell.labels(cells[at]).codes, rows)]

    def _look_alikes(self) -> list[int]:
        """The unused columns whose names suggest the level of a sample, but are not known to."""
        found = []
        for at in profiles.unused(self.table, self.roles):
            field = self.table.fields[at]
            key, unit = names.split_header(field.name)[0], names.unit_of(field, "pressure")
            known = any(names.match_role(role, key) for role in VERTICAL)
            other = names.NOT_THE_SAMPLE.search(f"{key} {field.title}".replace("_", " "))
            other = other or _NOT_DEPTH.search(f"{key} {field.meaning}")
            alike = _DEPTH_LIKE.search(key) or units.tidy(unit) == "dbar" or field.positive
            if alike and not (known or other or units.is_air_pressure(unit)):
                found.append(at)
        return [at for at in found if cell.are_numbers(self.table.first(at))]
