"""Which columns of a table give the time, and in what spelling."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import Mask, Request
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import dates
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.local_time import LocalTime
from dpcmpi.observations.tabular.names import TIME_ROLES, key_of, split_header, unit_of

ROLES = (*TIME_ROLES, "time_zone", "time_offset")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_NO_FRACTION = 0.25  # of a second: marks, in passing, the dates that had no day
_GROUPED_YEAR, _GROUPED_DATE = r"[12]_\d{3}", r"[12]\d_\d\d[01]_\d[0-3]\d"
_GROUPED_CLOCK = r"[12]_\d[0-5]\d"

_DATE_PARTS = ("year", "month", "day", "day_of_year")

Seconds = NDArray[np.float64]


class Timing:
    """Settles how a table writes its times, from as many rows as that takes, and reads them."""

    def __init__(self, table: Table, roles: Mapping[str, int], request: Request) -> None:
        self.table, self.request = table, request
        self.roles = {role: roles[role] for role in ROLES if role in roles}
        self.style = dates.Style(request.selection.date_order, request.selection.century_start)
        self.origin: tuple[float, float] | None = None
        self.decimal_years = False
        self.clock_unit = ""
        self.clock: int | None = None
        self.grouped = self._find_grouped()
        self.stamp = self._choose_stamp()
        if self.clock is None and "hour" in self.roles and "minute" not in self.roles:
            self._settle_hours(self.roles["hour"])
        if self.stamp is not None:
            self._settle_stamp(self.stamp)
        by_hour = self.roles.get("hour") if self.stamp in (None, self.roles.get("date")) else None
        clock = by_hour if self.clock is None else self.clock
        has_clock = self.found and not self.is_yearly
        absolute = not has_clock or (self.origin and request.selection.time_units != "excel")
        columns = (None, None) if absolute else (clock, self.stamp)
        self.local = LocalTime(table, self.roles, request, columns)
        self.notes = self.local.notes

    @property
    def found(self) -> bool:
        return self.stamp is not None or self._in_parts or self.is_yearly

    @property
    def is_yearly(self) -> bool:
        """Whether a year is all that the table tells of a time that is needed."""
        selection = self.request.selection
        is_needed = selection.needs_time or bool(selection.period)
        return is_needed and self.stamp is None and self.roles.keys() & set(_DATE_PARTS) == {"year"}

    @property
    def unused(self) -> list[str]:
        """The roles whose columns only repeat the date."""
        whole = [r for r in ("time", "date") if self.roles.get(r) not in (self.stamp, self.clock)]
        return whole + [r for r in _DATE_PARTS if self.stamp not in (None, self.roles.get(r))]

    @property
    def _in_parts(self) -> bool:
        return "year" in self.roles and ("month" in self.roles or "day_of_year" in self.roles)

    def _find_grouped(self) -> dict[int, str]:
        """The columns in which 1,993, 19,930,923 or 1,605 is a year, a date or an hhmm."""
        patterns = {"year": _GROUPED_YEAR, "date": _GROUPED_DATE}
        patterns |= dict.fromkeys(("time", "hour"), f"({_GROUPED_DATE}|{_GROUPED_CLOCK})")
        columns = {self.roles[role]: patterns[role] for role in patterns if role in self.roles}
        grouped = {}
        for column, cells in self.table.first_rows(columns).items():
            if pa.types.is_string(cells.type):
                cleaned = cell.ungrouped(cells, columns[column])
                whole = pc.match_substring_regex(cell.texts(cleaned), r"^-?\d+$")
                if cleaned != cells and pc.all(whole).as_py():
                    grouped[column] = columns[column]
        return grouped

    def _samples(self, column: int) -> Iterator[pa.Array]:
        for cells in self.table.samples([column]):
            values = cell.plain(cells[column])
            if column in self.grouped:
                values = cell.ungrouped(values, self.grouped[column])
            values = values if pa.types.is_timestamp(values.type) else cell.texts(values)
            if values.null_count < len(values):
                yield values.drop_null()

    def _sample(self, column: int) -> pa.Array:
        return cell.texts(next(self._samples(column), pa.array([], pa.string()))[:1000])

    def _fail(self, column: int, problem: str) -> InputError:
        return InputError(
            f"{self.request.name}: column '{self.table.fields[column].name}': {problem}"
        )

    def _choose_stamp(self) -> int | None:
        """The column that holds whole dates. A `time` beside a date may be just the clock."""
        time, date = self.roles.get("time"), self.roles.get("date")
        if time is None:
            if date is None and self.roles.keys() & {"year", "month", "day_of_year"} == {"year"}:
                fractions = cell.numbers(self._sample(self.roles["year"]), cell.parse_number)[0] % 1
                return self.roles["year"] if (fractions > 0).any() else None
            return date
        unit = unit_of(self.table.fields[time], "time")
        if (date is None and not self._in_parts) or dates.parse_units(unit):
            return time
        sample = self._sample(time)
        values, failed = cell.numbers(sample, cell.parse_number)
        if failed.sum() * 2 > len(failed):
            if cell.parse_each(sample, dates.parse_clock)[1].mean() > 0.5:
                return time
            self.clock = time
        elif not (values > 240_000).any():
            self.clock, self.clock_unit = time, self._clock_unit(values, unit)
        return date

    def _settle_hours(self, column: int) -> None:
        """A column of hours may hold 1230 for half past twelve."""
        values = cell.numbers(self._sample(column), cell.parse_number)[0]
        if ((values >= 100) & (values <= 2400) & (values != 999)).any():
            self.clock, self.clock_unit = column, "hhmm"

    def _clock_unit(self, values: NDArray, unit: str) -> str:
        values = values[values >= 0]
        if (values % 1 > 0).any() and np.median(values) <= 24:
            return "days" if values.max() < 1 else "hours"
        is_whp = "WHP" in self.table.format
        if key_of(unit) in ("h", "hr", "hours") or not (
            is_whp or (values[values != 99] > 24).any()
        ):
            return "hours"
        return "hhmmss" if (values[values != 9999] > 2400).any() and not is_whp else "hhmm"

    def _settle_stamp(self, column: int) -> None:
        field, samples = self.table.fields[column], self._samples(column)
        sample = next(samples, None)
        if sample is None or pa.types.is_timestamp(sample.type):
            return
        values, failed = cell.numbers(sample[:1000], cell.parse_number)
        if failed.mean() <= 0.5:
            self._settle_numbers(column, values[values > -999], sample[0].as_py())
            return
        spelled = key_of(f"{field.name} {field.unit}")
        declared = "mdy" if re.search("mon_day|(?<![a-z])mm?_dd?_yy", spelled) else None
        declared = "dmy" if re.search("(?<![a-z])dd?_mm?_yy", spelled) else declared
        order = self.style.order or declared
        order = order or self._find_order(column, itertools.chain([sample], samples))
        self.style = self.style._replace(order=order)

    def _settle_numbers(self, column: int, values: NDArray, example: str) -> None:
        field, given = self.table.fields[column], self.request.selection.time_units
        declared = unit_of(field, "time")
        self.origin = dates.parse_units(declared)
        if given and not self.origin:
            self.origin = dates.parse_units(given)
            if not self.origin:
                raise InputError(f"--time-units {given}: write it like 'days since 1950-01-01'")
        if not self.origin and split_header(field.name)[0] == "juld":
            self.origin = dates.parse_units("days since 1950-01-01")
        if self.origin or not len(values):
            return
        middle = np.median(values)
        self.decimal_years = 1750 <= middle <= 2100 and bool((values % 1 > 0).any())
        compact = any(1600 <= middle / 10**digits <= 2200 for digits in (4, 8, 10))
        if not self.decimal_years and not compact:
            unit = f"'{declared}' is not a known unit of time" if declared else "has no unit"
            problem = f"{example} is a number, not a date, and {unit}"
            raise self._fail(column, f"{problem}; {_remedy(values)}")

    def _find_order(self, column: int, samples: Iterable[pa.Array]) -> str | None:
        """Day or month first, if some date proves it."""
        doubt = None
        for sample in samples:
            short = sample.filter(pc.match_substring_regex(sample, r"^\D*\d\d?\D+\d\d?\D+\d"))
            if not len(short) and doubt is None:
                return None
            proofs, example = _order_proofs(pc.unique(short).to_pylist())
            if len(proofs) > 1:
                raise self._fail(
                    column,
                    f"'{proofs['dmy']}' has the day first but '{proofs['mdy']}' the month; "
                    "write all dates in one way",
                )
            if proofs:
                return next(iter(proofs))
            doubt = doubt or example
        if doubt:
            raise self._fail(
                column,
                f"'{doubt}' could have the day or the month first; "
                "give --date-order dmy or --date-order mdy",
            )
        return None

    def read(self, cells: Cells, count: int) -> tuple[NDArray, Mask, dict[int, Mask]]:
        """The times, which of them had no day, and the cells that could not be read, by column."""
        failed: dict[int, Mask] = {}
        if not self.found:
            return dates.to_times(np.full(count, np.nan)), np.zeros(count, bool), failed
        cells = {**cells, **{at: cell.ungrouped(cells[at], p) for at, p in self.grouped.items()}}
        if self.stamp is None:
            seconds, dayless = self._from_parts(cells, failed)
        else:
            seconds, dayless, failed[self.stamp] = self._from_stamps(cells[self.stamp], self.stamp)
        if self.is_yearly:
            return dates.to_times(seconds), dayless, failed
        if self.stamp is None or self.stamp == self.roles.get("date"):
            clock = np.nan_to_num(self._time_of_day(cells, failed))
            seconds = seconds + np.where(
                (seconds % dates.DAY == 0) | (self.stamp is None), clock, 0
            )
        if "time_offset" in self.roles:
            offsets = cell.numbers(cells[self.roles["time_offset"]], cell.parse_number)[0]
            seconds = seconds + np.nan_to_num(offsets)
        return dates.to_times(self.local.to_utc(seconds, cells)), dayless, failed

    def _from_stamps(self, cells: pa.Array, column: int) -> tuple[Seconds, Mask, Mask]:
        cells, none = cell.plain(cells), np.zeros(len(cells), bool)
        if pa.types.is_timestamp(cells.type):
            return _seconds(cells), none, none
        if self.origin or self.decimal_years:
            values, failed = cell.numbers(cells, cell.parse_number)
            if self.table.usual_fills:
                values[np.isin(values, (-999, -9999, 99999, 999999, *self.table.fills))] = np.nan
            values[np.isin(values, self.table.fields[column].fills)] = np.nan
            if self.origin:
                return values.clip(-1e20, 1e20) * self.origin[0] + self.origin[1], none, failed
            return dates.from_decimal_years(values), none, failed
        if pa.types.is_floating(cells.type):
            cells = pa.array(cell.numbers(cells, float)[0], from_pandas=True)
            cells = cells.cast(pa.int64(), safe=False)
        cells = cell.texts(cells)
        for zone in (None, "UTC"):
            with contextlib.suppress(pa.ArrowInvalid):
                kind = pa.timestamp("us", zone)
                cells[:8].cast(kind)  # failing is slow, so fail on a few
                return _seconds(cells.cast(kind)), none, none
        marked, failed = cell.parse_each(cells, functools.partial(self._parse, column))
        return np.floor(marked), marked % 1 == _NO_FRACTION, failed

    def _parse(self, column: int, text: str) -> float:
        try:
            seconds, dayless = dates.parse_date(text, self.style)
        except dates.TwoDigitYear:
            raise self._century_doubt(column, text) from None
        except ValueError:
            if re.fullmatch(r"-?9{2,}(\.[09]*)?", text):
                return np.nan
            raise
        return np.floor(seconds + 0.5) + _NO_FRACTION * dayless

    def _century_doubt(self, column: int, text: str) -> InputError:
        return self._fail(
            column,
            f"'{text}' has a two-digit year; --century-start 1950 reads years as 1950 to 2049",
        )

    def _part(self, cells: Cells, role: str, failed: dict[int, Mask]) -> NDArray[np.float64]:
        column = self.roles[role]
        parser = dates.month_number if role == "month" else cell.parse_number
        values, failed[column] = cell.numbers(cells[column], parser)
        unknown = (values < 0) | (values == 9999) | ((values == 99) & (role in (*_SECONDS, "day")))
        return np.where(unknown | (values > 1e4), np.nan, values)

    def _from_parts(self, cells: Cells, failed: dict[int, Mask]) -> tuple[Seconds, Mask]:
        year = self._part(cells, "year", failed)
        if (short := (year < 100) & (year % 1 == 0)).any():
            if self.style.century_start is not None:
                year = np.where(short, dates.full_year(year, self.style.century_start), year)
            elif short.mean() > 0.5:
                raise self._century_doubt(self.roles["year"], f"{year[short][0]:02.0f}")
        ones = np.ones(len(year))
        if self.is_yearly:
            return dates.from_parts(year, dates.MID_YEAR * ones, ones)[0], ones == 1
        if "day_of_year" in self.roles and not {"month", "day"} <= self.roles.keys():
            day = self._part(cells, "day_of_year", failed)
            day[(day < 1) | (day >= 367)] = np.nan
            return dates.from_parts(year, ones, ones)[0] + (day - 1) * dates.DAY, ones == 0
        day = self._part(cells, "day", failed) if "day" in self.roles else 0 * ones
        return dates.from_parts(year, self._part(cells, "month", failed), day)

    def _time_of_day(self, cells: Cells, failed: dict[int, Mask]) -> Seconds | float:
        if self.clock is None:
            if "hour" not in self.roles:
                return 0.0
            hours = cells[self.roles["hour"]]
            parts = {"hour": cell.numbers(hours, _parse_hours)[0]}
            parts["hour"][(parts["hour"] < 0) | (parts["hour"] > 24)] = np.nan
            for role in self.roles.keys() & {"minute", "second"}:
                parts[role] = self._part(cells, role, failed)
            return sum(np.nan_to_num(parts[role]) * _SECONDS[role] for role in sorted(parts))
        if not self.clock_unit:
            seconds, failed[self.clock] = cell.parse_each(
                cell.texts(cells[self.clock]), dates.parse_clock
            )
            return seconds
        values, failed[self.clock] = cell.numbers(cells[self.clock], cell.parse_number)
        if self.clock_unit.startswith("hhmm"):
            values = values.clip(-1, 1e6)
            if self.clock_unit == "hhmm":  # which may have decimal minutes
                seconds = values // 100 * 3600 + values % 100 * 60
            else:
                seconds = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
        else:
            seconds = values.clip(-1, 1e6) * (dates.DAY if self.clock_unit == "days" else 3600)
        return np.where((values >= 0) & (seconds <= dates.DAY), seconds, np.nan)


def _remedy(numbers: NDArray[np.float64]) -> str:
    """What to do about times that are bare numbers: only what would read them rightly."""
    middle = np.median(numbers)
    if 1600 <= middle <= 2200:
        return "if these are years, name the column with --column year=NAME"
    general = "if it counts from some date, give the likes of --time-units 'days since 1950-01-01'"
    if 10_000 < middle < 60_000:
        origins = ("1899-12-30", "1904-01-01", "1950-01-01")
        excel, mac, argo = (np.datetime64(origin) + int(middle) for origin in origins)
        return (
            f"the middle one is {excel} in most spreadsheets (--time-units excel), {mac} in old "
            f"Mac ones, and {argo} counted from 1950; {general}"
        )
    return general + ", or unix for seconds since 1970" * bool(1e8 < middle < 4e9)


def _parse_hours(text: str) -> float:
    return dates.parse_clock(text) / 3600 if ":" in text else cell.parse_number(text)


def _seconds(stamps: pa.Array) -> Seconds:
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[stamps.type.unit]
    return cell.numbers(stamps.cast(pa.int64()), float)[0] / per_second


def _order_proofs(texts: Iterable[str]) -> tuple[dict[str, str], str | None]:
    """A date that proves each order, and one whose meaning depends on the order."""
    proofs: dict[str, str] = {}
    doubt = None
    for text in texts:
        with contextlib.suppress(ValueError):
            first, second, _, separator, _ = dates.split_date(text)
            low, high = sorted((int(first), int(second)))
            if 1 <= low <= 12 < high <= 31:
                proofs.setdefault("dmy" if int(first) == high else "mdy", text)
            elif low != high <= 12 and separator != ".":  # nobody writes the month first with dots
                doubt = doubt or text
    return proofs, doubt
