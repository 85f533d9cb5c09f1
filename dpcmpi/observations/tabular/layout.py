"""From the cells of a table to standard columns."""

import copy
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations import reasons
from dpcmpi.observations.batch import (
    BED,
    BELOW_LIMIT,
    VERTICAL,
    Batch,
    Description,
    Labels,
    Mask,
    Request,
    bound_column,
    marks_rule,
)
from dpcmpi.observations.rows import mix
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import matching, names, profiles, schemes, series, units
from dpcmpi.observations.tabular.axis import LIKE_BED, Axis
from dpcmpi.observations.tabular.extras import Extras
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.flags import Flags, Measure, failing
from dpcmpi.observations.tabular.limits import Limits, Sides
from dpcmpi.observations.tabular.long_table import Subject, unit_column
from dpcmpi.observations.tabular.numbers import HEMISPHERES, SMALL, Numbers, suspect_fill
from dpcmpi.observations.tabular.rival_dates import agreed_timing
from dpcmpi.observations.tabular.vocabulary import KINDS, STANDARD_NAMES
from dpcmpi.observations.vertical import STEADY

PLAIN_FORMATS = ("text table", "xlsx", "Parquet", "DataFrame")

_GROUPINGS = ("platform", "instrument", "cruise", "time_zone", "parameter")


class Layout:
    """Which column is which and how each is written: settled once, then applied to any rows."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request, self.notes = table, request, [*request.notes, *table.notes]
        self.is_archive = table.format.startswith(("Argo", "EN4"))
        self.roles = self._find_roles()
        self.subject = Subject(table, self.roles, request)
        self.limits = Limits(table, self.roles, request)
        self.timing = agreed_timing(table, self.roles, request)
        self.series: str | None = None
        self.numbers: dict[tuple[str, int], Numbers] = {}
        self.marks = self._proven_marks()
        self._settle_columns()
        holds_argo = self.flags.argo and not self.is_archive
        name = f"Argo in {table.format}" if holds_argo else table.format
        self.about = Description(name, notes=self.notes)
        for role in self.measures:
            self._settle_meaning(role)
        if not self.is_archive:
            self._settle_axis()
        self.extras = Extras(table, self.flags, self._numbers)
        self.identifiers = self._find_identifiers()
        self.columns: list[int] = sorted({*self.columns, *self.extras.columns, *self.identifiers})
        self._describe()

    def _find_roles(self) -> dict[str, int]:
        """One column for each role. A tie is refused, unless the choice changes nothing."""
        columns = matching.find_columns(self.table.fields, self.request)
        matching.require_position(self.table.fields, columns, self.request)
        self.table.first_rows({at for found in columns.values() for at in found})
        idle = ("station", "cast", "flag", *["minute"] * ("hour" not in columns))
        for role, found in columns.items():
            is_settled = len(found) == 1 or role in idle
            if not is_settled and not (role in _GROUPINGS and self._group_alike(found)):
                raise matching.ambiguity(self.table.fields, found, role, self.request)
        return {role: found[0] for role, found in columns.items()}

    def _group_alike(self, columns: list[int]) -> bool:
        """Whether columns part the rows into the same groups, as a ship's name and code do."""
        labels = [cell.labels(self.table.first(at)).hashed() for at in columns]
        return len({len(pd.unique(each)) for each in (*labels, mix(*labels))}) == 1

    def _proven_marks(self) -> set[str]:
        """The decimal marks that the columns of numbers prove."""
        marks: set[str] = set()
        for role in self.roles.keys() & {*HEMISPHERES, *self.request.measured, *VERTICAL, "error"}:
            is_small = names.kind_of(role, self.request) in SMALL
            marks |= cell.decimal_marks(self.table.first(self.roles[role]), is_small)[0]
        return marks

    def _numbers(self, role: str, column: int | None = None) -> Numbers:
        """The reader of a role's column, or of another column in that role."""
        column = self.roles[role] if column is None else column
        if (role, column) not in self.numbers:
            numbers = Numbers(self.table, column, role, self.request, self.marks)
            stated = unit_column(self.table.fields, self.roles | {role: column}, role, self.request)
            if stated is not None and role not in (*HEMISPHERES, "error"):
                numbers.take_units(stated, self.subject)
            self.numbers[role, column] = numbers
        return self.numbers[role, column]

    def _settle_columns(self) -> None:
        """Find the flags and the readers of the columns that have roles."""
        self.flags = Flags(self.table.fields, self.roles, self.request)
        if self.flags.argo or len(self.request.selection.variables) > 1:
            self._leave_to_user("error")
        for role in () if self.is_archive else VERTICAL:
            if role in self.roles and (self._is_setting(role) or self._is_empty(role)):
                self._leave_to_user(role)
        quantities = [role for role in (*self.request.measured, *VERTICAL) if role in self.roles]
        self.measures = {role: self.flags.measure(role) for role in quantities}
        self.place_checks = self.flags.place()
        columns = [check.column for check in self.place_checks]
        for role, measure in self.measures.items():
            columns += [*measure.columns, *self._numbers(role).columns]
            columns += self._numbers(role, (measure.adjusted or measure).column).columns
        columns += [at for marks in self.flags.limits.values() for at, _ in marks]
        columns += [*self.roles.values(), *self.limits.columns, *self.subject.columns]
        self.columns = sorted(set(columns))

    def _settle_meaning(self, role: str) -> None:
        """Find the unit of a quantity and which temperature or salinity it is. Refuse an angle."""
        numbers = self._numbers(role)
        field, kind = numbers.field, numbers.kind
        if not kind and not self.request.points and names.is_circular(field, numbers.unit):
            raise InputError(
                f"{self.request.name}: '{field.name}' is an angle, and the mean of 359° and 1° is "
                "not 180°; map its two components (east and north, or sine and cosine) as "
                "variables of their own, and take the direction from the two maps"
            )
        if form := names.form_of(field, role, numbers.unit):
            self.about.standard_names[role], numbers.kind = STANDARD_NAMES[form], KINDS[form]
            if names.quantity_of(role) not in (form, None):
                self.notes.append(
                    f"'{field.name}' is {form.replace('_', ' ')}, and is kept as such"
                )
        standard = units.STANDARD.get(form or "") or units.STANDARD.get(numbers.kind)
        if unit := standard or units.tidy(numbers.unit, kind):
            self.about.units[role] = unit
        if not numbers.has_known_unit:
            taken = "practical salinity" if standard == "1" else standard
            self.notes.append(
                f"'{field.name}' has the unknown unit '{numbers.unit}', and is read as {taken}"
            )

    def _find_identifiers(self) -> list[int]:
        """The columns that can show two rows of one place, time and value to be two samples."""
        named = profiles.replicates(self.table)
        for at in named:
            name, kinds = self.table.fields[at].name, cell.distinct(self.table.first(at))
            if profiles.TAXON.search(names.key_of(name)) and len(kinds) > 1:
                self.notes.append(f"rows that differ in '{name}' are pooled")
        if self.request.points or self.request.selection.keep_duplicates or self.flags.argo:
            return []
        is_plain = self.table.format in (*PLAIN_FORMATS, "ERDDAP table")
        return profiles.identifiers(self.table, self.roles) if is_plain else named

    def _settle_axis(self) -> None:
        """Let the first rows show which column is the level, and whether they form a series."""
        cells = self.table.first_rows(self.columns)
        first = self._convert(cells, blend=False)
        found = Axis(self.table, self.roles, self.request, first).impostor()
        if found and found[0] not in self.request.selection.column:
            role, why = found
            field = self.table.fields[self.roles.pop(role)]
            if why == LIKE_BED:
                field.hidden, field.meaning = True, BED
            remedy = f"--column {role}=NAME overrules"
            if field.name not in self.request.selection.carried:
                self.notes.append(f"'{field.name}' {why}, and is not used; {remedy}")
            self._settle_columns()
            first = self._convert(cells)
        self.notes += Axis(self.table, self.roles, self.request, first).check()
        is_numbered = self.roles.keys() & {"profile", "cast", "cycle"}
        if self.request.selection.interpolates and not is_numbered:
            self.series = series.kind(first.rows) or (series.MOORED if self.table.series else None)

    def _leave_to_user(self, role: str) -> None:
        if role not in self.request.selection.column:
            self.roles.pop(role, None)

    def _is_setting(self, role: str) -> bool:
        """Beside a surface value, a water depth is the sea bed's and a bare pressure the air's."""
        variable = self.roles.get(self.request.selection.variables[0])
        if self.table.format not in PLAIN_FORMATS or variable is None:
            return False
        if not names.is_at_surface(self.table.fields[variable]):
            return False
        if role == "pressure":
            return not self._numbers(role).unit
        return names.key_of(self.table.fields[self.roles[role]].name).startswith("water_depth")

    def _is_empty(self, role: str) -> bool:
        column = self.roles[role]
        if self.flags.argo and f"{self.flags.all_keys[column]}_adjusted" in self.flags.keys:
            return False
        numbers = self._numbers(role)
        for cells in self.table.samples(numbers.columns):
            values, failed = numbers.read(cells)
            if failed.any() or not np.isnan(values).all():
                return False
        return True

    def _describe(self) -> None:
        """Record the columns and the flags that are used, and warn of what is absent."""
        request, fields = self.request, self.table.fields
        used = {role: [at] for role, at in self.roles.items() if role not in self.timing.unused}
        for role, measure in self.measures.items():
            used[role] = self._numbers(role).columns
            used[role] += [measure.adjusted.column] if measure.adjusted else []
        used["parameter"] = self.subject.columns
        self.about.flag_rule = self.flags.rule
        if self.limits.named is not None:
            used[BELOW_LIMIT] = [self.limits.named]
            self.about.flag_rule += f"; {marks_rule(request.selection.below_limit or '')}"
        for role in filter(used.get, used):
            self.about.columns[role] = ", ".join(fields[at].name.strip() for at in used[role])
        self.about.unmatched = matching.unmatched_columns(fields, request)
        absent = [
            role for role in request.required if role not in self.roles and not request.points
        ]
        if not self.timing.found and (request.selection.needs_time or request.selection.period):
            absent.append("time")
        self.notes += [matching.lacking(fields, [role], request) for role in absent]
        self.notes += [*self.timing.notes, *self.flags.notes, *self.flags.unused()]
        self.notes += [*self.limits.notes, *self.extras.notes]

    def convert(self, cells: Cells) -> Batch:
        """A batch from some rows of `columns`."""
        batch = self._convert(cells)
        batch.about = copy.deepcopy(self.about)
        for role in self.measures if self.table.usual_fills else ():
            if not self._numbers(role).kind and (code := suspect_fill(batch.rows[role])):
                doubt = f"{role} has the value {code:g}, far from all others; if that means missing"
                batch.warn(f"{doubt}, give --fill-value {code:g}")
        self.extras.add(batch, cells)
        if self.identifiers:
            profiles.add_identity(batch, cells, self.table, self.identifiers)
        if self.series and batch.rows.keys() & set(VERTICAL):
            self._follow(batch)
        return batch

    def _convert(self, cells: Cells, blend: bool = True) -> Batch:
        count = len(cells[self.roles["lon"]])
        time, dayless, failed = self.timing.read(cells, count)
        batch = Batch(self.about, {"time": time}, dayless=dayless, is_yearly=self.timing.is_yearly)
        if not self.request.selection.needs_time:
            failed.clear()
        for role in HEMISPHERES:
            batch.rows[role] = self._angles(role, cells, failed)
        batch.rejected = defaultdict(lambda: np.zeros(count, bool))
        batch.rejected[reasons.OTHER_QUANTITY] = self.subject.others(cells)
        batch.rejected[reasons.PLACE_FLAG] = failing(self.place_checks, cells, count)
        for role, measure in self.measures.items():
            batch.rows[role] = self._measured(role, measure, cells, batch, failed)
        if "depth" in batch.rows:
            batch.rows["depth"] = self._downward(batch.rows["depth"])
            if blend:
                self._complete_depth(batch)
        if "error" in self.roles:
            batch.rows["error"] = self._errors(cells, failed)
        profiles.identify(batch, cells, self.table, self.roles, self.flags.argo)
        self._quote_unreadable(batch, cells, failed)
        return batch

    def _errors(self, cells: Cells, failed: dict[int, Mask]) -> NDArray:
        """Standard deviations, in their own unit or else the variable's. No offset applies."""
        errors, variable = self._numbers("error"), self.request.selection.variables[0]
        values, failed[errors.column] = errors.read(cells)
        measured = self._numbers(variable) if variable in self.roles else errors
        own = units.between(measured.kind, errors.unit, measured.unit) if errors.unit else None
        return values * (own or measured.by_row(cells))[0]

    def _angles(self, role: str, cells: Cells, failed: dict[int, Mask]) -> NDArray:
        """Degrees, with any minutes and hemisphere that have columns of their own."""
        angles, failed[self.roles[role]] = self._numbers(role).read(cells)
        column = self.roles.get(f"{role}_minutes")
        if column is not None and not (angles % 1 > 0).any():
            minutes, failed[column] = cell.numbers(cells[column], cell.parse_number)
            angles = (angles + np.copysign(minutes / 60, angles)).round(10)
        if (column := self.roles.get(f"{role}_hemisphere")) is not None:
            letters = cell.labels(cells[column])
            initials = letters._replace(names=[name[:1].upper() for name in letters.names])
            angles = np.where(initials.among(frozenset(HEMISPHERES[role][1])), -abs(angles), angles)
        return angles

    def _measured(
        self, role: str, measure: Measure, cells: Cells, batch: Batch, failed: dict[int, Mask]
    ) -> NDArray:
        """A quantity's values, adjusted where the data mode says so. Adds to what is rejected."""
        values, sides = self.limits.read(role, self._numbers(role), self.flags, cells, failed)
        values[batch.rejected[reasons.OTHER_QUANTITY]] = np.nan
        rejected, bad = batch.rejected, failing(measure.checks, cells, len(values))
        modes = None if measure.mode is None else cell.labels(cells[measure.mode])
        if measure.adjusted:
            numbers = self._numbers(role, measure.adjusted.column)
            adjusted, own_sides = self.limits.read(role, numbers, self.flags, cells, failed)
            if modes:
                chosen = modes.among(frozenset("AD"))
            else:  # a flag without a value marks an adjustment that rejected the level
                blanks = [c._replace(good=frozenset(["", "9"])) for c in measure.adjusted.checks]
                own = blanks if measure.adjusted.checks != measure.checks else []
                chosen = ~np.isnan(adjusted) | failing(own, cells, len(values))
                if not self.flags.argo:  # a profile is adjusted as a whole or not at all
                    chosen |= np.isin(batch.rows["time"], batch.rows["time"][chosen])
            values, sides = np.where(chosen, adjusted, values), np.where(chosen, own_sides, sides)
            bad = np.where(chosen, failing(measure.adjusted.checks, cells, len(values)), bad)
        self._mark_bounds(role, values, sides, batch)
        rejected[reasons.VALUE_FLAG] |= bad & ~np.isnan(values)
        rejected[reasons.INVALID] |= self._invalid(role, values)
        accepted = self.request.selection.data_modes
        if modes and accepted != "RAD" and role in self.request.measured:
            rejected[reasons.DATA_MODE] |= ~modes.among(frozenset(accepted))
        return values

    def _mark_bounds(self, role: str, values: NDArray, sides: Sides, batch: Batch) -> None:
        empty = (sides != 0) & np.isnan(values)
        batch.rejected[reasons.NO_LIMIT] |= empty & (role in self.request.required)
        if (sides := np.where(empty, np.int8(0), sides)).any():
            batch.rows[bound_column(role, self.request.selection.variables)] = sides

    def _invalid(self, role: str, values: NDArray) -> Mask:
        """The values outside the range that the file declares. Argo's flags take its place."""
        valid, selection = self.table.fields[self.roles[role]].valid, self.request.selection
        overruled = selection.valid_range and role == selection.variables[0]
        if not valid or overruled or role in VERTICAL or self.flags.argo:
            return np.zeros(len(values), bool)
        low, high = self._numbers(role).conversion.apply(np.array(valid))
        return (values < low) | (values > high)

    def _complete_depth(self, batch: Batch) -> None:
        """A measured pressure replaces a planned depth, and SOCAT is all from the surface."""
        rows, field = batch.rows, self.table.fields[self.roles["depth"]]
        chosen = "depth" in self.request.selection.column
        if "pressure" in rows and matching.is_nominal(field) and not chosen:
            rows["depth"] = np.where(np.isnan(rows["pressure"]), rows["depth"], np.nan)
        elif schemes.is_socat(self.flags.keys):
            rows["depth"] = np.nan_to_num(rows["depth"])

    def _follow(self, batch: Batch) -> None:
        """Make a profile of each dive and climb of a series, and mark the other rows."""
        diving = np.zeros(len(batch), bool)
        if self.series == series.ROVING:
            platform = batch.labels.get("platform") or Labels.constant("", len(batch))
            diving, numbers = series.dives(batch.rows, platform.hashed())
            batch.rows["profile"][diving] = numbers
        batch.rows[STEADY] = (~diving).astype(np.int8)

    def _downward(self, depth: NDArray) -> NDArray:
        """Under water the sign of a depth is only a convention, unless the file declares one."""
        positive = self.table.fields[self.roles["depth"]].positive
        return 0.0 - depth if positive == "up" else depth if positive else np.abs(depth)

    def _quote_unreadable(self, batch: Batch, cells: Cells, failed: dict[int, Mask]) -> None:
        wanted = ~batch.rejected[reasons.OTHER_QUANTITY]
        unreadable = np.any([*failed.values()], axis=0) & wanted
        batch.rejected[reasons.UNREADABLE] = unreadable
        if unreadable.any():
            row = int(unreadable.argmax())
            column = next(at for at in failed if failed[at][row])
            text = str(cells[column][row].as_py())[:60]
            batch.first_unreadable = row, f"{text!r} in column '{self.table.fields[column].name}'"
