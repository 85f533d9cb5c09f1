"""From the cells of a table to standard columns."""

import functools
import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations import reasons
from dpcmpi.observations.batch import (
    BELOW_LIMIT,
    VERTICAL,
    Batch,
    Labels,
    Mask,
    Request,
    bound_column,
    marks_rule,
)
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import fills, names, profiles, schemes, series, units
from dpcmpi.observations.tabular.axis import LIKE_BED, SAMPLE_ROWS, Axis
from dpcmpi.observations.tabular.extras import Extras
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.flags import Flags, Measure, failing
from dpcmpi.observations.tabular.limits import Limits, Sides, unsigned
from dpcmpi.observations.tabular.timing import Timing
from dpcmpi.observations.vertical import STEADY

PLAIN_FORMATS = ("text table", "xlsx", "Parquet", "DataFrame")

_HEMISPHERES = {"lon": "EW", "lat": "NS"}
_SMALL = (*_HEMISPHERES, *names.HYDROGRAPHIC)


class Layout:
    """Which column is which and how each is written: settled once, then applied to any rows."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request, self.notes = table, request, list(table.notes)
        self.roles = names.find_roles(table.fields, request)
        for role in ("lon", "lat"):
            if role not in self.roles:
                raise InputError(f"{request.name}: {self._absence(role)}")
        self.limits = Limits(table, self.roles, request)
        self.unmatched = names.unmatched_columns(table.fields, request) | self.limits.unmatched
        self.timing = Timing(table, self.roles, request)
        self.series: str | None = None
        self.sounding: int | None = None
        self.columns: list[int] = []
        self._settle_columns()
        if not table.format.startswith(("Argo", "EN4")):
            self._settle_axis()
        self.extras = Extras(table, self.roles, request, self.flags, self.sounding)
        self.columns = sorted({*self.columns, *self.extras.columns})
        self._note_absences()

    def _settle_columns(self) -> None:
        """Find the flags, the units and the decimal marks of the columns that have roles."""
        self.flags = Flags(self.table.fields, self.roles, self.request)
        if self.flags.argo or len(self.request.selection.variables) > 1:
            self._leave_to_user("error")
        for role in () if self.table.format.startswith(("Argo", "EN4")) else VERTICAL:
            if role in self.roles and (self._is_setting(role) or self._is_empty(role)):
                self._leave_to_user(role)
        quantities = [role for role in (*self.request.measured, *VERTICAL) if role in self.roles]
        self.measures = {role: self.flags.measure(role) for role in quantities}
        self.place_checks = self.flags.place()
        numeric = [role for role in ("lon", "lat", *quantities, "error") if role in self.roles]
        self.marks = self._settle_marks(numeric)
        self.conversions = {role: self._conversion(role) for role in numeric}
        columns = [at for measure in self.measures.values() for at in measure.columns]
        columns += [check.column for check in self.place_checks]
        columns += [at for marks in self.flags.limits.values() for at, _ in marks]
        self.columns = sorted({*columns, *self.roles.values(), *self.limits.columns})

    def _settle_axis(self) -> None:
        """Let the first rows show which column is the level, and whether they form a series."""
        if (cells := next(self.table.samples(self.columns), None)) is None:
            return
        cells = {at: column[:SAMPLE_ROWS] for at, column in cells.items()}
        first = self._convert(cells, blend=False)
        found = Axis(self.table, self.roles, self.request, first).impostor()
        if found and found[0] not in self.request.selection.column:
            role, why = found
            self.sounding = self.roles[role] if why == LIKE_BED else None
            name = self.table.fields[self.roles.pop(role)].name
            self.notes.append(f"'{name}' {why}, and is not used; --column {role}=NAME overrules")
            self._settle_columns()
            first = self._convert(cells)
        self.notes += Axis(self.table, self.roles, self.request, first).check()
        chosen = self.request.selection
        interpolates = (chosen.depth, chosen.pressure, chosen.isopycnal) != (None,) * 3
        if interpolates and not self.roles.keys() & {"profile", "cast", "cycle"}:
            self.series = series.kind(first.rows) or (series.MOORED if self.table.series else None)

    def _leave_to_user(self, role: str) -> None:
        if role not in self.request.selection.column:
            self.roles.pop(role, None)

    def _is_setting(self, role: str) -> bool:
        """Beside a surface value, a water depth is the sea bed's and a bare pressure the air's."""
        if self.table.format not in PLAIN_FORMATS:
            return False
        variable = self.roles.get(self.request.selection.variables[0])
        key = "" if variable is None else names.key_of(self.table.fields[variable].name)
        if not re.search("^ss[ts]|surface", key):
            return False
        if role == "pressure":
            return not self._unit(role)
        return names.key_of(self.table.fields[self.roles[role]].name).startswith("water_depth")

    def _is_empty(self, role: str) -> bool:
        column = self.roles[role]
        if self.flags.argo and f"{self.flags.all_keys[column]}_adjusted" in self.flags.keys:
            return False
        for cells in self.table.samples([column]):
            values, failed = cell.numbers(cells[column], cell.parse_number)
            if failed.any() or not np.isnan(self._without_fills(role, column, values)).all():
                return False
        return True

    def _absence(self, role: str) -> str:
        remedy = f"name it with --column {role}=NAME"
        remedy += ", or choose another --variable" * (role in self.request.measured)
        return f"no column for {role}; {remedy}. There are: {names.list_columns(self.table.fields)}"

    def _note_absences(self) -> None:
        selection = self.request.selection
        absent = [] if self.request.points else list(self.request.required)
        absent += ["time"] * bool(
            not self.timing.found and (selection.needs_time or selection.period)
        )
        self.notes += [
            self._absence(role) for role in absent if role == "time" or role not in self.roles
        ]
        self.notes += [*self.timing.local.notes, *self.flags.notes, *self.flags.unused()]
        self.notes += [*self.limits.notes, *self.extras.notes]

    def _kind(self, role: str) -> str:
        """The quantity of a role. Variables that are not known quantities have none."""
        return (names.quantity_of(role) or "") if role in self.request.measured else role

    def _unit(self, role: str) -> str:
        return names.unit_of(self.table.fields[self.roles[role]], self._kind(role))

    def _conversion(self, role: str) -> units.Conversion:
        if role == "error":
            variable = self.request.selection.variables[0]
            unit = self._unit(role) or (self._unit(variable) if variable in self.roles else "")
            own = units.conversion(self._kind(variable), unit) or units.Conversion()
            return units.Conversion(own.scale)
        kind, unit = self._kind(role), self._unit(role)
        found = units.conversion(kind, unit)
        if found is None and kind not in _HEMISPHERES:
            name = self.table.fields[self.roles[role]].name
            standard = "practical salinity" if kind == "salinity" else units.standard_unit(kind)
            note = f"'{name}' has the unknown unit '{unit}', and is read as {standard}"
            self.notes += [note] * (note not in self.notes)
        return found or units.Conversion()

    def _settle_marks(self, roles: list[str]) -> dict[str, str]:
        """The decimal mark of each column whose numbers can reach thousands."""
        large = [role for role in roles if self._kind(role) not in _SMALL]
        if chosen := self.request.selection.decimal:
            return dict.fromkeys(large, "," if chosen == "comma" else ".")
        sample = (
            next(self.table.samples([self.roles[role] for role in roles]), None) if large else None
        )
        if sample is None:
            return dict.fromkeys(large, ".")
        first = {role: sample[self.roles[role]][:20_000] for role in roles}
        first |= {role: unsigned(first[role]) for role in self.limits.remarks}
        evidence = {role: cell.decimal_marks(first[role], role not in large) for role in roles}
        in_file = set().union(*(proven for proven, _ in evidence.values()))
        marks = {}
        for role in large:
            proven, doubtful = evidence[role]
            if (mark := cell.settled_mark(proven, doubtful, in_file)) is None:
                raise InputError(
                    f"{self.request.name}: column '{self.table.fields[self.roles[role]].name}': in "
                    f"'{next(iter(doubtful.values()))}' the mark could be decimal or part "
                    "thousands; give --decimal point or --decimal comma"
                )
            marks[role] = mark
        return marks

    def convert(self, cells: Cells) -> Batch:
        """A batch from some rows of `columns`."""
        batch = self._convert(cells)
        self.extras.add(batch, cells)
        if self.series and batch.rows.keys() & set(VERTICAL):
            self._follow(batch)
        return batch

    def _convert(self, cells: Cells, blend: bool = True) -> Batch:
        count = len(cells[self.roles["lon"]])
        time, dayless, failed = self.timing.read(cells, count)
        batch = Batch(self._format(), {"time": time}, flag_rule=self.flags.rule, notes=self.notes)
        batch.dayless, batch.unmatched = dayless, self.unmatched
        if not self.request.selection.needs_time:
            failed.clear()
        for role in _HEMISPHERES:
            batch.rows[role] = self._angles(role, cells, failed)
        batch.rejected = {
            reasons.PLACE_FLAG: failing(self.place_checks, cells, count),
            reasons.VALUE_FLAG: np.zeros(count, bool),
            reasons.DATA_MODE: np.zeros(count, bool),
            reasons.INVALID: np.zeros(count, bool),
        }
        for role, measure in self.measures.items():
            batch.rows[role], kind = (
                self._measured(role, measure, cells, batch, failed),
                self._kind(role),
            )
            if unit := units.standard_unit(kind) or units.tidy(self._unit(role), kind):
                batch.units[role] = unit
            if not kind and self.table.usual_fills and (code := fills.suspect(batch.rows[role])):
                doubt = f"{role} has the value {code:g}, far from all others; if that means missing"
                batch.notes = [*batch.notes, f"{doubt}, give --fill-value {code:g}"]
        if "depth" in batch.rows:
            batch.rows["depth"] = self._downward(batch.rows["depth"])
            if blend:
                self._complete_depth(batch)
        if "error" in self.roles:
            batch.rows["error"] = self._numbers("error", self.roles["error"], cells, failed)
        batch.columns = {role: self.table.fields[at].name for role, at in self.roles.items()}
        if self.limits.named is not None:
            batch.columns[BELOW_LIMIT] = self.table.fields[self.limits.named].name
            batch.flag_rule += f"; {marks_rule(self.request.selection.below_limit or '')}"
        profiles.identify(batch, cells, self.table, self.roles, self.flags.argo)
        self._quote_unreadable(batch, cells, failed)
        return batch

    def _format(self) -> str:
        plain_argo = self.flags.argo and not self.table.format.startswith(("Argo", "EN4"))
        return f"Argo in {self.table.format}" if plain_argo else self.table.format

    def _numbers(self, role: str, column: int, cells: Cells, failed: dict[int, Mask]) -> NDArray:
        values, failed[column] = self._read(role, column, cells[column], has_fills=True)
        return values

    def _bounded(
        self, role: str, column: int, cells: Cells, failed: dict[int, Mask]
    ) -> tuple[NDArray, Sides]:
        """Numbers, and on which side of each the truth lies."""
        values = self._numbers(role, column, cells, failed)
        if role not in self.limits.remarks:
            return values, np.zeros(len(values), np.int8)
        flags, reader = (
            self.flags.limits.get(column, []),
            functools.partial(self._read, role, column),
        )
        return values, self.limits.read(
            role, column, flags, cells, (values, failed[column]), reader
        )

    def _read(
        self, role: str, column: int, cells: pa.Array, has_fills: bool = False
    ) -> tuple[NDArray, Mask]:
        kind, mark = self._kind(role), self.marks.get(role, "")
        parser: cell.Parser = functools.partial(
            cell.parse_measure, mark=mark, kind=kind, declared=self.conversions[role]
        )
        if role in _HEMISPHERES:
            parser = functools.partial(cell.parse_angle, hemispheres=_HEMISPHERES[role])
        values, failed = cell.numbers(cells, parser, point=mark != ",")
        scale, offset = self.table.fields[column].packing
        values = self._without_fills(role, column, values) if has_fills else values
        with np.errstate(over="ignore", invalid="ignore"):
            values = values if (scale, offset) == (1, 0) else values * scale + offset
        return self.conversions[role].apply(values), failed

    def _without_fills(self, role: str, column: int, values: NDArray) -> NDArray:
        selection = self.request.selection
        codes = [*self.table.fills, selection.fill_value or np.nan]
        codes += [0.0] * (selection.fill_value == 0 and role in self.request.measured)
        if role == "lon":
            codes = [code for code in codes if abs(code) > 360]  # -99 is a longitude
        codes += self.table.fields[column].fills
        if self.table.usual_fills:
            limits = selection.valid_range if role == selection.variables[0] else None
            codes += fills.usual(self._kind(role), limits)
            values[np.abs(values) >= 1e20] = np.nan
        with np.errstate(over="ignore"):
            values[np.isin(values, [*codes, *np.array(codes, np.float32)])] = np.nan
        return values

    def _angles(self, role: str, cells: Cells, failed: dict[int, Mask]) -> NDArray:
        """Degrees, with any minutes and hemisphere that have columns of their own."""
        angles = self._numbers(role, self.roles[role], cells, failed)
        column = self.roles.get(f"{role}_minutes")
        if column is not None and not (angles % 1 > 0).any():
            minutes, failed[column] = cell.numbers(cells[column], cell.parse_number)
            angles = (angles + np.copysign(minutes / 60, angles)).round(10)
        if (column := self.roles.get(f"{role}_hemisphere")) is not None:
            letters = cell.labels(cells[column])
            initials = letters._replace(names=[name[:1].upper() for name in letters.names])
            angles = np.where(
                initials.among(frozenset(_HEMISPHERES[role][1])), -abs(angles), angles
            )
        return angles

    def _measured(
        self, role: str, measure: Measure, cells: Cells, batch: Batch, failed: dict[int, Mask]
    ) -> NDArray:
        """A quantity's values, adjusted where the data mode says so. Adds to what is rejected."""
        values, sides = self._bounded(role, measure.column, cells, failed)
        rejected, bad = batch.rejected, failing(measure.checks, cells, len(values))
        modes = None if measure.mode is None else cell.labels(cells[measure.mode])
        if measure.adjusted:
            adjusted, own_sides = self._bounded(role, measure.adjusted.column, cells, failed)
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
        if role in self.request.required and empty.any():
            batch.rejected[reasons.NO_LIMIT] = empty | batch.rejected.get(reasons.NO_LIMIT, False)
        if (sides := np.where(empty, np.int8(0), sides)).any():
            batch.rows[bound_column(role, self.request.selection.variables)] = sides

    def _invalid(self, role: str, values: NDArray) -> Mask:
        """The values outside the range that the file declares. Argo's flags take its place."""
        valid, selection = self.table.fields[self.roles[role]].valid, self.request.selection
        overruled = selection.valid_range and role == selection.variables[0]
        if not valid or overruled or role in VERTICAL or self.flags.argo:
            return np.zeros(len(values), bool)
        low, high = self.conversions[role].apply(np.array(valid))
        return (values < low) | (values > high)

    def _complete_depth(self, batch: Batch) -> None:
        """A measured pressure replaces a planned depth, and SOCAT is all from the surface."""
        rows, field = batch.rows, self.table.fields[self.roles["depth"]]
        chosen = "depth" in self.request.selection.column
        if "pressure" in rows and names.is_nominal(field) and not chosen:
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
        firsts = {column: int(mask.argmax()) for column, mask in failed.items() if mask.any()}
        if firsts:
            column = min(firsts, key=firsts.__getitem__)
            text = str(cells[column][firsts[column]].as_py())[:60]
            batch.unreadable = np.logical_or.reduce(list(failed.values()))
            batch.first_unreadable = f"{text!r} in column '{self.table.fields[column].name}'"
