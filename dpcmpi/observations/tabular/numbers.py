"""How a column writes its numbers: the decimal mark, the codes for missing, and the unit."""

import functools
from collections import Counter
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import BED, Mask, Request
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import names, units
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.long_table import Subject
from dpcmpi.observations.tabular.vocabulary import QUANTITIES

HEMISPHERES = {"lon": "EW", "lat": "NS"}
SMALL = (*HEMISPHERES, *names.HYDROGRAPHIC)
"""The kinds whose numbers never reach thousands, so that any mark in them is decimal."""

_ALWAYS = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, 99999, 999999, -1e10)
_NINES = (9, 9.9, 9.99, 9.999, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 9999.99)
_CODES = (*_NINES, *(-code for code in _NINES))
_OF_ROLES = {
    "lat": tuple(code for code in _CODES if abs(code) > 90),
    "lon": (999, 999.9, 999.99, 9999),
    **dict.fromkeys(("depth", BED), (-99, -99.9, 9999)),
    "pressure": (-9, -99, -99.9, 9999),
    "error": (-9, -99, -99.9),
}


class Numbers:
    """Reads the column of a role in one unit. `marks` are the decimal marks proven elsewhere."""

    def __init__(
        self, table: Table, column: int, role: str, request: Request, marks: Collection[str]
    ) -> None:
        self.table, self.column, self.request = table, column, request
        self.field, self.kind = table.fields[column], names.kind_of(role, request)
        self.mark = "" if self.kind in SMALL else self._settle_mark(marks)
        self.fills = self._fill_codes(role)
        self.unit = names.unit_of(self.field, self.kind)
        self.unit_column: int | None = None
        self.is_mixed = False

    @property
    def columns(self) -> list[int]:
        return [at for at in (self.column, self.unit_column) if at is not None]

    @property
    def has_known_unit(self) -> bool:
        return units.conversion(self.kind, self.unit) is not None

    @property
    def conversion(self) -> units.Conversion:
        return units.conversion(self.kind, self.unit) or units.Conversion()

    def _settle_mark(self, in_file: Collection[str]) -> str:
        if chosen := self.request.selection.decimal:
            return "," if chosen == "comma" else "."
        proven, doubtful = cell.decimal_marks(self.table.first(self.column), small=False)
        if (mark := cell.settled_mark(proven, doubtful, set(in_file))) is None:
            raise InputError(
                f"{self.request.name}: column '{self.field.name}': in "
                f"'{next(iter(doubtful.values()))}' the mark could be decimal or separate "
                "thousands; give --decimal point or --decimal comma"
            )
        return mark

    def _fill_codes(self, role: str) -> NDArray[np.float64]:
        """The numbers that mean missing, in double and in single precision."""
        selection, codes = self.request.selection, list(self.table.fills)
        if selection.fill_value or (selection.fill_value == 0 and role in self.request.measured):
            codes.append(selection.fill_value)
        if role == "lon":
            codes = [code for code in codes if abs(code) > 360]  # -99 is a longitude
        codes += self.field.fills
        if self.table.usual_fills:
            codes += [*_ALWAYS, *_OF_ROLES.get(self.kind, ())]
        if self.table.usual_fills and self.kind in QUANTITIES:  # the nines that it cannot be
            low, high = QUANTITIES[self.kind].span
            least, most = (role == selection.variables[0] and selection.valid_range) or (0, 0)
            codes += [code for code in _CODES if not (low <= code <= high or least < code < most)]
        with np.errstate(over="ignore"):
            return np.append(codes, np.array(codes, np.float32))

    def take_units(self, column: int, subject: Subject) -> None:
        """Convert each row from the unit in another column: to the standard, or the commonest."""
        counts: Counter[str] = Counter()
        for cells in self.table.samples([self.column, column, *subject.columns]):
            filled = cell.texts(cells[self.column]).is_valid().to_numpy(False)
            counts.update(cell.counts(cells[column], filled & ~subject.others(cells)))
        found = [unit for unit, _ in counts.most_common() if unit]
        known = [unit for unit in (self.unit, *found) if unit and units.is_unit(self.kind, unit)]
        if all(map(str.isdecimal, found)) or known == [self.unit] != found:  # units of a survey
            return
        self.unit_column, self.unit = column, found[0]
        conversions = [units.between(self.kind, unit, self.unit) for unit in found]
        self.is_mixed = len(set(conversions)) > 1
        if None in conversions:
            name, odd = self.table.fields[column].name, found[conversions.index(None)]
            raise InputError(
                f"{self.request.name}: column '{name}' gives '{self.field.name}' the units "
                f"'{self.unit}' and '{odd}', which cannot be converted; keep the rows of one "
                "unit, or give --column unit= if these are no units"
            )

    def read(self, cells: Cells, has_fills: bool = True) -> tuple[NDArray[np.float64], Mask]:
        """The values, and which cells could not be read."""
        kind = self.kind if self.unit_column is None else ""  # a cell may name no second unit
        parser: cell.Parser = functools.partial(
            cell.parse_measure, mark=self.mark, kind=kind, declared=self.conversion
        )
        if kind in HEMISPHERES:
            parser = functools.partial(cell.parse_angle, hemispheres=HEMISPHERES[kind])
        values, failed = cell.numbers(cells[self.column], parser, point=self.mark != ",")
        if has_fills:
            values[np.isin(values, self.fills) | (np.abs(values) >= 1e20)] = np.nan
        scale, offset = self.field.packing
        with np.errstate(over="ignore", invalid="ignore"):
            values = values if (scale, offset) == (1, 0) else values * scale + offset
        if self.unit_column is None:
            return self.conversion.apply(values), failed
        scale, offset = self.by_row(cells)
        return (values + offset) * scale, failed | (np.isnan(scale) & ~np.isnan(values))

    def by_row(self, cells: Cells) -> NDArray[np.float64]:
        """The scales and the offsets. NaN for a row that leaves its unit in doubt."""
        if self.unit_column is None:
            return np.array(self.conversion)
        stated = cell.labels(cells[self.unit_column])
        blank = None if self.is_mixed else self.conversion
        found = [units.between(self.kind, own, self.unit) if own else blank for own in stated.names]
        return np.array([each or (np.nan, np.nan) for each in found])[stated.codes].T


def suspect_fill(values: NDArray[np.float64]) -> float | None:
    """A run of nines that lies far from all the other values of an unknown quantity."""
    coded = np.isin(values, _CODES)
    others = values[~coded & ~np.isnan(values)]
    if not coded.any() or len(others) < 10:
        return None
    low, high = others.min(), others.max()
    codes = np.unique(values[coded]).tolist()
    far = [code for code in codes if code < 5 * min(low, 0) or code > max(5 * high, 90)]
    return far[0] if far else None
