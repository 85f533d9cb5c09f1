"""Products with the design matrix B and its transpose, for eight vectors at once.

Vectors are (row or coefficient, lane). The rows of a local sheet are scaled by their amplitude.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import BLOCK
from dpcmpi.models.dpc.layered.geometry.design import (
    ANNUAL,
    CYCLE,
    MEAN,
    OFFSET,
    SEMIANNUAL,
    SPLINES,
    Design,
    Rows,
)
from dpcmpi.numerics.jit import inline, lanewise, loop
from dpcmpi.numerics.lanes import (
    convert,
    fused,
    like,
    load,
    load_row,
    reinterpret,
    store,
    store_row,
)
from dpcmpi.numerics.random import bits_at, normal_lanes

SHEET_SHIFT = 56


class Source(NamedTuple):
    """What makes the coefficients:  spread * (a keyed standard normal)  +  B' values."""

    rows: Rows
    values: NDArray[np.float64]
    """With no rows, for no such term."""
    amplitude: NDArray[np.float64]
    streams: NDArray[np.uint64]
    spread: NDArray[np.float64]
    """By layer. With no rows, for no such term."""


@lanewise
def _splines(u: Any) -> tuple[Any, Any, Any]:
    """(1 - u)^2 / 2,  1/2 + u (1 - u),  u^2 / 2"""
    rest = 1 - u
    return 0.5 * rest * rest, 0.5 + u * rest, 0.5 * u * u


@inline
def interval_of(sheet: Any, time: float) -> int:
    """The first of the three knots in time that reach it."""
    return int(sheet.rate * time + sheet.phase)


@inline
def _first_row(sheet: Any, time: NDArray, row: int, interval: int) -> int:
    """The first from `row` on that lies in the interval or after it."""
    while row < time.size and interval_of(sheet, time[row]) < interval:
        row += 1
    return row


@lanewise
def _run(sheet: Any, rows: Rows, row: int, stop: int) -> tuple[int, int]:
    """The first function of time that reaches a row, and the end of the rows that share it."""
    if sheet.kind > CYCLE:
        return 0, stop
    time = rows.time if sheet.kind == SPLINES else rows.seasonal_time
    first = interval_of(sheet, time[row])
    return first, _first_row(sheet, time[:stop], row, first + 1)


@lanewise
def starts(sheet: Any, first: int) -> tuple[int, int, int]:
    """Where the coefficients of three successive functions of time start."""
    one = np.int64(np.uint32(first) % np.uint32(sheet.slots))
    two = one + 1 if one + 1 < sheet.slots else 0
    three = two + 1 if two + 1 < sheet.slots else 0
    start, knots = sheet.start, sheet.knots
    return start + one * knots, start + two * knots, start + three * knots


@lanewise
def _in_time(kind: int, rate: float, phase: float, rows: Rows, row: Any, zero: Any) -> Any:
    """The three functions of time that reach a row. For splines, `phase` is less the first."""
    if kind <= CYCLE:
        time = rows.time[row] if kind == SPLINES else rows.seasonal_time[row]
        return _splines(like(zero, rate * time + phase))
    cosine, sine = like(zero, rows.cosine[row]), like(zero, rows.sine[row])
    if kind in (ANNUAL, MEAN):
        return like(zero, 1), cosine, sine
    return like(zero, rate * rows.time[row] + phase), 2 * cosine * cosine - 1, 2 * cosine * sine


@lanewise
def _sticky(weight: Any) -> Any:
    """With its last bit set, so that no sum of its multiples is ever a tie to round."""
    bits = reinterpret(weight + 1e-30, np.uint64)
    return reinterpret(((bits >> np.uint64(1)) << np.uint64(1)) ^ np.uint64(1), np.float64)


@lanewise
def _add_line(sums: NDArray, knots: Any, across: Any, value: Any) -> None:
    """sums[knots[k]] += across[k] value"""
    store_row(sums, knots[0], fused(across[0], value, load_row(sums, knots[0])))
    store_row(sums, knots[1], fused(across[1], value, load_row(sums, knots[1])))
    store_row(sums, knots[2], fused(across[2], value, load_row(sums, knots[2])))


@lanewise
def _line(sums: NDArray, knots: Any, across: Any) -> Any:
    """The sum over k of across[k] sums[knots[k]]."""
    total = across[0] * load_row(sums, knots[0]) + across[1] * load_row(sums, knots[1])
    return total + across[2] * load_row(sums, knots[2])


@lanewise
def _knots(corners: NDArray, first: int) -> Any:
    return corners[first], corners[first + 1], corners[first + 2]


@lanewise
def interpolate(sums: NDArray, corners: NDArray, across: Any, up: Any) -> Any:
    """The sum of nine coefficients, weighted by splines across and up."""
    total = up[0] * _line(sums, _knots(corners, 0), across)
    total += up[1] * _line(sums, _knots(corners, 3), across)
    return total + up[2] * _line(sums, _knots(corners, 6), across)


@lanewise
def in_space(within: NDArray, row: Any, zero: Any) -> tuple[Any, Any]:
    """The splines across and up that reach a row of one level."""
    return _splines(like(zero, within[0, row])), _splines(like(zero, within[1, row]))


@loop
def _scatter(sheet: Any, source: Source, start: int, stop: int, sums: NDArray) -> None:
    """sums += B' values, for one sheet and some rows."""
    rows, kind, local, rate = source.rows, sheet.kind, sheet.local, sheet.rate * (1 - sheet.stepped)
    cell, within = rows.cell[sheet.level], rows.within[sheet.level]
    while start < stop:
        first, end = _run(sheet, rows, start, stop)
        held, phase = starts(sheet, first), 0.5 if sheet.stepped else sheet.phase - first
        one, two, three = sums[held[0] :], sums[held[1] :], sums[held[2] :]
        for row in range(np.uint64(start), np.uint64(end)):
            value, corners = load_row(source.values, row), rows.corners[cell[row]]
            if local:
                value *= load_row(source.amplitude, row)
            if kind == OFFSET:
                weight = _sticky(like(value, within[0, row]))
                store_row(one, corners[0], fused(weight, value, load_row(one, corners[0])))
                continue
            (a, b, c), ((x, y, z), up) = (
                _in_time(kind, rate, phase, rows, row, value),
                in_space(within, row, value),
            )
            across = _sticky(x), _sticky(y), _sticky(z)
            for line in range(3):
                knots, part = _knots(corners, 3 * line), up[line] * value
                _add_line(one, knots, across, a * part)
                if kind <= SEMIANNUAL:
                    _add_line(two, knots, across, b * part)
                    _add_line(three, knots, across, c * part)
        start = end


@loop
def _gather(sheet: Any, rows: Rows, start: int, stop: int, sums: NDArray, out: NDArray) -> None:
    """B sums for one sheet and some rows of a block: in `out`, the part of its first function of
    time at 2 (row % BLOCK), and after it that of the others."""
    kind, rate, zero = sheet.kind, sheet.rate * (1 - sheet.stepped), like(load(out, 0), 0)
    cell, within = rows.cell[sheet.level], rows.within[sheet.level]
    while start < stop:
        first, end = _run(sheet, rows, start, stop)
        held, phase = starts(sheet, first), 0.5 if sheet.stepped else sheet.phase - first
        one, two, three = sums[held[0] :], sums[held[1] :], sums[held[2] :]
        for row in range(np.uint64(start), np.uint64(end)):
            corners, rest = rows.corners[cell[row]], zero
            if kind == OFFSET:
                part = load_row(one, corners[0]) * within[0, row]
            else:
                (a, b, c), (across, up) = (
                    _in_time(kind, rate, phase, rows, row, zero),
                    in_space(within, row, zero),
                )
                part = a * interpolate(one, corners, across, up)
                if kind <= SEMIANNUAL:
                    rest = b * interpolate(two, corners, across, up)
                    rest += c * interpolate(three, corners, across, up)
            at = 2 * (np.int64(row) % BLOCK)
            store_row(out, at, part)
            store_row(out, at + 1, rest)
        start = end


@lanewise
def keyed_normal(streams: Any, key: int) -> Any:
    """A standard normal in each lane: a function of the lane's stream and of the key."""
    return convert(normal_lanes(bits_at(streams, np.uint64(key)))[0], np.float64)


@lanewise
def prior_part(design: Design, s: int, knot: int, function: int, source: Source) -> Any:
    """spread * the coefficient's own standard normal."""
    sheet = design.sheets[s]
    key = (
        (sheet.number << SHEET_SHIFT)
        + design.knots[sheet.first_knot + knot] * sheet.count
        + function
    )
    spread = load(source.spread, sheet.other if function else sheet.layer)
    return spread * keyed_normal(load(source.streams, 0), key)


@loop
def add_prior(design: Design, source: Source, sums: NDArray) -> None:
    """Add `prior_part` to every resident coefficient."""
    for s, sheet in enumerate(design.sheets):
        for function in range(0 if sheet.streamed else sheet.count):
            for knot in range(sheet.knots):
                at = sheet.start + function * sheet.knots + knot
                store(sums, at, load(sums, at) + prior_part(design, s, knot, function, source))


@loop
def scatter_resident(design: Design, source: Source, start: int, stop: int, sums: NDArray) -> None:
    """Add B' values, of some rows, to the resident coefficients.

    If these start so large that every term is rounded to the same grid, on which addition is exact,
    the sums do not depend on the order of the rows (Demmel and Nguyen, 2013).
    """
    for first in range(start, stop, BLOCK):
        for sheet in design.sheets:
            if not sheet.streamed:
                _scatter(sheet, source, first, min(first + BLOCK, stop), sums)


@loop
def _begin(
    design: Design, s: int, function: int, source: Source, needs: Rows, span: tuple, sums: NDArray
) -> None:
    """Give a knot in time its prior part, at the knots in space that a span of rows need."""
    sheet, zero = design.sheets[s], like(load(sums, 0), 0)
    start, is_random = sheet.start + function % sheet.slots * sheet.knots, len(source.spread) > 0
    if 9 * (span[1] - span[0]) >= sheet.knots:
        for knot in range(sheet.knots):
            part = prior_part(design, s, knot, function, source) if is_random else zero
            store(sums, start + knot, part)
        return
    for row in range(span[0], span[1]):
        for k in range(9):
            needed = needs.corners[needs.cell[sheet.level, row], k]
            part = prior_part(design, s, needed, function, source) if is_random else zero
            store(sums, start + needed, part)


@loop
def stream_to(
    design: Design, s: int, last: int, source: Source, needs: Rows, at: NDArray, sums: NDArray
) -> None:
    """Complete a streamed sheet's knots in time from last - 2 to last.

    `at` starts as zeros, and keeps the next knot to begin, the next source row, and the span of the
    rows that need that knot. If `needs` has no times, every knot in space is needed.
    """
    sheet, time = design.sheets[s], source.rows.time
    for function in range(max(at[0], last - 2), last + 3):
        at[2] = _first_row(sheet, needs.time, at[2], function - 2)
        at[3] = _first_row(sheet, needs.time, at[3], function + 1)
        span = (at[2], at[3]) if needs.time.size else (0, sheet.knots)
        _begin(design, s, function, source, needs, span, sums)
        if len(source.values):
            start = _first_row(sheet, time, at[1], function - 2)
            at[1] = _first_row(sheet, time, start, function - 1)
            _scatter(sheet, source, start, at[1], sums)
    at[0] = last + 3


class Target(NamedTuple):
    """Where B diag(factor) coefficients goes."""

    rows: Rows
    amplitude: NDArray[np.float64]
    factor: NDArray[np.float64]
    """By layer."""
    out: NDArray[np.float64]
    against: NDArray[np.float64]
    """If this has rows, its products with each layer's part are added to `by_layer`, and `out`
    gets the local layers alone."""
    by_layer: NDArray[np.float64]
    """(block, layer, lane)"""


@loop
def _collect(sheet: Any, start: int, stop: int, parts: NDArray, target: Target) -> None:
    """Add a block's `parts` from `_gather`, each times its layer's factor, to the target."""
    one, other = load(target.factor, sheet.layer), load(target.factor, sheet.other)
    first = rest = like(one, 0)
    for row in range(start, stop):
        x, y = (
            load_row(parts, 2 * (row - start)) * one,
            load_row(parts, 2 * (row - start) + 1) * other,
        )
        if sheet.local:
            x, y = x * load_row(target.amplitude, row), y * load_row(target.amplitude, row)
        if len(target.against):
            first += x * load_row(target.against, row)
            rest += y * load_row(target.against, row)
        if sheet.local or not len(target.against):
            store_row(target.out, row, load_row(target.out, row) + (x + y))
    if len(target.against):
        for layer, total in ((sheet.layer, first), (sheet.other, rest)):
            at = start // BLOCK, layer
            store(target.by_layer, at, load(target.by_layer, at) + total)


@loop
def convolve(
    design: Design, source: Source, target: Target, sums: NDArray, parts: NDArray, at: NDArray
) -> None:
    """out = B diag(factor) coefficients, of which the resident ones are already in `sums`.

    `parts`, (2 BLOCK, lane), and `at`, (sheet, 4) of zeros, are working memory.
    """
    rows = target.rows
    for start in range(0, rows.time.size, BLOCK):
        stop = min(start + BLOCK, rows.time.size)
        for row in range(start, stop):
            store(target.out, row, 0.0)
        for s, sheet in enumerate(design.sheets):
            row = start
            while row < stop:
                end = stop
                if sheet.streamed:
                    interval, end = _run(sheet, rows, row, stop)
                    stream_to(design, s, interval + 2, source, rows, at[s], sums)
                _gather(sheet, rows, row, end, sums, parts)
                row = end
            _collect(sheet, start, stop, parts, target)


@loop
def fill_normals(streams: NDArray, keys: NDArray, out: NDArray) -> None:
    """out[j] = `keyed_normal` of keys[j]"""
    for j in range(keys.size):
        store(out, j, keyed_normal(load(streams, 0), keys[j]))
