"""Products with the design matrix B and its transpose, for eight vectors at once.

Vectors are (row or coefficient, lane). The resident coefficients' sums over rows, which are long
and nearly cancel, are made in double precision. All else is in single.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.needs import Needs
from dpcmpi.models.dpc.layered.algebra.sheets import Products, Values, gather, scatter
from dpcmpi.models.dpc.layered.algebra.stencils import run_of
from dpcmpi.models.dpc.layered.algebra.strips import BLOCK, LANES
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.geometry.rows import Rows
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import (
    ROWS_AT_ONCE,
    convert,
    like,
    load,
    load_row,
    load_rows,
    stack_rows,
    store,
    store_row,
    store_rows,
)
from dpcmpi.numerics.random import bits_at, counter_at, normal_lanes, scramble

SHEET_SHIFT = 56
NOTHING = np.zeros((0, LANES), np.float32)
NO_VALUES = Values(NOTHING, NOTHING)
NO_PRODUCTS = Products(NO_VALUES, np.zeros((0, 0, LANES)), np.zeros(0, np.uint32))


class Source(NamedTuple):
    """What makes the coefficients:  spread * (a keyed standard normal)  +  B' values.

    Values, or a spread, with no rows stand for no such term.
    """

    rows: Rows
    values: Values = NO_VALUES
    streams: NDArray[np.uint64] = np.zeros(LANES, np.uint64)
    spread: NDArray[np.float32] = NOTHING
    """By slot."""


class Target(NamedTuple):
    """Where B diag(factor) coefficients goes."""

    rows: Rows
    needs: Needs
    amplitude: NDArray[np.float32]
    """With no rows, if no sheet is local."""
    factor: NDArray[np.float32]
    """By slot."""
    out: NDArray[np.float64]
    products: Products = NO_PRODUCTS
    """If there are any, `out` gets the local layers alone."""


@lanewise
def keyed_normal(streams: NDArray, key: int) -> Any:
    """A standard normal in each lane: a function of the lane's stream and of the key."""
    return normal_lanes(bits_at(load(streams, 0), np.uint64(key)))[0]


@lanewise
def _fill_spanned(
    span: int, knots: NDArray, keys: Any, streams: Any, spread: NDArray, places: NDArray, out: Any
) -> None:
    """`_fill_prior`, where spline j of a knot has the key  origin + (knot * span + j) * stride."""
    (origin, stride), count = keys, places.size or knots.size * span
    counters = stack_rows(ROWS_AT_ONCE, streams)
    normals = stack_rows(ROWS_AT_ONCE, load_row(spread, 0))

    def place_of(k: int) -> tuple[Any, Any, Any]:
        k = min(k, count - 1)
        place = places[np.uint64(k)] if places.size else np.uint32(k)
        return place, place // np.uint32(span), place % np.uint32(span)

    for first in range(0, count, ROWS_AT_ONCE):
        for k in range(ROWS_AT_ONCE):
            _, knot, j = place_of(first + k)
            key = origin + (knots[knot] * span + np.int64(j)) * stride
            store_row(counters, k, counter_at(streams, np.uint64(key)))
        store_rows(normals, normal_lanes(scramble(load_rows(counters)))[0])
        for k in range(ROWS_AT_ONCE):
            place, _, j = place_of(first + k)
            store_row(out, place, load_row(spread, j) * load_row(normals, k))


@loop
def _fill_prior(
    design: Design, sheet: Any, function: int, source: Source, places: NDArray, out: NDArray
) -> None:
    """out[place] = spread * the coefficient's own `keyed_normal`, for one function of time.

    With no `places`, it is for all the sheet's knots.
    """
    knots = design.knots[sheet.first_knot :][: sheet.knots // sheet.span]
    keys = (sheet.number << SHEET_SHIFT) + function, sheet.count
    streams, spread = load(source.streams, 0), source.spread[sheet.sd :]
    if sheet.span == 1:  # compiled apart, with no divisions
        _fill_spanned(1, knots, keys, streams, spread, places, out)
    else:
        _fill_spanned(sheet.span, knots, keys, streams, spread, places, out)


@loop
def add_prior(design: Design, source: Source, work: NDArray, sums: NDArray) -> None:
    """Add its random part to every resident coefficient. `work` has room for any layer's knots."""
    nowhere = source.rows.corners[0, :0]
    for layer in design.layers:
        for function in range(0 if layer.streamed else layer.count):
            _fill_prior(design, layer, function, source, nowhere, work)
            own = sums[layer.start + function * layer.knots :]
            for place in range(layer.knots):
                part = convert(load_row(work, place), np.float64)
                store_row(own, place, load_row(own, place) + part)


@lanewise
def _block_end(rows: Rows, start: int) -> int:
    """A block cuts only a cast that is longer than it, so rounding follows from the cast alone."""
    end = stop = min(start + BLOCK, rows.time.size)
    while start < end < rows.time.size and rows.same[end]:
        end -= 1
    return end if end > start else stop


@loop
def scatter_resident(design: Design, rows: Rows, values: Values, sums: NDArray) -> None:
    """Add B' values to the coefficients of the resident sheets that reach the rows.

    If these start so large that every term is rounded to the same grid, on which addition is exact,
    the sums do not depend on the order of the rows (Demmel and Nguyen, 2013).
    """
    stop = 0
    while stop < rows.time.size:
        start, stop = stop, _block_end(rows, stop)
        for sheet in design.sheets:
            if not sheet.streamed:
                scatter(sheet, rows, values, start, stop, sums)


@lanewise
def _begin(
    design: Design, sheet: Any, function: int, source: Source, needs: Needs, held: Any
) -> None:
    """Give a knot in time its random part, or zero, at the knots in space that are needed."""
    places = needs.places
    if needs.starts.size:
        starts = needs.starts[sheet.number]
        places = places[starts[function] : starts[function + 1]]
        if not places.size:
            return
    if len(source.spread):
        _fill_prior(design, sheet, function, source, places, held)
    elif places.size:
        for place in places:
            store_row(held, place, 0.0)
    else:
        for knot in range(np.uint64(sheet.knots)):
            store_row(held, knot, 0.0)


@loop
def stream_to(
    design: Design, s: int, last: int, source: Source, needs: Needs, begun: NDArray, held: NDArray
) -> None:
    """Complete a streamed sheet's knots in time from last - 2 to last.

    `begun` starts as zeros, and keeps each sheet's next knot in time.
    """
    sheet = design.sheets[s]
    edges = source.rows.edges[sheet.number]
    for function in range(max(begun[s], last - 2), last + 3):
        own = held[sheet.start + np.uint32(function) % np.uint32(sheet.slots) * sheet.knots :]
        _begin(design, sheet, function, source, needs, own)
        if len(source.values.plain) and function > 1 and edges[function - 2] < edges[function - 1]:
            scatter(
                sheet, source.rows, source.values, edges[function - 2], edges[function - 1], held
            )
    begun[s] = last + 3


@loop
def convolve(design: Design, source: Source, target: Target, held: NDArray, begun: NDArray) -> None:
    """out = B diag(factor) coefficients, of which the resident ones are already `held`."""
    rows, products, model = target.rows, target.products, load_row(target.factor, 0)
    plain, local = stack_rows(BLOCK, model), stack_rows(BLOCK, model)
    stop = 0
    while stop < rows.time.size:
        start, stop = stop, _block_end(rows, stop)
        for row in range(BLOCK):
            store_row(plain, row, 0.0)
            store_row(local, row, 0.0)
        for s, sheet in enumerate(design.sheets):
            row, into = start, (target.factor, local if sheet.local else plain, products)
            while row < stop:
                end = stop
                if sheet.streamed:
                    interval, end = run_of(sheet, rows, row, stop)
                    stream_to(design, s, interval + 2, source, target.needs, begun, held)
                gather(sheet, rows, row, end, held, into)
                row = end
        for row in range(start, stop):
            at = np.uint64(row) % np.uint64(BLOCK)
            value = like(model, 0) if len(products.by_slot) else load_row(plain, at)
            if len(target.amplitude):
                value += load_row(local, at) * load_row(target.amplitude, row)
            store_row(target.out, row, convert(value, np.float64))


@loop
def fill_normals(streams: NDArray, keys: NDArray, out: NDArray) -> None:
    """out[j] = `keyed_normal` of keys[j]"""
    for j in range(keys.size):
        store(out, j, convert(keyed_normal(streams, keys[j]), np.float64))
