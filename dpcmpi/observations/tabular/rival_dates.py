"""Whether the columns of a table that each give a date agree."""

import contextlib
import re
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import Request
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import dates
from dpcmpi.observations.tabular.fields import Table
from dpcmpi.observations.tabular.matching import scores
from dpcmpi.observations.tabular.names import key_of
from dpcmpi.observations.tabular.timing import Timing


def agreed_timing(table: Table, roles: Mapping[str, int], request: Request) -> Timing:
    """The timing of a table whose dates agree, or that of the date which the user has chosen."""
    timing, chosen = Timing(table, roles, request), request.selection.column
    lead = next((r for r in ("time", "date") if roles.get(r, -1) == timing.stamp), "year")
    if not timing.found or lead in chosen or table.fields[roles[lead]].meaning:
        return timing
    for role, column, rival in _rivals(timing, lead) if request.selection.needs_time else ():
        (ours, slack), (theirs, more) = _first_days(timing), _first_days(rival)
        apart = np.abs(ours - theirs) > np.maximum(slack, more)
        if apart.any() and role in chosen:
            return rival
        if apart.any():
            row, own, other = apart.argmax(), table.fields[roles[lead]], table.fields[column]
            days = [np.datetime64(int(each[row]), "D") for each in (ours, theirs)]
            doubt = (
                f"'{own.name}' and '{other.name}' disagree on the date of {apart.sum():,} of the "
                f"first {len(apart):,} rows, as in data row {row + 1} ({days[0]} against {days[1]})"
                f"; choose with --column {lead}='{own.name}' or --column {role}='{other.name}'"
            )
            if apart.sum() > 0.1 * np.isfinite(ours + theirs).sum():
                raise InputError(f"{request.name}: {doubt}")
            timing.notes.append(f"{doubt}. '{own.name}' is used")
    return timing


def _rivals(timing: Timing, lead: str) -> Iterator[tuple[str, int, Timing]]:
    """The other columns that give a date, with their roles. The start of a cruise is none."""
    fields, taken = timing.table.fields, (timing.stamp, timing.clock)
    rest = {role: at for role, at in timing.roles.items() if at != timing.stamp}
    for role in ("time", "date", "year")[: 2 if lead == "year" else 3]:
        for column in scores(fields, role):
            if column not in taken and not re.search("start", key_of(fields[column].name)):
                roles = {r: at for r, at in rest.items() if r != "date" or role == "time"}
                with contextlib.suppress(InputError):  # a column that cannot be read says nothing
                    yield role, column, Timing(timing.table, roles | {role: column}, timing.request)


def _first_days(timing: Timing) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The days since 1970 of the first rows, and how far another date of theirs may lie."""
    cells = timing.table.first_rows(timing.roles.values())
    count = len(next(iter(cells.values())))
    with contextlib.suppress(InputError):
        if timing.found and not timing.is_yearly:
            time, dayless, _ = timing.read(cells, count)
            days = (time - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
            return days, np.where(dayless, 62.0, 2.0)
        if "year" in timing.roles:
            years = cell.numbers(cells[timing.roles["year"]], cell.parse_number)[0]
            days = dates.from_decimal_years(np.where(years > 1000, years + 0.5, np.nan)) / dates.DAY
            return days, np.full(count, 550.0)
    return np.full(count, np.nan), np.zeros(count)
