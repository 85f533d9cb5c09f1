"""Numbers that travel beside a row and never drop it: the sea bed's depth, and covariates."""

from collections.abc import Callable

import numpy as np

from dpcmpi.errors import InputError
from dpcmpi.observations import bed
from dpcmpi.observations.batch import BED, Batch, covariate_column
from dpcmpi.observations.tabular import matching
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.flags import Check, Flags, failing
from dpcmpi.observations.tabular.numbers import Numbers


class Extras:
    """Finds those columns, and adds their values to batches. A doubtful value is NaN."""

    def __init__(self, table: Table, flags: Flags, numbers: Callable[[str, int], Numbers]) -> None:
        self.table, self.flags, self.numbers, self.request = table, flags, numbers, flags.request
        self.found: dict[str, tuple[Numbers, list[Check]]] = {}
        self.notes: list[str] = []
        selection = self.request.selection
        self.needs_bed = selection.bottom or BED in selection.column or bed.has_grid(selection)
        if BED not in selection.variables:
            self._find_bed()
        for name in selection.carried:
            self._find_covariate(name)

    @property
    def columns(self) -> list[int]:
        own = [at for numbers, _ in self.found.values() for at in numbers.columns]
        return own + [check.column for _, checks in self.found.values() for check in checks]

    def _find_bed(self) -> None:
        fields = self.table.fields
        if not (found := matching.bed_columns(fields, self.flags.roles, self.request)):
            return
        try:
            if len(found) > 1:
                raise matching.ambiguity(fields, found, BED, self.request)
            numbers = self.numbers(BED, found[0])
            if not numbers.has_known_unit:
                raise InputError(f"'{numbers.field.name}' has the unknown unit '{numbers.unit}'")
            self.found[BED] = numbers, self.flags.known(found[0], BED)
        except InputError as error:
            doubt = str(error).removeprefix(f"{self.request.name}: ")
            self.notes += [f"the depth of the sea bed is not read: {doubt}"] * self.needs_bed

    def _find_covariate(self, name: str) -> None:
        fields, key = self.table.fields, covariate_column(name)
        saved = [at for at, field in enumerate(fields) if field.name == key]
        role = self.request.selection.carried_as(name)
        at = saved[0] if saved else matching.column_named(fields, name, f"--{role}", self.request)
        if at is None:
            return
        numbers = self.numbers(name, at)
        self.found[key] = numbers, self.flags.known(at, name)
        values, failed = numbers.read(self.table.first_rows(numbers.columns))
        if failed.any() and np.isnan(values).all():
            text = str(self.table.first(at)[int(failed.argmax())].as_py())[:60]
            raise InputError(
                f"{self.request.name}: column '{fields[at].name.strip()}' holds {text!r}, but "
                f"{'an' if role == 'effort' else 'a'} {role} must be a number"
            )

    def add(self, batch: Batch, cells: Cells) -> None:
        for key, (numbers, checks) in self.found.items():
            values, failed = numbers.read(cells)
            values[failing(checks, cells, len(values))] = np.nan
            batch.about.columns[key] = name = numbers.field.name
            if failed.any() and (key != BED or self.needs_bed):
                batch.warn(f"cells of '{name.strip()}' that are not numbers are taken as missing")
            if key == BED:
                bed.add(batch.rows, values)
            else:
                batch.rows[key] = values.astype(np.float32)
