"""Products of one sheet's columns of B, and of their transpose, with eight vectors at once.

The rows of a local sheet are scaled by their amplitude. In a sheet with a further axis, the rows
of a cast are first summed along that axis, and then share one stencil.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.stencils import (
    add_along,
    cast_from,
    deposit,
    evaluate,
    in_space,
    in_time,
    run_of,
    starts,
    sticky,
    sum_along,
)
from dpcmpi.models.dpc.layered.algebra.strips import BLOCK
from dpcmpi.models.dpc.layered.geometry.design import MOST_SPAN, OFFSET, Rows
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import fused, like, load, load_row, stack_rows, store, store_row


class Source(NamedTuple):
    """What makes the coefficients:  spread * (a keyed standard normal)  +  B' values."""

    rows: Rows
    values: NDArray[np.float64]
    """With no rows, for no such term."""
    amplitude: NDArray[np.float64]
    streams: NDArray[np.uint64]
    spread: NDArray[np.float64]
    """By slot. With no rows, for no such term."""


class Target(NamedTuple):
    """Where B diag(factor) coefficients goes."""

    rows: Rows
    amplitude: NDArray[np.float64]
    factor: NDArray[np.float64]
    """By slot."""
    out: NDArray[np.float64]
    against: NDArray[np.float64]
    """If this has rows, its products with each slot's part are added to `by_slot`, and `out` gets
    the local layers alone."""
    by_slot: NDArray[np.float64]
    """(block, slot, lane)"""


@lanewise
def _next_run(sheet: Any, rows: Rows, start: int, stop: int, sums: NDArray) -> Any:
    """The end of some rows that share three functions of time; their coefficients; their phase."""
    first, end = run_of(sheet, rows, start, stop)
    one, two, three = starts(sheet, first)
    phase = 0.5 if sheet.stepped else sheet.phase - first
    return end, (sums[one:], sums[two:], sums[three:]), phase


@lanewise
def _add_to(sums: NDArray, at: Any, value: Any) -> None:
    store(sums, at, load(sums, at) + value)


@lanewise
def _project(sheet: Any, along: NDArray, values: Any, start: int, cast: Any, out: NDArray) -> None:
    """out[j] = the sum over a cast of spline j * value. `values` is they and the amplitude."""
    for j in range(cast[1], cast[2]):
        store(out, j, 0.0)
    for row in range(np.uint64(start), np.uint64(cast[0])):
        value = load_row(values[0], row)
        if sheet.local:
            value *= load_row(values[1], row)
        add_along(along[row], sheet.span, value, out)


@loop
def _scatter_along(sheet: Any, source: Source, start: int, stop: int, sums: NDArray) -> None:
    rows, kind, span, rate = source.rows, sheet.kind, sheet.span, sheet.rate * (1 - sheet.stepped)
    cell, within, along = rows.cell[sheet.level], rows.within[sheet.level], rows.along[sheet.axis]
    work, zero = stack_rows(MOST_SPAN), like(load(sums, 0), 0)
    while start < stop:
        end, held, phase = _next_run(sheet, rows, start, stop, sums)
        while start < end:
            cast, corners = cast_from(rows, along, span, start, end), rows.corners[cell[start]]
            _project(sheet, along, (source.values, source.amplitude), start, cast, work)
            if kind == OFFSET:
                one, weight = held[0][corners[0] * span :], sticky(like(zero, within[0, start]))
                for j in range(cast[1], cast[2]):
                    store_row(one, j, fused(weight, load_row(work, j), load_row(one, j)))
            else:
                time = in_time(kind, rate, phase, rows, start, zero)
                space = in_space(within, start, zero)
                for j in range(cast[1], cast[2]):
                    deposit(kind, held, corners, span, j, time, space, load_row(work, j))
            start = cast[0]


@loop
def scatter(sheet: Any, source: Source, start: int, stop: int, sums: NDArray) -> None:
    """sums += B' values, for some rows."""
    if sheet.axis >= 0:
        _scatter_along(sheet, source, start, stop, sums)
        return
    rows, kind, local, rate = source.rows, sheet.kind, sheet.local, sheet.rate * (1 - sheet.stepped)
    cell, within = rows.cell[sheet.level], rows.within[sheet.level]
    while start < stop:
        end, held, phase = _next_run(sheet, rows, start, stop, sums)
        for row in range(np.uint64(start), np.uint64(end)):
            value, corners = load_row(source.values, row), rows.corners[cell[row]]
            if local:
                value *= load_row(source.amplitude, row)
            if kind == OFFSET:
                one, weight = held[0], sticky(like(value, within[0, row]))
                store_row(one, corners[0], fused(weight, value, load_row(one, corners[0])))
            else:
                time = in_time(kind, rate, phase, rows, row, value)
                deposit(kind, held, corners, 1, 0, time, in_space(within, row, value), value)
        start = end


@lanewise
def _add_out(sheet: Any, target: Target, row: Any, value: Any) -> None:
    if sheet.local:
        value *= load_row(target.amplitude, row)
    if sheet.local or not len(target.against):
        store_row(target.out, row, load_row(target.out, row) + value)


@loop
def _gather_along(sheet: Any, start: int, stop: int, sums: NDArray, target: Target) -> None:
    rows, kind, span, rate = target.rows, sheet.kind, sheet.span, sheet.rate * (1 - sheet.stepped)
    cell, within, along = rows.cell[sheet.level], rows.within[sheet.level], rows.along[sheet.axis]
    work, zero = stack_rows(MOST_SPAN), like(load(sums, 0), 0)
    block = start // BLOCK
    while start < stop:
        end, held, phase = _next_run(sheet, rows, start, stop, sums)
        while start < end:
            cast, corners = cast_from(rows, along, span, start, end), rows.corners[cell[start]]
            time = in_time(kind, rate, phase, rows, start, zero)
            space = in_space(within, start, zero)
            if len(target.against):
                _project(sheet, along, (target.against, target.amplitude), start, cast, work)
            for j in range(cast[1], cast[2]):
                if kind == OFFSET:
                    x, y = load_row(held[0], corners[0] * span + j) * within[0, start], zero
                else:
                    x, y = evaluate(kind, held, corners, span, j, time, space)
                x *= load_row(target.factor, sheet.sd + j)
                y *= load_row(target.factor, sheet.other_sd + j)
                if len(target.against):
                    _add_to(target.by_slot, (block, sheet.sd + j), x * load_row(work, j))
                    _add_to(target.by_slot, (block, sheet.other_sd + j), y * load_row(work, j))
                store_row(work, j, x + y)
            for row in range(np.uint64(start), np.uint64(cast[0])):
                _add_out(sheet, target, row, sum_along(along[row], span, work, zero))
            start = cast[0]


@loop
def gather(sheet: Any, start: int, stop: int, sums: NDArray, target: Target) -> None:
    """Add B diag(factor) sums to the target, for some rows of one block."""
    if sheet.axis >= 0:
        _gather_along(sheet, start, stop, sums, target)
        return
    rows, kind, rate = target.rows, sheet.kind, sheet.rate * (1 - sheet.stepped)
    cell, within, block = rows.cell[sheet.level], rows.within[sheet.level], start // BLOCK
    first = rest = zero = like(load(sums, 0), 0)
    while start < stop:
        end, held, phase = _next_run(sheet, rows, start, stop, sums)
        for row in range(np.uint64(start), np.uint64(end)):
            corners = rows.corners[cell[row]]
            if kind == OFFSET:
                x, y = load_row(held[0], corners[0]) * within[0, row], zero
            else:
                time = in_time(kind, rate, phase, rows, row, zero)
                x, y = evaluate(kind, held, corners, 1, 0, time, in_space(within, row, zero))
            x, y = (
                x * load_row(target.factor, sheet.sd),
                y * load_row(target.factor, sheet.other_sd),
            )
            _add_out(sheet, target, row, x + y)
            if len(target.against):
                against = load_row(target.against, row)
                if sheet.local:
                    against *= load_row(target.amplitude, row)
                first, rest = first + x * against, rest + y * against
        start = end
    if len(target.against):
        _add_to(target.by_slot, (block, sheet.sd), first)
        _add_to(target.by_slot, (block, sheet.other_sd), rest)
