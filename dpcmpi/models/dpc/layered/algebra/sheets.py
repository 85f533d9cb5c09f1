"""Products of one sheet's columns of B, and of their transpose, with eight vectors at once.

They are made in the precision of the coefficients. In a sheet with a further axis, the rows of a
cast are first summed along that axis, and then share one stencil.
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
    timing,
)
from dpcmpi.models.dpc.layered.algebra.strips import BLOCK
from dpcmpi.models.dpc.layered.geometry.design import CYCLE, MEAN, MOST_SPAN, OFFSET
from dpcmpi.models.dpc.layered.geometry.rows import Rows
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import convert, fused, like, load_row, stack_rows, store_row


class Values(NamedTuple):
    """One for each row and lane. A local sheet sees them times the amplitude."""

    plain: NDArray[np.floating]
    amplitude: NDArray[np.float32]


class Products(NamedTuple):
    """Where `gather` adds the products of each slot's part with some values, if there are any."""

    against: Values
    by_slot: NDArray[np.float64]
    """(tile, slot, lane)"""
    tile: NDArray[np.uint32]
    """Of each row."""


@lanewise
def _next_run(sheet: Any, rows: Rows, start: int, stop: int, sums: NDArray) -> Any:
    """The end of some rows that share their functions of time; their coefficients; their timing."""
    first, end = run_of(sheet, rows, start, stop)
    one, two, three = starts(sheet, first)
    return end, (sums[one:], sums[two:], sums[three:]), timing(sheet, first)


@lanewise
def _value(local: bool, values: Values, row: Any) -> Any:
    value = load_row(values.plain, row)
    if local:
        value *= convert(load_row(values.amplitude, row), values.plain.dtype.type)
    return value


@lanewise
def _add_product(products: Products, row: int, slot: int, value: Any) -> None:
    sums = products.by_slot[products.tile[row]]
    store_row(sums, slot, load_row(sums, slot) + convert(value, np.float64))


@lanewise
def _project(
    sheet: Any, along: NDArray, values: Values, start: int, cast: Any, out: NDArray
) -> None:
    """out[j] = the sum over a cast of spline j * value"""
    for j in range(cast[1], cast[2]):
        store_row(out, j, 0.0)
    for row in range(np.uint64(start), np.uint64(cast[0])):
        add_along(along[row], sheet.span, _value(sheet.local, values, row), out)


@lanewise
def _scatter_along(sheet: Any, rows: Rows, values: Values, start: int, run: Any) -> None:
    (end, held, (rate, phase)), span, many = run, sheet.span, sheet.kind <= CYCLE
    cell, within, along = rows.cell[sheet.level], rows.within[sheet.level], rows.along[sheet.axis]
    zero = like(load_row(held[0], 0), 0)
    work = stack_rows(MOST_SPAN, zero)
    while start < end:
        cast, corners = cast_from(rows, along, span, start, end), rows.corners[cell[start]]
        if not rows.live[cell[start]]:
            start = cast[0]
            continue
        _project(sheet, along, values, start, cast, work)
        if sheet.kind == OFFSET:
            one, weight = held[0][corners[0] * span :], sticky(like(zero, within[0, start]))
            for j in range(cast[1], cast[2]):
                store_row(one, j, fused(weight, load_row(work, j), load_row(one, j)))
        else:
            time = in_time(many, like(zero, rate * rows.time[start] + phase))
            space = in_space(within, start, zero)
            for j in range(cast[1], cast[2]):
                deposit(many, held, corners, span, j, time, space, load_row(work, j))
        start = cast[0]


@lanewise
def _scatter_run(many: bool, sheet: Any, rows: Rows, values: Values, start: int, run: Any) -> None:
    (end, held, (rate, phase)), local = run, sheet.local
    cell, within = rows.cell[sheet.level], rows.within[sheet.level]
    for row in range(np.uint64(start), np.uint64(end)):
        if not rows.live[cell[row]]:
            continue
        value, corners = _value(local, values, row), rows.corners[cell[row]]
        time = in_time(many, like(value, rate * rows.time[row] + phase))
        deposit(many, held, corners, 1, 0, time, in_space(within, row, value), value)


@lanewise
def _scatter_offsets(sheet: Any, rows: Rows, values: Values, start: int, run: Any) -> None:
    cell, weights, sums = rows.cell[sheet.level], rows.within[sheet.level, 0], run[1][0]
    for row in range(np.uint64(start), np.uint64(run[0])):
        value, knot = _value(sheet.local, values, row), rows.corners[cell[row], 0]
        store_row(sums, knot, fused(sticky(like(value, weights[row])), value, load_row(sums, knot)))


@loop
def scatter(sheet: Any, rows: Rows, values: Values, start: int, stop: int, sums: NDArray) -> None:
    """sums += B' values, for some rows."""
    while start < stop:
        run = _next_run(sheet, rows, start, stop, sums)
        if sheet.axis >= 0:
            _scatter_along(sheet, rows, values, start, run)
        elif sheet.kind <= CYCLE:
            _scatter_run(True, sheet, rows, values, start, run)
        elif sheet.kind == OFFSET:
            _scatter_offsets(sheet, rows, values, start, run)
        else:
            _scatter_run(False, sheet, rows, values, start, run)
        start = run[0]


@lanewise
def _gather_along(sheet: Any, rows: Rows, start: int, run: Any, into: Any) -> None:
    (end, held, (rate, phase)), span, many = run, sheet.span, sheet.kind <= CYCLE
    cell, within, along = rows.cell[sheet.level], rows.within[sheet.level], rows.along[sheet.axis]
    (factor, out, products), zero = into, like(load_row(held[0], 0), 0)
    work = stack_rows(MOST_SPAN, zero)
    while start < end:
        cast, corners = cast_from(rows, along, span, start, end), rows.corners[cell[start]]
        time = in_time(many, like(zero, rate * rows.time[start] + phase))
        space = in_space(within, start, zero)
        if len(products.by_slot):
            _project(sheet, along, products.against, start, cast, work)
        for j in range(cast[1], cast[2]):
            if sheet.kind == OFFSET:
                value = load_row(held[0], corners[0] * span + j) * within[0, start]
            else:
                value = evaluate(many, held, corners, span, j, time, space)
            value *= load_row(factor, sheet.sd + j)
            if len(products.by_slot):
                _add_product(products, start, sheet.sd + j, value * load_row(work, j))
            store_row(work, j, value)
        for row in range(np.uint64(start), np.uint64(cast[0])):
            at = row % np.uint64(BLOCK)
            store_row(out, at, load_row(out, at) + sum_along(along[row], span, work, zero))
        start = cast[0]


@lanewise
def _gather_run(kind: int, sheet: Any, rows: Rows, start: int, run: Any, into: Any) -> None:
    (end, held, (rate, phase)), (factors, out, products) = run, into
    cell, within = rows.cell[sheet.level], rows.within[sheet.level]
    factor, many, local = load_row(factors, sheet.sd), kind <= CYCLE, sheet.local
    zero = like(factor, 0)
    for row in range(np.uint64(start), np.uint64(end)):
        corners, at = rows.corners[cell[row]], row % np.uint64(BLOCK)
        if kind == OFFSET:
            value = load_row(held[0], corners[0]) * within[0, row]
        else:
            time = in_time(many, like(zero, rate * rows.time[row] + phase))
            value = evaluate(many, held, corners, 1, 0, time, in_space(within, row, zero))
        store_row(out, at, load_row(out, at) + factor * value)
        if len(products.by_slot):
            against = _value(local, products.against, row)
            _add_product(products, row, sheet.sd, factor * value * against)


@loop
def gather(sheet: Any, rows: Rows, start: int, stop: int, held: NDArray, into: Any) -> None:
    """For some rows of one block, out[row % BLOCK] += B diag(factor) held, without the amplitude.

    `into` is the factor by slot, out, and the `Products`.
    """
    while start < stop:
        run = _next_run(sheet, rows, start, stop, held)
        if sheet.axis >= 0:
            _gather_along(sheet, rows, start, run, into)
        elif sheet.kind <= CYCLE:
            _gather_run(CYCLE, sheet, rows, start, run, into)
        elif sheet.kind == OFFSET:
            _gather_run(OFFSET, sheet, rows, start, run, into)
        else:
            _gather_run(MEAN, sheet, rows, start, run, into)
        start = run[0]
