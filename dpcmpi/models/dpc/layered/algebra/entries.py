"""Entries of B diag(variances) B' among a few rows, a column at a time, with rows in the lanes.

A layer's entry is the product of the two rows' overlaps in space, in time and along its axis. It
is that which the layer would have without a carrier, which is near enough for a preconditioner.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.stencils import spline_at, splines
from dpcmpi.models.dpc.layered.geometry.design import (
    CYCLE,
    OFFSET,
    SEMIANNUAL,
    TREND,
    Design,
)
from dpcmpi.models.dpc.layered.geometry.rows import Rows
from dpcmpi.numerics.jit import jit, lanewise, loop
from dpcmpi.numerics.lanes import SINGLES, larger, like, load, store, where

GROUP = 32
"""The most rows: a whole number of SIMD loads."""
_AMPLITUDE, _STEADY, _TIME, _COS, _SIN, _LEVELS = range(6)
"""A row's features. Each level has three: the cell, how far across and how far up. Axes follow."""
_AS_LATTICE, _AS_OFFSETS = 1, 2


class Table(NamedTuple):
    """What the entries of any rows are made from."""

    sheets: NDArray
    variance: NDArray[np.float32]
    """By slot."""
    features: NDArray[np.float32]
    """(row, feature)"""
    corners: NDArray[np.uint32]
    uses: NDArray[np.int64]
    """Of each level by the sheets, or 0."""
    axes: int
    """The feature of the first."""

    @classmethod
    def of(
        cls, design: Design, rows: Rows, variance: NDArray, amplitude: NDArray, steady: NDArray
    ) -> Self:
        """`steady` is the steady field's factor at each row, which stands for that at its knots."""
        sheets = design.layers[variance[design.layers["sd"]] > 0]
        by_month = sheets["stepped"][sheets["kind"] >= CYCLE].any()
        angle = (np.floor(rows.time) + 0.5 if by_month else rows.time) * np.pi / 6
        columns = [amplitude, steady, rows.time, np.cos(angle), np.sin(angle)]
        for cell, within in zip(rows.cell, rows.within, strict=True):
            columns += [cell, *within]
        features = np.stack([*columns, *rows.along], 1, dtype=np.float32, casting="unsafe")
        uses = np.zeros(len(rows.cell), np.int64)
        uses[sheets["level"]] = np.where(sheets["kind"] == OFFSET, _AS_OFFSETS, _AS_LATTICE)
        return cls(sheets, variance.astype("f4"), features, rows.corners, uses, len(columns))


class Group(NamedTuple):
    """The working memory of some rows, which are its last axis."""

    features: NDArray[np.float32]
    position: NDArray[np.float32]
    """(sheet, row): among its functions of time."""
    splines: NDArray[np.float32]
    """(knot, row), for the knots that reach any of the rows."""
    knots: NDArray[np.int64]
    weights: NDArray[np.float32]
    """(level, row, 9): a row's own knots among those, and their splines there."""
    tickets: NDArray[np.int64]
    """By a lattice's knot, when it was last met; and at the end, the count of such meetings."""
    space: NDArray[np.float32]
    time: NDArray[np.float32]
    """Overlaps with one row: by level, and of one sheet."""


@jit
def new_group(table: Table) -> Group:
    levels = table.uses.size
    return Group(
        np.zeros((table.features.shape[1], GROUP), np.float32),
        np.zeros((len(table.sheets), GROUP), np.float32),
        np.zeros((9 * GROUP * levels, GROUP), np.float32),
        np.zeros((levels, GROUP, 9), np.int64),
        np.zeros((levels, GROUP, 9), np.float32),
        np.zeros(np.int64(table.corners.max()) + 2, np.int64),
        np.zeros((levels, GROUP), np.float32),
        np.zeros(GROUP, np.float32),
    )


@loop
def take_rows(table: Table, rows: NDArray, group: Group) -> None:
    """Make these rows the group. A negative one stands for any."""
    near, tickets = group.features, group.tickets
    for k, row in enumerate(rows):
        for feature, value in enumerate(table.features[max(row, 0)]):
            near[feature, k] = value
    for s, sheet in enumerate(table.sheets):
        for k in range(rows.size):
            position = sheet.rate * near[_TIME, k] + sheet.phase
            position = np.floor(position) + 0.5 if sheet.stepped else position
            group.position[s, k] = position % 12 if sheet.kind == CYCLE else position
    last = origin = tickets[-1]
    for level, use in enumerate(table.uses):
        at, before = _LEVELS + 3 * level, last
        for k in range(rows.size if use == _AS_LATTICE else 0):
            across, up = splines(near[at + 1, k]), splines(near[at + 2, k])
            corners = table.corners[np.uint32(near[at, k])]
            for j in range(9):
                if tickets[corners[j]] <= before:
                    for first in range(0, GROUP, SINGLES):
                        store(group.splines, (last - origin, first), 0.0)
                    tickets[corners[j]] = last = last + 1
                knot, weight = (
                    np.uint64(tickets[corners[j]] - 1 - origin),
                    across[j % 3] * up[j // 3],
                )
                group.knots[level, k, j], group.weights[level, k, j] = knot, weight
                group.splines[knot, k] += weight
    tickets[-1] = last


@lanewise
def _spline(gap: Any) -> Any:
    """The quadratic B-spline, so far from its knot."""
    gap = larger(gap, 0 - gap)
    outer, inner = larger(1.5 - gap, 0), larger(0.5 - gap, 0)
    return 0.5 * outer * outer - 1.5 * inner * inner


@lanewise
def _overlap(gap: Any, weights: Any) -> Any:
    """The sum of three successive splines, weighted, so far from the start of their interval."""
    total = weights[0] * _spline(gap + 0.5) + weights[1] * _spline(gap - 0.5)
    return total + weights[2] * _spline(gap - 1.5)


@lanewise
def _product(near: NDArray, feature: int, at: int, pivot: int) -> Any:
    return load(near, (feature, at)) * near[feature, pivot]


@lanewise
def _in_time(kind: int, position: NDArray, near: NDArray, pivot: int, out: NDArray) -> None:
    """out = a sheet's overlaps."""
    own = position[pivot]
    start = np.floor(own)
    weights = splines(own - start)
    for at in range(0, GROUP, SINGLES):
        theirs = load(position, at)
        overlap = like(theirs, 1)
        if kind <= CYCLE:
            gap = theirs - start
            if kind == CYCLE:
                gap = where(gap > 6, gap - 12, where(gap < -6, gap + 12, gap))
            overlap = _overlap(gap, weights)
        elif kind <= SEMIANNUAL:
            overlap = _product(near, _COS, at, pivot) + _product(near, _SIN, at, pivot)
            if kind == SEMIANNUAL:
                overlap = 2 * overlap * overlap - 1
        elif kind == TREND:
            overlap = theirs * own
        store(out, at, overlap)


@lanewise
def _times_along(position: NDArray, pivot: int, span: int, variance: NDArray, out: NDArray) -> None:
    """out *= the sum over the axis's splines of their variance and their values at both rows."""
    j = spline_at(position[pivot], span)
    x, y, z = splines(position[pivot] * (span - 2) - j)
    weights = x * variance[j], y * variance[j + 1], z * variance[j + 2]
    for at in range(0, GROUP, SINGLES):
        store(out, at, load(out, at) * _overlap(load(position, at) * (span - 2) - j, weights))


@lanewise
def _in_space(table: Table, group: Group, pivot: int) -> None:
    near = group.features
    for level in range(len(group.space)):
        cell, knots, weights = (
            _LEVELS + 3 * level,
            group.knots[level, pivot],
            group.weights[level, pivot],
        )
        for at in range(0, GROUP if table.uses[level] else 0, SINGLES):
            gap = load(near, (cell, at)) - near[cell, pivot]
            total = like(gap, 0)
            if table.uses[level] == _AS_OFFSETS:
                total = where(gap * gap < 0.5, _product(near, cell + 1, at, pivot), 0)
            else:
                for j in range(9):
                    total += weights[j] * load(group.splines, (np.uint64(knots[j]), at))
            store(group.space, (level, at), total)


@loop
def fill_column(table: Table, group: Group, pivot: int, out: NDArray) -> None:
    """The entries of the group's rows with one of them."""
    near, variance, time = group.features, table.variance, group.time
    _in_space(table, group, pivot)
    for at in range(0, GROUP, SINGLES):
        store(out, at, 0.0)
    for s, sheet in enumerate(table.sheets):
        _in_time(sheet.kind, group.position[s], near, pivot, time)
        factor = variance[sheet.sd]
        if sheet.axis >= 0:
            factor, along = np.float32(1), near[table.axes + sheet.axis]
            _times_along(along, pivot, sheet.span, variance[sheet.sd :], time)
        for at in range(0, GROUP, SINGLES):
            value = factor * load(time, at)
            if sheet.local:
                value *= _product(near, _AMPLITUDE, at, pivot)
            if sheet.patchy:
                value *= _product(near, _STEADY, at, pivot)
            store(out, at, load(out, at) + value * load(group.space, (sheet.level, at)))


@jit
def diagonal(table: Table, rows: NDArray) -> NDArray[np.float32]:
    group, column, found = new_group(table), np.empty(GROUP, "f4"), np.empty(rows.size, "f4")
    for k in range(rows.size):
        take_rows(table, rows[k : k + 1], group)
        fill_column(table, group, 0, column)
        found[k] = column[0]
    return found
