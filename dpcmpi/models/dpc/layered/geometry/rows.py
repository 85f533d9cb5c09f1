"""Where rows lie in the lattices, and which knots reach them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import DAY
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.carriers import Transfers
from dpcmpi.models.dpc.layered.geometry.design import WINDOW, Design, every_sheet, streamed_levels
from dpcmpi.models.dpc.layered.geometry.sd_fields import STEADY, SdFields
from dpcmpi.models.dpc.layered.geometry.splines import Stencils
from dpcmpi.models.dpc.study.platform_days import day_of, platform_of
from dpcmpi.models.dpc.study.records import Coordinates, cast_keys, is_new_cast

ELSEWHERE = np.iinfo(np.int64).max
"""Each level's last knot, which stands for all those that are not wanted."""


class Rows(NamedTuple):
    """Where some rows lie in every lattice. The kinds of offset count as further levels."""

    cell: NDArray[np.uint32]
    """(level, row)"""
    within: NDArray[np.float32]
    """(level, across or up, row). For an offset, the first is its weight."""
    time: NDArray[np.float64]
    along: NDArray[np.float32]
    """(axis, row), from 0 to 1."""
    same: NDArray[np.bool_]
    """Whether a row has the place, time and knots of the one before, as those of a cast do."""
    edges: NDArray[np.int64]
    """(sheet, interval): the first row that lies in each interval of its splines, or after it."""
    corners: NDArray[np.uint32]
    """(cell, 9): knots, numbered within their level."""
    live: NDArray[np.bool_]
    """Whether any of a cell's knots is wanted."""

    def part(self, chosen: slice) -> "Rows":
        if chosen == slice(0, self.time.size):
            return self
        edges = self.edges.clip(chosen.start, chosen.stop) - chosen.start
        by_row = (np.ascontiguousarray(each[..., chosen]) for each in self[:5])
        return Rows._make([*by_row, edges, self.corners, self.live])


def drift_keys(platform_day: NDArray[np.int64], months: float) -> NDArray[np.int64]:
    """The first platform-day of the step that holds each. With no `months`, a step is a day."""
    return platform_day - day_of(platform_day).astype(np.int64) % max(round(months / DAY), 1)


def _offset_stencils(basis: Basis, term: str, months: float, where: Coordinates) -> Stencils:
    """Rows that name no platform have no daily offset, and no drift."""
    platform = platform_of(where.platform_day)
    if term in ("daily", "drift"):
        keys, weight = drift_keys(where.platform_day, months), platform > 0
    elif term == "regional":
        keys, weight = (
            np.searchsorted(basis.edges_of(months), where.time, "right") - 1,
            platform >= 0,
        )
    elif term == "regional trend":
        keys, weight = 0 * platform, 2 * where.time / basis.months - 1
    else:
        keys, weight = platform if term == "platform" else cast_keys(where), platform >= 0
    knots, cell = np.unique(keys, return_inverse=True)
    weights = np.repeat(weight.astype(np.float32)[:, None], 2, axis=1)
    return Stencils(cell, knots[:, None], weights)


def every_stencil(basis: Basis, where: Coordinates) -> Iterator[Stencils]:
    """In each level, and then among the offsets, where a cell has one knot."""
    for level in range(len(basis.lattices)):
        yield basis.stencils(level, where)
    for kind in basis.offset_levels:
        yield _offset_stencils(basis, *kind, where)


def with_carriers(basis: Basis, knots: list[NDArray]) -> Transfers:
    """How the carriers take their values. `knots`, by level, gains those that they take."""
    pairs = {
        (x.level, own.level) for x, own in zip(basis.layers, basis.carriers, strict=True) if own
    }
    return Transfers.between(basis.lattices, pairs, knots)


def _index(listed: NDArray, knots: NDArray) -> NDArray[np.intp]:
    """A knot that is not listed counts as the last, `ELSEWHERE`."""
    index = np.searchsorted(listed, knots)
    return np.where(listed[index] == knots, index, listed.size - 1)


def _edges(basis: Basis, time: NDArray) -> NDArray[np.int64]:
    sheets = every_sheet(basis)
    intervals = np.arange(max(sheets["count"].max(), basis.months) + WINDOW)
    edges = np.searchsorted(time, (intervals - sheets["phase"][:, None]) / sheets["rate"][:, None])
    edges[:, 0], edges[:, -1] = 0, time.size
    return edges


class Located(NamedTuple):
    """Rows, in order of time, in the first few levels."""

    rows: Rows
    """As yet without corners."""
    cells: list[NDArray[np.int64]]
    """By level, the knots of each cell."""

    @classmethod
    def of(cls, basis: Basis, where: Coordinates, stencils: Iterable[Stencils], count: int) -> Self:
        """From `count` levels' stencils."""
        time, same = np.ascontiguousarray(where.time, np.float64), ~is_new_cast(where)
        cell = np.empty((count, time.size), np.uint32)
        within = np.empty((count, 2, time.size), np.float32)
        cells: list[NDArray] = []
        for level, found in zip(range(count), stencils, strict=False):
            cell[level] = found.cell + sum(map(len, cells))
            within[level] = found.within.T
            same[1:] &= found.cell[1:] == found.cell[:-1]
            cells.append(found.knots)
        along = np.array(where.axes.T, np.float32, order="C")
        nothing = np.zeros((0, 9), np.uint32), np.zeros(0, bool)
        return cls(Rows(cell, within, time, along, same, _edges(basis, time), *nothing), cells)

    @classmethod
    def for_streams(cls, basis: Basis, where: Coordinates) -> Self:
        """In the levels that the streamed sheets need."""
        count = max(streamed_levels(basis), default=-1) + 1
        return cls.of(basis, where, every_stencil(basis, where), count)

    def among(self, knots: list[NDArray]) -> Rows:
        """With the corners numbered among these knots, which end in `ELSEWHERE`."""
        corners, live = [self.rows.corners], [self.rows.live]
        for cells, listed in zip(self.cells, knots, strict=False):
            index = _index(listed, cells).astype(np.uint32)
            corners.append(np.broadcast_to(index, (len(index), 9)))
            live.append(index.min(axis=1) < listed.size - 1)
        table = np.ascontiguousarray(np.concatenate(corners))
        return self.rows._replace(corners=table, live=np.concatenate(live))


class Footing:
    """Some rows in order of time, the knots that reach them, and those knots' coefficients."""

    def __init__(self, basis: Basis, where: Coordinates) -> None:
        self.basis, self.where = basis, where
        levels = len(basis.lattices) + len(basis.offset_levels)
        located = Located.of(basis, where, every_stencil(basis, where), levels)
        knots = [np.unique(each) for each in located.cells]
        self.transfers = with_carriers(basis, knots)
        self.knots = [np.append(each, ELSEWHERE) for each in knots]
        self.rows = located.among(self.knots)
        self.design = Design.over(basis, self.knots)

    def take_fields(self, fields: SdFields) -> None:
        self.basis = replace(self.basis, fields=fields)
        self.__dict__.pop("knot_factors", None)

    def places_of_knots(self, level: int) -> tuple[NDArray, NDArray]:
        """Their longitudes and latitudes, without `ELSEWHERE`."""
        return self.basis.lattices[level].places(self.knots[level][:-1])

    @cached_property
    def knot_factors(self) -> NDArray[np.float32]:
        """The steady field's at each of a design's `knots`, in the levels that it acts on."""
        basis, factors = self.basis, [np.ones(each.size, np.float32) for each in self.knots]
        for level in {layer.level for layer in basis.layers if basis.is_patchy(layer)}:
            factors[level][:-1] = basis.fields.factor(STEADY, *self.places_of_knots(level))
        return np.concatenate(factors)

    def cells_and_corners(self, level: int) -> tuple[NDArray, NDArray]:
        """Each row's cell in one level, and (cell, 9): the numbers of their knots there."""
        cell = self.rows.cell[level]
        first, last = (cell.min(), cell.max()) if cell.size else (1, 0)
        return cell - first, self.rows.corners[first : last + 1]
