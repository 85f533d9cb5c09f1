"""The entries of the design matrix B for one row of one sheet, as the passes work them out.

Vectors are (row or coefficient, lane). `span` and `j` pick one spline of a sheet's further axis.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.geometry.design import (
    ANNUAL,
    CYCLE,
    MEAN,
    SEMIANNUAL,
    SPLINES,
    Rows,
)
from dpcmpi.numerics.jit import inline, lanewise
from dpcmpi.numerics.lanes import fused, like, load_row, reinterpret, store_row


@lanewise
def splines(u: Any) -> tuple[Any, Any, Any]:
    """(1 - u)^2 / 2,  1/2 + u (1 - u),  u^2 / 2"""
    rest = 1 - u
    return 0.5 * rest * rest, 0.5 + u * rest, 0.5 * u * u


@inline
def interval_of(sheet: Any, time: float) -> int:
    """The first of the three knots in time that reach it."""
    return int(sheet.rate * time + sheet.phase)


@inline
def first_row(sheet: Any, time: NDArray, row: int, interval: int) -> int:
    """The first from `row` on that lies in the interval or after it."""
    while row < time.size and interval_of(sheet, time[row]) < interval:
        row += 1
    return row


@lanewise
def run_of(sheet: Any, rows: Rows, row: int, stop: int) -> tuple[int, int]:
    """The first function of time that reaches a row, and the end of the rows that share it."""
    if sheet.kind > CYCLE:
        return 0, stop
    time = rows.time if sheet.kind == SPLINES else rows.seasonal_time
    first = interval_of(sheet, time[row])
    return first, first_row(sheet, time[:stop], row, first + 1)


@lanewise
def starts(sheet: Any, first: int) -> tuple[int, int, int]:
    """Where the coefficients of three successive functions of time start."""
    one = np.int64(np.uint32(first) % np.uint32(sheet.slots))
    two = one + 1 if one + 1 < sheet.slots else 0
    three = two + 1 if two + 1 < sheet.slots else 0
    start, knots = sheet.start, sheet.knots
    return start + one * knots, start + two * knots, start + three * knots


@lanewise
def in_time(kind: int, rate: float, phase: float, rows: Rows, row: Any, zero: Any) -> Any:
    """The three functions of time that reach a row. For splines, `phase` is less the first."""
    if kind <= CYCLE:
        time = rows.time[row] if kind == SPLINES else rows.seasonal_time[row]
        return splines(like(zero, rate * time + phase))
    cosine, sine = like(zero, rows.cosine[row]), like(zero, rows.sine[row])
    if kind in (ANNUAL, MEAN):
        return like(zero, 1), cosine, sine
    return like(zero, rate * rows.time[row] + phase), 2 * cosine * cosine - 1, 2 * cosine * sine


@lanewise
def sticky(weight: Any) -> Any:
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
def _knots(corners: NDArray, first: int, span: int, j: int) -> Any:
    return corners[first] * span + j, corners[first + 1] * span + j, corners[first + 2] * span + j


@lanewise
def in_space(within: NDArray, row: Any, zero: Any) -> tuple[Any, Any]:
    """The splines across and up that reach a row of one level."""
    return splines(like(zero, within[0, row])), splines(like(zero, within[1, row]))


@lanewise
def interpolate(sums: NDArray, corners: NDArray, span: int, j: int, space: Any) -> Any:
    """The sum of nine coefficients, weighted by splines across and up."""
    across, up = space
    total = up[0] * _line(sums, _knots(corners, 0, span, j), across)
    total += up[1] * _line(sums, _knots(corners, 3, span, j), across)
    return total + up[2] * _line(sums, _knots(corners, 6, span, j), across)


@lanewise
def evaluate(
    kind: int, held: Any, corners: NDArray, span: int, j: int, time: Any, space: Any
) -> tuple[Any, Any]:
    """The part of the first function of time, and that of the others."""
    part = time[0] * interpolate(held[0], corners, span, j, space)
    if kind > SEMIANNUAL:
        return part, like(part, 0)
    rest = time[1] * interpolate(held[1], corners, span, j, space)
    return part, rest + time[2] * interpolate(held[2], corners, span, j, space)


@lanewise
def deposit(
    kind: int, held: Any, corners: NDArray, span: int, j: int, time: Any, space: Any, value: Any
) -> None:
    """The transpose of `evaluate`, added to the coefficients."""
    (x, y, z), up = space
    across = sticky(x), sticky(y), sticky(z)
    for line in range(3):
        knots, part = _knots(corners, 3 * line, span, j), up[line] * value
        _add_line(held[0], knots, across, time[0] * part)
        if kind <= SEMIANNUAL:
            _add_line(held[1], knots, across, time[1] * part)
            _add_line(held[2], knots, across, time[2] * part)


@lanewise
def spline_at(position: float, span: int) -> int:
    """The first of the three splines of an axis that reach a position on it."""
    return min(int(position * (span - 2)), span - 3)


@lanewise
def cast_from(rows: Rows, along: NDArray, span: int, row: int, stop: int) -> tuple[int, int, int]:
    """The end of the rows that differ from one only along the axes, and the splines they reach."""
    low = high = along[row]
    row += 1
    while row < stop and rows.same[row]:
        low, high = min(low, along[row]), max(high, along[row])
        row += 1
    return row, spline_at(low, span), spline_at(high, span) + 3


@lanewise
def add_along(position: float, span: int, value: Any, sums: NDArray) -> None:
    """sums[j] += spline j at the position * value"""
    j = spline_at(position, span)
    _add_line(sums, (j, j + 1, j + 2), splines(like(value, position * (span - 2) - j)), value)


@lanewise
def sum_along(position: float, span: int, sums: NDArray, zero: Any) -> Any:
    """The sum over j of spline j at the position * sums[j]."""
    j = spline_at(position, span)
    return _line(sums, (j, j + 1, j + 2), splines(like(zero, position * (span - 2) - j)))
