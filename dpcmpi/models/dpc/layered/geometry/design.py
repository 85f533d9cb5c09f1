"""The design matrix B, as the tables from which the passes work out its entries.

B is never stored: reading it would cost more than making it. Nor are most coefficients. Rows are
in order of time, so a sheet with many knots in time is *streamed*: only five of them are held at
once, and stay in the cache. The other sheets are *resident*.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import DAY, OFFSETS, TRANSIENT
from dpcmpi.models.dpc.layered.geometry.basis import Basis, Sheet
from dpcmpi.models.dpc.layered.geometry.splines import GOLDEN, Stencils
from dpcmpi.models.dpc.study.platform_days import day_of, platform_of
from dpcmpi.models.dpc.study.records import Coordinates, cast_keys, is_new_cast

WINDOW = 5
"""Three knots in time that are complete, and two that still gain."""
SPLINES, CYCLE, ANNUAL, SEMIANNUAL, MEAN, TREND, OFFSET = range(7)
_KINDS = dict.fromkeys(TRANSIENT, SPLINES) | dict.fromkeys(OFFSETS, OFFSET)
_KINDS |= {"cycle": CYCLE, "annual": ANNUAL, "semiannual": SEMIANNUAL, "mean": MEAN, "trend": TREND}
_FEW_IN_TIME, _FEW_COEFFICIENTS = 24, 4096

_INTEGERS = (
    "number kind level local stepped streamed layer other sd other_sd count slots first_knot knots "
    "start axis span"
)
SHEET = np.dtype([*((name, "i8") for name in _INTEGERS.split()), ("rate", "f8"), ("phase", "f8")])
"""A sheet as the passes read it. Of its `count` functions of time `slots` are held, and function k
of a knot is coefficient start + (k % slots) * knots + knot. The first function that reaches a row
belongs to `layer`, and the rest to `other`. Time t is at rate * t + phase among its splines, or
if `stepped`, in the middle of that interval. With an `axis`, each knot of the lattice counts `span`
times, and the j-th has the sd at `sd` + j or `other_sd` + j."""
MOST_SPAN = 32


class Rows(NamedTuple):
    """Where some rows lie in every lattice. The kinds of offset count as further levels."""

    cell: NDArray[np.uint32]
    """(level, row)"""
    within: NDArray[np.float32]
    """(level, across or up, row). For an offset, the first is its weight."""
    time: NDArray[np.float64]
    seasonal_time: NDArray[np.float64]
    """As the seasonal terms see it."""
    cosine: NDArray[np.float32]
    sine: NDArray[np.float32]
    """Of the annual harmonic."""
    along: NDArray[np.float32]
    """(axis, row), from 0 to 1."""
    same: NDArray[np.bool_]
    """Whether a row has the place, time and knots of the one before, as those of a cast do."""
    corners: NDArray[np.uint32]
    """(cell, 9): knots, numbered within their level."""

    def part(self, chosen: slice | NDArray) -> "Rows":
        return Rows._make([*(each[..., chosen].copy() for each in self[:-1]), self.corners])


class Design(NamedTuple):
    """The coefficients of some knots."""

    sheets: NDArray
    """Of `SHEET`."""
    knots: NDArray[np.int64]
    """Level after level, ascending: numbers that depend on the basis alone."""
    resident: int
    """How many coefficients; they come first."""
    size: int

    @classmethod
    def over(cls, basis: Basis, knots: list[NDArray[np.int64]]) -> Self:
        """From the knots of each level."""
        table, first = np.zeros(len(basis.sheets), SHEET), np.cumsum([0, *map(len, knots)])
        table["number"] = np.arange(table.size)
        for row, sheet in zip(table, basis.sheets, strict=True):
            like, term = sheet.like, sheet.like.term
            level = basis.level_of(like)
            streamed, nothing = _is_streamed(basis, sheet), len(basis.layers)
            layer, other = (k if k >= 0 else nothing for k in (sheet.layers[0], sheet.layers[-1]))
            row["kind"], row["level"], row["local"] = _KINDS[term], level, like.local
            row["streamed"], row["layer"], row["other"] = streamed, layer, other
            row["sd"], row["other_sd"] = basis.slots[[layer, other]]
            row["count"], row["slots"] = sheet.functions, WINDOW if streamed else sheet.functions
            row["first_knot"], row["knots"] = first[level], len(knots[level]) * like.span
            row["axis"], row["span"] = like.axis, like.span
            row["rate"], row["phase"] = 1 / (like.months or 1), layer * GOLDEN % 1
            if like.stepped:
                row["stepped"], row["phase"] = True, 0
            if term in ("trend", "semiannual"):
                row["rate"], row["phase"] = 2 / basis.months, -1
        order, sizes = np.argsort(table["streamed"], kind="stable"), table["slots"] * table["knots"]
        table["start"][order] = np.cumsum(sizes[order]) - sizes[order]
        resident = int(sizes[table["streamed"] == 0].sum())
        return cls(table, np.concatenate(knots), resident, int(sizes.sum()))

    def part(self, chosen: NDArray) -> tuple[Self, NDArray[np.int64], NDArray[np.int64]]:
        """Some resident sheets, packed; and each of their coefficients' number here, and sd's."""
        sheets = self.sheets[chosen]
        sizes = sheets["count"] * sheets["knots"]
        starts, total = np.cumsum(sizes) - sizes, int(sizes.sum())
        of, within = np.repeat(sheets, sizes), np.arange(total) - np.repeat(starts, sizes)
        sheets["start"] = starts
        return (
            self._replace(sheets=sheets, resident=total, size=total),
            of["start"] + within,
            np.where(within < of["knots"], of["sd"], of["other_sd"]) + within % of["span"],
        )

    def sheet_of(self, numbers: NDArray) -> NDArray[np.intp]:
        """That of each of some resident coefficients."""
        resident = np.flatnonzero(self.sheets["streamed"] == 0)
        return resident[np.searchsorted(self.sheets["start"][resident], numbers, "right") - 1]

    def knots_of(self, sheet: np.void) -> NDArray[np.int64]:
        """Those of its lattice."""
        return self.knots[sheet["first_knot"] :][: sheet["knots"] // sheet["span"]]

    def numbers(self, sheet: np.void, knots: NDArray) -> NDArray[np.int64]:
        """Those of a resident sheet's coefficients at some knots of its lattice."""
        knots = (sheet["span"] * knots[:, None] + np.arange(sheet["span"])).ravel()
        return (
            sheet["start"] + sheet["knots"] * np.arange(sheet["count"])[:, None] + knots
        ).ravel()


def _is_streamed(basis: Basis, sheet: Sheet) -> bool:
    squares = basis.lattices[sheet.like.level].squares
    size = (squares.columns + 2) * (squares.rows + 2) * sheet.functions * sheet.like.span
    return sheet.functions > _FEW_IN_TIME and size > _FEW_COEFFICIENTS


def drift_keys(platform_day: NDArray[np.int64], months: float) -> NDArray[np.int64]:
    """The first platform-day of the step that holds each. With no `months`, a step is a day."""
    return platform_day - day_of(platform_day).astype(np.int64) % max(round(months / DAY), 1)


def _offset_stencils(term: str, months: float, where: Coordinates) -> Stencils:
    """Rows that name no platform have no daily offset, and no drift."""
    platform = platform_of(where.platform_day)
    if term in ("daily", "drift"):
        keys, weight = drift_keys(where.platform_day, months), platform > 0
    else:
        keys, weight = platform if term == "platform" else cast_keys(where), platform >= 0
    knots, cell = np.unique(keys, return_inverse=True)
    weights = np.repeat(weight.astype(np.float32)[:, None], 2, axis=1)
    return Stencils(cell, np.repeat(knots[:, None], 9, axis=1), weights)


def locate(basis: Basis, where: Coordinates) -> list[Stencils]:
    """In each level, and then among the offsets."""
    stencils = [basis.stencils(level, where) for level in range(len(basis.lattices))]
    return stencils + [_offset_stencils(*kind, where) for kind in basis.offset_levels]


def knots_of(*sets: list[Stencils]) -> list[NDArray[np.int64]]:
    """Those that reach any of the sets of rows, by level."""
    by_level = zip(*sets, strict=True)
    return [np.unique(np.concatenate([each.knots for each in level])) for level in by_level]


def _index(listed: NDArray, knots: NDArray) -> NDArray[np.intp]:
    """A knot that is not listed counts as the last."""
    index = np.searchsorted(listed, knots).clip(max=listed.size - 1)
    return np.where(listed[index] == knots, index, listed.size - 1)


def rows_of(
    basis: Basis, stencils: list[Stencils], where: Coordinates, knots: list[NDArray]
) -> Rows:
    first = np.cumsum([0] + [len(each.knots) for each in stencils])
    corners = [_index(own, each.knots) for each, own in zip(stencils, knots, strict=True)]
    cell = np.array([each.cell + at for each, at in zip(stencils, first, strict=False)], np.uint32)
    time = np.array(where.time, np.float64)
    same = ~is_new_cast(where)
    same[1:] &= (cell[:, 1:] == cell[:, :-1]).all(axis=0)
    seasonal = time if basis.dates else np.floor(time) + 0.5
    return Rows(
        cell,
        np.array([each.within.T for each in stencils], order="C"),
        time,
        seasonal,
        np.cos(seasonal * np.pi / 6).astype(np.float32),
        np.sin(seasonal * np.pi / 6).astype(np.float32),
        np.array(where.axes.T, np.float32, order="C"),
        same,
        np.concatenate(corners).astype(np.uint32),
    )


class Training:
    """Where the fitted rows lie, in strip order."""

    def __init__(self, basis: Basis, where: Coordinates) -> None:
        self.basis, self.where, self.stencils = basis, where, locate(basis, where)
        self.knots = knots_of(self.stencils)
        self.design = Design.over(basis, self.knots)

    @cached_property
    def gammas(self) -> tuple[NDArray, NDArray]:
        return self.basis.gammas_at(self.where)
