"""Numbers that travel beside a row and never drop it: the sea bed's depth, and covariates."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpcmpi.errors import InputError
from dpcmpi.observations import bed
from dpcmpi.observations.batch import BED, Batch, Request, covariate_column
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import fills, names, units
from dpcmpi.observations.tabular.axis import SAMPLE_ROWS
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.flags import Check, Flags, failing


class Extra(NamedTuple):
    column: int
    kind: str
    mark: str
    conversion: units.Conversion
    checks: list[Check]


class Extras:
    """Finds those columns, and adds their values to batches. A doubtful value is NaN."""

    def __init__(
        self,
        table: Table,
        roles: Mapping[str, int],
        request: Request,
        flags: Flags,
        sounding: int | None,
    ) -> None:
        """`sounding` is a column called depth that has proved to be the sea bed's."""
        self.table, self.roles, self.request, self.flags = table, roles, request, flags
        self.found: dict[str, Extra] = {}
        self.notes: list[str] = []
        self.unmatched: dict[str, str] = {}
        if BED not in request.selection.variables:
            self._find_bed(sounding)
        for name in request.selection.carried:
            self._find_covariate(name)

    @property
    def columns(self) -> list[int]:
        checks = [check.column for extra in self.found.values() for check in extra.checks]
        return [*(extra.column for extra in self.found.values()), *checks]

    def _find_bed(self, sounding: int | None) -> None:
        fields, chosen = self.table.fields, self.request.selection.column.get(BED)
        found = names.bed_columns(fields, self.roles, self.request)
        if chosen and not found:
            self.unmatched[BED] = names.absence(fields, chosen, f"--column {BED}=")
        if not found and chosen is None and sounding is not None:
            found = [sounding]
        if not found:
            return
        listed = " and ".join(f"'{fields[at].name.strip()}'" for at in found[:4])
        unit = names.unit_of(fields[found[0]], BED)
        if len(found) > 1:
            doubt = f"{listed} could each be it; choose with --column {BED}=NAME"
        elif (conversion := units.conversion(BED, unit)) is None:
            doubt = f"{listed} has the unknown unit '{unit}'"
        elif (mark := self._mark(found[0])) is None:
            doubt = f"in {listed} the mark could be decimal or part thousands; give --decimal"
        else:
            checks = self.flags.known(found[0], BED)
            self.found[BED] = Extra(found[0], "depth", mark, conversion, checks)
            return
        if self._needs_bed:
            self.notes.append(f"the depth of the sea bed is not read: {doubt}")

    @property
    def _needs_bed(self) -> bool:
        selection = self.request.selection
        return selection.bottom or BED in selection.column or bed.has_grid(selection)

    def _find_covariate(self, name: str) -> None:
        fields, key = self.table.fields, covariate_column(name)
        saved = [at for at, field in enumerate(fields) if field.name == key]
        at = saved[0] if saved else names.column_named(fields, name, "--covariate", self.request)
        if at is None:
            self.unmatched[key] = names.absence(fields, name, "--covariate")
            return
        where = f"{self.request.name}: column '{fields[at].name.strip()}'"
        if (mark := self._mark(at)) is None:
            raise InputError(
                f"{where}: the mark could be decimal or part thousands; give --decimal point or "
                "--decimal comma"
            )
        kind = names.quantity_of(name) or ""
        conversion = units.conversion(kind, names.unit_of(fields[at], kind)) or units.Conversion()
        self.found[key] = extra = Extra(at, kind, mark, conversion, self.flags.known(at, name))
        if sample := next(self.table.samples([at]), None):
            values, failed = self._numbers(extra, {at: sample[at][:SAMPLE_ROWS]})
            if failed.any() and np.isnan(values).all():
                text = str(sample[at][int(failed.argmax())].as_py())[:60]
                raise InputError(f"{where} holds {text!r}, but a covariate must be a number")

    def _mark(self, column: int) -> str | None:
        if chosen := self.request.selection.decimal:
            return "," if chosen == "comma" else "."
        place = [self.roles["lon"], self.roles["lat"]]
        if (sample := next(self.table.samples([column, *place]), None)) is None:
            return "."
        beside = (cell.decimal_marks(sample[at][:SAMPLE_ROWS], True)[0] for at in place)
        own = cell.decimal_marks(sample[column][:SAMPLE_ROWS], False)
        return cell.settled_mark(*own, set().union(*beside))

    def _numbers(self, extra: Extra, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        field = self.table.fields[extra.column]
        parser = functools.partial(
            cell.parse_measure, mark=extra.mark, kind=extra.kind, declared=extra.conversion
        )
        values, failed = cell.numbers(cells[extra.column], parser, point=extra.mark != ",")
        codes = [*self.table.fills, *field.fills, self.request.selection.fill_value or np.nan]
        codes += fills.usual(extra.kind) if self.table.usual_fills else ()
        with np.errstate(over="ignore", invalid="ignore"):
            missing = np.isin(values, [*codes, *np.array(codes, np.float32)])
            values = extra.conversion.apply(values * field.packing[0] + field.packing[1])
        return np.where(missing | (np.abs(values) >= 1e20), np.nan, values), failed

    def add(self, batch: Batch, cells: Cells) -> None:
        batch.unmatched = batch.unmatched | self.unmatched
        for key, extra in self.found.items():
            values, failed = self._numbers(extra, cells)
            values[failing(extra.checks, cells, len(values))] = np.nan
            batch.columns[key] = name = self.table.fields[extra.column].name
            if failed.any() and (key != BED or self._needs_bed):
                note = f"cells of '{name.strip()}' that are not numbers are taken as missing"
                batch.notes = [*batch.notes, note]
            if key == BED:
                bed.add(batch.rows, values)
            else:
                batch.rows[key] = values.astype(np.float32)
