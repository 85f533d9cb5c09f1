"""The entries of the design matrix B for one row of one sheet, as the passes work them out.

Vectors are (row or coefficient, lane), in single or double precision. `span` and `j` pick one
spline of a sheet's further axis.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.geometry.design import CYCLE, TREND
from dpcmpi.models.dpc.layered.geometry.rows import Rows
from dpcmpi.numerics.jit import lanewise
from dpcmpi.numerics.lanes import fused, like, load_row, store_row, with_last_bit


@lanewise
def splines(u: Any) -> tuple[Any, Any, Any]:
    """(1 - u)^2 / 2,  1/2 + u (1 - u),  u^2 / 2"""
    rest = 1 - u
    return 0.5 * rest * rest, 0.5 + u * rest, 0.5 * u * u


@lanewise
def run_of(sheet: Any, rows: Rows, row: int, stop: int) -> tuple[int, int]:
    """The first function of time that reaches a row, and the end of the rows that share it."""
    if sheet.kind > CYCLE:
        return 0, stop
    edges = rows.edges[sheet.number]
    first = min(max(int(sheet.rate * rows.time[row] + sheet.phase) - 1, 0), edges.size - 2)
    while edges[first + 1] <= row:
        first += 1
    return first, min(edges[first + 1], stop)


@lanewise
def starts(sheet: Any, first: int) -> tuple[int, int, int]:
    """Where the coefficients of three successive functions of time start."""
    one = np.int64(np.uint32(first) % np.uint32(sheet.slots))
    two = one + 1 if one + 1 < sheet.slots else 0
    three = two + 1 if two + 1 < sheet.slots else 0
    start, knots = sheet.start, sheet.knots
    return start + one * knots, start + two * knots, start + three * knots


@lanewise
def timing(sheet: Any, first: int) -> tuple[float, float]:
    """The rate and phase that give a time's place among the functions from `first` on."""
    if sheet.kind <= CYCLE:
        return (0.0, 0.5) if sheet.stepped else (sheet.rate, sheet.phase - first)
    return (sheet.rate, sheet.phase) if sheet.kind == TREND else (0.0, 1.0)


@lanewise
def in_time(many: bool, position: Any) -> Any:
    """The three splines of a sheet that has `many`, or first the one function of any other."""
    return splines(position) if many else (position, position, position)


@lanewise
def sticky(weight: Any) -> Any:
    """With its last bit set, so that no sum of its multiples is ever a tie to round."""
    return with_last_bit(weight + 1e-30)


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
    many: bool, held: Any, corners: NDArray, span: int, j: int, time: Any, space: Any
) -> Any:
    """The sheet's value, from the coefficients of one function of time or of three."""
    value = time[0] * interpolate(held[0], corners, span, j, space)
    if many:
        value += time[1] * interpolate(held[1], corners, span, j, space)
        value += time[2] * interpolate(held[2], corners, span, j, space)
    return value


@lanewise
def deposit(
    many: bool, held: Any, corners: NDArray, span: int, j: int, time: Any, space: Any, value: Any
) -> None:
    """The transpose of `evaluate`, added to the coefficients."""
    (x, y, z), up = space
    across = sticky(x), sticky(y), sticky(z)
    for line in range(3):
        knots, part = _knots(corners, 3 * line, span, j), up[line] * value
        _add_line(held[0], knots, across, time[0] * part)
        if many:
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
