"""Quality flags in columns of their own, and Argo's choice between raw and adjusted values."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpcmpi.observations.batch import Mask, Request, describe_flags
from dpcmpi.observations.tabular.cells import labels
from dpcmpi.observations.tabular.fields import Cells, Field
from dpcmpi.observations.tabular.names import split_header

ARGO_GOOD = frozenset("12")
ARGO_GOOD_PLACE = frozenset("1258")  # a time or a position may also be corrected or estimated

_SUFFIXES = ("qc", "flag_w", "qc_agg", "flag", "qc_flag", "quality_flag", "qf", "quality_control")
_PLACE_KEYS = ("position_qc", "time_qc", "juld_qc")
_GOOD_MEANING = re.compile(
    r"(probably_)?good|accept|pass|nominal|no_?qc|not_evaluated|quality_not_evaluated|unknown"
)


def good_meanings(flags: Sequence[str], meanings: Sequence[str]) -> frozenset[str] | None:
    """The flags that CF's `flag_meanings` call good or untested, if they call any good."""
    pairs = list(zip(flags, (meaning.lower() for meaning in meanings), strict=False))
    if not any(re.match("good|accept|pass", meaning) for _, meaning in pairs):
        return None
    return frozenset(["", *(flag for flag, meaning in pairs if _GOOD_MEANING.match(meaning))])


class Check(NamedTuple):
    """A flag column, and the flags that pass."""

    column: int
    good: frozenset[str]


class Measure(NamedTuple):
    """Where a quantity's values and flags are."""

    column: int
    checks: list[Check]
    adjusted: "Measure | None" = None
    mode: int | None = None

    @property
    def columns(self) -> list[int]:
        own = [self.column, *(check.column for check in self.checks)]
        own += [] if self.mode is None else [self.mode]
        return own + (self.adjusted.columns if self.adjusted else [])


def failing(checks: Sequence[Check], cells: Cells, count: int) -> Mask:
    """Which rows fail any of some checks."""
    failed = np.zeros(count, bool)
    for check in checks:
        failed |= ~labels(cells[check.column]).among(check.good)
    return failed


class Flags:
    """Finds the flag columns of a table, and keeps a record of the rule that results."""

    def __init__(self, fields: Sequence[Field], roles: Mapping[str, int], request: Request) -> None:
        self.fields, self.roles, self.request = fields, roles, request
        keyed = [(split_header(field.name)[0], at) for at, field in enumerate(fields)]
        self.keys = {key: at for key, at in reversed(keyed) if not fields[at].hidden}
        argo_names = self.keys.keys() & {"pres", "temp", "pres_adjusted", "temp_adjusted"}
        argo_marks = self.keys.keys() & {"data_mode", "platform_number", "cycle_number"}
        self.argo = bool(argo_names and argo_marks)
        self.notes: list[str] = []
        self._rules: dict[str, None] = {}

    @property
    def rule(self) -> str:
        return "; ".join(self._rules) or "no flags"

    def measure(self, role: str) -> Measure:
        """The values and flags of a variable or a vertical coordinate."""
        column = self.roles[role]
        key = split_header(self.fields[column].name)[0]
        shared = self.roles.get("flag") if role in self.request.measured else None
        measure = Measure(column, self._checks(column, shared))
        if not self.argo:
            return measure
        mode = self.keys.get(
            f"{key.removesuffix('_adjusted')}_data_mode", self.keys.get("data_mode")
        )
        if mode is not None:
            self._rules[f"data modes {self.request.selection.data_modes}"] = None
        elif self.request.selection.data_modes != "RAD":
            self.notes.append("no data mode is given, so --data-modes is not applied")
        adjusted = self.keys.get(f"{key}_adjusted")
        if adjusted is None or role in self.request.selection.column:
            return measure._replace(mode=mode)
        checks = self._checks(adjusted) or measure.checks
        return measure._replace(adjusted=Measure(adjusted, checks), mode=mode)

    def place(self) -> list[Check]:
        """The checks on position and time, which only --good-flags all changes."""
        if self.request.selection.good_flags == "all":
            return []
        coordinates = [self.roles[role] for role in ("lon", "lat", "time") if role in self.roles]
        columns = [at for column in coordinates for at in self.fields[column].flags]
        columns += [self.keys[key] for key in _PLACE_KEYS if key in self.keys]
        checks = []
        for column in dict.fromkeys(columns):
            field = self._with_scheme(column)
            if good := ARGO_GOOD_PLACE if field.scheme == "Argo" else field.good:
                self._rules[describe_flags("position and time", good)] = None
                checks.append(Check(column, good))
        return checks

    def _checks(self, column: int, shared: int | None = None) -> list[Check]:
        key = split_header(self.fields[column].name)[0]
        names = [f"{key}_{suffix}" for suffix in _SUFFIXES] + [f"qc_{key}", f"flag_{key}"]
        columns = self.fields[column].flags or [self.keys[n] for n in names if n in self.keys][:1]
        if shared is not None and (not columns or "flag" in self.request.selection.column):
            columns = [shared]
        checks = []
        for at in columns:
            field = self._with_scheme(at)
            own_rule = (
                field.scheme.endswith("sample") and self.request.selection.good_flags != "all"
            )
            good = field.good if own_rule else self.request.good_flags(field.good)
            self._rules[describe_flags(field.scheme or f"'{field.name}'", good)] = None
            if good is not None:
                checks.append(Check(at, good))
            elif self.request.selection.good_flags is None and not self.request.points:
                self.notes.append(
                    f"the flags in '{field.name}' are not applied, since their scheme is not "
                    "known; give the ones to accept, as in --good-flags 0 or --good-flags 1,2"
                )
        return checks

    def _with_scheme(self, column: int) -> Field:
        """A flag column, with the scheme that its name or its table implies."""
        field = self.fields[column]
        key = split_header(field.name)[0]
        if field.good is not None and not (self.argo and field.scheme == "CF"):
            return field
        if self.argo:
            return dataclasses.replace(field, scheme="Argo", good=ARGO_GOOD)
        if key.endswith("_flag_w"):  # 6 is a mean of replicates, but for a CTD an interpolation
            good = frozenset("2" if key.startswith("ctd") else "26")
            return dataclasses.replace(field, scheme="WOCE", good=good)
        if key.endswith("_qc_agg"):
            return dataclasses.replace(field, scheme="QARTOD", good=frozenset(["", "1", "2"]))
        return field
