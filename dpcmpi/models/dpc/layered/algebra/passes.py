"""Products with the design matrix B and its transpose, for eight vectors at once.

Vectors are (row or coefficient, lane).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.sheets import Source, Target, gather, scatter
from dpcmpi.models.dpc.layered.algebra.stencils import cast_from, first_row, run_of
from dpcmpi.models.dpc.layered.algebra.strips import BLOCK
from dpcmpi.models.dpc.layered.geometry.design import Design, Rows
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import convert, load, store
from dpcmpi.numerics.random import bits_at, normal_lanes

SHEET_SHIFT = 56


@lanewise
def keyed_normal(streams: Any, key: int) -> Any:
    """A standard normal in each lane: a function of the lane's stream and of the key."""
    return convert(normal_lanes(bits_at(streams, np.uint64(key)))[0], np.float64)


@lanewise
def prior_part(design: Design, s: int, knot: int, j: int, function: int, source: Source) -> Any:
    """spread * the coefficient's own standard normal."""
    sheet = design.sheets[s]
    key = (design.knots[sheet.first_knot + knot] * sheet.span + j) * sheet.count + function
    spread = load(source.spread, (sheet.other_sd if function else sheet.sd) + j)
    return spread * keyed_normal(load(source.streams, 0), (sheet.number << SHEET_SHIFT) + key)


@loop
def add_prior(design: Design, source: Source, sums: NDArray) -> None:
    """Add `prior_part` to every resident coefficient."""
    for s, sheet in enumerate(design.sheets):
        for function in range(0 if sheet.streamed else sheet.count):
            for knot in range(sheet.knots // sheet.span):
                for j in range(sheet.span):
                    at = sheet.start + function * sheet.knots + knot * sheet.span + j
                    part = prior_part(design, s, knot, j, function, source)
                    store(sums, at, load(sums, at) + part)


@loop
def scatter_resident(design: Design, source: Source, start: int, stop: int, sums: NDArray) -> None:
    """Add B' values, of some rows, to the resident coefficients.

    If these start so large that every term is rounded to the same grid, on which addition is exact,
    the sums do not depend on the order of the rows (Demmel and Nguyen, 2013).
    """
    for first in range(start, stop, BLOCK):
        for sheet in design.sheets:
            if not sheet.streamed:
                scatter(sheet, source, first, min(first + BLOCK, stop), sums)


@loop
def _begin(
    design: Design, s: int, function: int, source: Source, needs: Rows, rows: tuple, sums: NDArray
) -> None:
    """Give a knot in time its prior part, at the knots in space that a run of rows need."""
    sheet, is_random, (row, stop) = design.sheets[s], len(source.spread) > 0, rows
    held, span = sums[sheet.start + function % sheet.slots * sheet.knots :], sheet.span
    if not is_random and 9 * min(span, 3) * (stop - row) >= sheet.knots:
        for at in range(sheet.knots):
            store(held, at, 0.0)
    elif 9 * min(span, 3) * (stop - row) >= sheet.knots:
        for knot in range(sheet.knots // span):
            for j in range(span):
                store(held, knot * span + j, prior_part(design, s, knot, j, function, source))
    else:
        while row < stop:
            corners, low, high = needs.corners[needs.cell[sheet.level, row]], 0, 1
            if sheet.axis >= 0:
                row, low, high = cast_from(needs, needs.along[sheet.axis], span, row, stop)
            else:
                row += 1
            for j in range(low, high):
                for k in range(9):
                    if is_random:
                        part = prior_part(design, s, corners[k], j, function, source)
                        store(held, corners[k] * span + j, part)
                    else:
                        store(held, corners[k] * span + j, 0.0)


@loop
def stream_to(
    design: Design, s: int, last: int, source: Source, needs: Rows, at: NDArray, sums: NDArray
) -> None:
    """Complete a streamed sheet's knots in time from last - 2 to last.

    `at` starts as zeros, and keeps the next knot to begin, the next source row, and the run of the
    rows that need that knot. If `needs` has no times, every knot in space is needed.
    """
    sheet, time = design.sheets[s], source.rows.time
    for function in range(max(at[0], last - 2), last + 3):
        at[2] = first_row(sheet, needs.time, at[2], function - 2)
        at[3] = first_row(sheet, needs.time, at[3], function + 1)
        rows = (at[2], at[3]) if needs.time.size else (0, sheet.knots)
        _begin(design, s, function, source, needs, rows, sums)
        if len(source.values):
            start = first_row(sheet, time, at[1], function - 2)
            at[1] = first_row(sheet, time, start, function - 1)
            scatter(sheet, source, start, at[1], sums)
    at[0] = last + 3


@loop
def convolve(design: Design, source: Source, target: Target, sums: NDArray, at: NDArray) -> None:
    """out = B diag(factor) coefficients, of which the resident ones are already in `sums`.

    `at`, (sheet, 4) of zeros, is working memory.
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
                    interval, end = run_of(sheet, rows, row, stop)
                    stream_to(design, s, interval + 2, source, rows, at[s], sums)
                gather(sheet, row, end, sums, target)
                row = end


@loop
def fill_normals(streams: NDArray, keys: NDArray, out: NDArray) -> None:
    """out[j] = `keyed_normal` of keys[j]"""
    for j in range(keys.size):
        store(out, j, keyed_normal(load(streams, 0), keys[j]))
