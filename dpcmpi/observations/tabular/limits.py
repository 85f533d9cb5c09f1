"""Values that are only bounds: cells such as <0.3, and the columns that mark them."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import BELOW_LIMIT, BOUND, Labels, Mask, Request
from dpcmpi.observations.tabular import cells as cell
from dpcmpi.observations.tabular import names
from dpcmpi.observations.tabular.fields import Cells, Table
from dpcmpi.observations.tabular.schemes import SIGNS

Sides = NDArray[np.int8]
"""-1 where the true value is at most the row's, 1 where it is at least that, and otherwise 0."""
Reader = Callable[[pa.Array], tuple[NDArray[np.float64], Mask]]

_BELOW = (
    r"n\.?d\.?|b\.?d\.?l?\.?|b?lo[dq]|b[qr]l|[bl]?mdl|dnq|no[nt][ -]?detect(ed|able)?( at .*)?"
    r"|undetect(ed|able)|detected not quantified|(present )?below \D*(detect\w*|limit|lo[dq]|dl)"
)
_WORDS = {-1: re.compile(_BELOW), 1: re.compile(r"(present )?above \D*(limit|range)")}
_SIGNED = re.compile(
    rf"'?(?:(?:{_BELOW}) ?(?P<open>\()?)?(?P<sign>[<>]=?|=[<>]|[≤≥≦≧⩽⩾])"
    r"\s*(?P<rest>.*?)(?(open)\))",
    re.IGNORECASE,
)
_YES, _NO = ("1", "true", "t", "yes", "y", "<"), ("", "0", "false", "f", "no", "n")
_REMARK = "remarks?(_?c(o?de?))?|rmk|qualifier|qflag|sign|operator"
_OF_ROWS = ("remarkcd", "resultdetectionconditiontext", "resultresultdetectioncondition")
_LIMIT_COLUMNS = (  # the Water Quality Portal's limit, its unit, and the unit of the results
    (
        "detectionquantitationlimitmeasuremeasurevalue",
        "detectionquantitationlimitmeasuremeasureunitcode",
        "resultmeasuremeasureunitcode",
    ),
    ("detectionlimitmeasurea", "detectionlimitmeasureunita", "resultmeasureunit"),
)
_NONE: tuple[tuple[int, ...], frozenset[str]] = ((), frozenset())
_MARK_LIKE = re.compile(
    rf"(^|_)({_REMARK}|below_\w+|bdl|censor\w*|non_?detect\w*|less_than)$", re.IGNORECASE
)


def split(text: str) -> tuple[int, str | None]:
    """The side of a cell, and the text of its number if it has one."""
    text = unicodedata.normalize("NFKC", text).strip().replace("&lt;", "<").replace("&gt;", ">")
    if (match := _SIGNED.fullmatch(text)) and not re.fullmatch("<.*>", text):  # as is <NA>
        side = -1 if set(match["sign"]) & set("<≤≦⩽") else 1
        return side, match["rest"] if re.search(r"\d", match["rest"]) else None
    return next((side for side, words in _WORDS.items() if words.fullmatch(text.lower())), 0), None


def unsigned(cells: pa.Array) -> pa.Array:
    """Cells without the signs of bounds."""
    if not _is_text(cells := cell.plain(cells)):
        return cells
    return pc.replace_substring_regex(cells, r"^\s*[<>≤≥=]+\s*", "")


def _is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def _by_label(labels: Labels, side_of: Callable[[str], int]) -> Sides:
    return np.array([side_of(name) for name in labels.names], np.int8)[labels.codes]


def _remark(text: str) -> int:
    """A remark counts if it is a bare sign or a phrase such as "Not Detected"."""
    side, number = split(text)
    return 0 if number else side


class Limits:
    """Finds the columns that mark bounds, and reads the side of each value."""

    def __init__(self, table: Table, roles: Mapping[str, int], request: Request) -> None:
        self.table, self.roles, self.request = table, roles, request
        self.keys = [names.split_header(field.name)[0] for field in table.fields]
        self.joined = [key.replace("_", "") for key in self.keys]
        self.first = request.selection.variables[0]
        self.notes: list[str] = []
        self.unmatched: dict[str, str] = {}
        self.named = self._find_named()
        measured = [role for role in request.measured if role in roles and request.reads_bounds]
        self.remarks = {role: self._find_remarks(role) for role in measured}
        self.saved = {role: at for role in measured if (at := self._find_saved(role)) is not None}
        self.limit, self.limit_units = self._find_limit() if self.remarks.get(self.first) else _NONE
        if self.first in measured and self.named is None and not request.points:
            self._note_unused()

    @property
    def columns(self) -> list[int]:
        own = [] if self.named is None else [self.named]
        remarks = [at for found in self.remarks.values() for at in found]
        return [*own, *remarks, *self.saved.values(), *self.limit]

    def _find_named(self) -> int | None:
        if not (name := self.request.selection.below_limit):
            return None
        found = names.column_named(self.table.fields, name, "--below-limit", self.request)
        if found is None:
            self.unmatched[BELOW_LIMIT] = names.absence(self.table.fields, name, "--below-limit")
        return found

    def _find_remarks(self, role: str) -> list[int]:
        """Such as nitrate_remark, USGS's r00631 beside p00631, or a long table's only remark."""
        key = self.keys[self.roles[role]]
        stem = "|".join({re.escape(key), re.escape(names.key_of(role))})
        own = f"({stem})_({_REMARK})|({_REMARK})_({stem})"
        own += f"|r{key[1:]}" * bool(re.fullmatch(r"p\d{5}", key))
        long = bool(re.match("value|result", key))
        own += f"|{_REMARK}" * long
        return [
            at
            for at, other in enumerate(self.keys)
            if at != self.named
            if re.fullmatch(own, other) or (role == self.first and self.joined[at] in _OF_ROWS)
        ]

    def _find_saved(self, role: str) -> int | None:
        """The column of sides in the frame of earlier `Observations`."""
        headers, at = [field.name for field in self.table.fields], self.roles[role]
        leads = headers[max(at - 3, 0) : at] == ["lon", "lat", "time"]
        name = BOUND if leads else f"{BOUND}:{headers[at]}"
        return headers.index(name) if {name, "source", "row"} <= set(headers) else None

    def _find_limit(self) -> tuple[tuple[int, ...], frozenset[str]]:
        """The columns of a limit and of its unit, and the units that the results have."""
        for keys in _LIMIT_COLUMNS:
            if set(keys) <= set(self.joined):
                limit, unit, own = map(self.joined.index, keys)
                samples = (cell.distinct(cells[own]) for cells in self.table.samples([own]))
                return (limit, unit), frozenset(map(str.lower, next(filter(None, samples), [])))
        return _NONE

    def _note_unused(self) -> None:
        """Warn of a column that seems to mark bounds, without saying for sure whose or how."""
        stems = ("", self.keys[self.roles[self.first]], names.key_of(self.first))
        for at, key in enumerate(self.keys):
            match = _MARK_LIKE.search(key)
            if not match or key[: match.start()] not in stems or at in self.columns:
                continue
            marks = SIGNS if re.fullmatch(_REMARK, match[2]) else _YES
            cells = next(self.table.samples([at]), None)
            if cells and any(text.lower() in marks for text in cell.labels(cells[at]).names):
                name = self.table.fields[at].name.strip()
                self.notes.append(
                    f"'{name}' is not used; if it marks values below a detection limit, "
                    f"give --below-limit '{name}'"
                )

    def read(
        self,
        role: str,
        column: int,
        flags: Sequence[tuple[int, Mapping[str, int]]],
        cells: Cells,
        found: tuple[NDArray[np.float64], Mask],
        reader: Reader,
    ) -> Sides:
        """The sides of a column's values. Mends the values and the failures that were `found`.

        A bound that has no number is left as NaN, and marks that disagree make a cell unreadable.
        """
        values, failed = found
        sides = self._typed(role, cell.plain(cells[column]), values, failed, reader)
        marks = [_by_label(cell.labels(cells[at]), _remark) for at in self.remarks[role]]
        if self.limit and role == self.first:
            self._fill(values, np.any(marks, axis=0) & ~failed, cells, reader)
        for at, meanings in flags:
            labels = cell.labels(cells[at])
            marks.append(_by_label(labels, lambda flag: meanings.get(flag, 0)))  # noqa: B023
            if meanings is not SIGNS:  # archives write zero for a limit that is not known
                values[(marks[-1] < 0) & (values == 0) & (sides == 0)] = np.nan
        if role in self.saved:
            saved = cell.numbers(cells[self.saved[role]], cell.parse_number)[0]
            marks.append(np.sign(np.nan_to_num(saved)).astype(np.int8))
        if self.named is not None and role == self.first:
            marks.append(_by_label(cell.labels(cells[self.named]), self._answer))
        for mark in marks:
            failed |= sides * mark < 0
            sides = np.where(sides == 0, mark, sides)
        return sides

    def _typed(
        self, role: str, cells: pa.Array, values: NDArray, failed: Mask, reader: Reader
    ) -> Sides:
        sides, gaps = np.zeros(len(values), np.int8), np.flatnonzero(np.isnan(values))
        if not len(gaps) or not _is_text(cells):
            return sides
        if names.quantity_of(role) in names.HYDROGRAPHIC:  # where ND is "no data"
            gaps = gaps[failed[gaps]]
        encoded = cells.take(gaps).fill_null("").dictionary_encode()
        parts, codes = list(map(split, encoded.dictionary.to_pylist())), encoded.indices.to_numpy()
        sides[gaps] = np.array([side for side, _ in parts], np.int8)[codes]
        numbers, unreadable = reader(pa.array([text for _, text in parts], pa.string()))
        bounds = sides[gaps] != 0
        values[gaps[bounds]] = numbers[codes[bounds]]
        failed[gaps[bounds]] = unreadable[codes[bounds]]
        return sides

    def _fill(self, values: NDArray, marked: Mask, cells: Cells, reader: Reader) -> None:
        """Give an empty result its limit, if that is in the unit of the results."""
        limit, unit = (cells[at] for at in self.limit)
        alike = _by_label(cell.labels(unit), lambda name: name.lower() in self.limit_units) > 0
        empty = marked & alike & np.isnan(values)
        values[empty] = reader(limit)[0][empty]

    def _answer(self, text: str) -> int:
        if text.lower() not in (*_YES, *_NO):
            raise InputError(
                f"{self.request.name}: --below-limit {self.request.selection.below_limit}: the "
                f"column holds {text[:60]!r}; mark a value below the limit with 1, true, yes or <, "
                "and any other with 0, false, no or nothing"
            )
        return -(text.lower() in _YES)
