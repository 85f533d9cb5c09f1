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
from dpcmpi.models.dpc.layered.geometry.design import Design, Rows
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import convert, like, load, load_row, stack_rows, store, store_row
from dpcmpi.numerics.random import bits_at, normal_lanes

SHEET_SHIFT = 56
NOTHING = np.zeros((0, LANES), np.float32)
NO_VALUES = Values(NOTHING, NOTHING)
NO_PRODUCTS = Products(NO_VALUES, np.zeros((0, 0, LANES)))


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
def _prior_part(design: Design, sheet: Any, place: Any, function: int, source: Source) -> Any:
    """spread * the own standard normal of a coefficient, at a place among the sheet's knots."""
    knot, j = np.int64(place), 0
    if sheet.span > 1:
        knot = np.int64(np.uint32(place) // np.uint32(sheet.span))
        j = place - knot * sheet.span
    key = (design.knots[sheet.first_knot + knot] * sheet.span + j) * sheet.count + function
    normal = keyed_normal(source.streams, (sheet.number << SHEET_SHIFT) + key)
    return load_row(source.spread, sheet.sd + j) * normal


@loop
def add_prior(design: Design, source: Source, sums: NDArray) -> None:
    """Add its random part to every resident coefficient."""
    for layer in design.layers:
        for function in range(0 if layer.streamed else layer.count):
            own = sums[layer.start + function * layer.knots :]
            for place in range(layer.knots):
                part = convert(_prior_part(design, layer, place, function, source), np.float64)
                store_row(own, place, load_row(own, place) + part)


@loop
def scatter_resident(design: Design, rows: Rows, values: Values, sums: NDArray) -> None:
    """Add B' values to the coefficients of the resident sheets that reach the rows.

    If these start so large that every term is rounded to the same grid, on which addition is exact,
    the sums do not depend on the order of the rows (Demmel and Nguyen, 2013).
    """
    for first in range(0, rows.time.size, BLOCK):
        for sheet in design.sheets:
            if not sheet.streamed:
                scatter(sheet, rows, values, first, min(first + BLOCK, rows.time.size), sums)


@lanewise
def _begin(
    design: Design, sheet: Any, function: int, source: Source, needs: Needs, held: Any
) -> None:
    """Give a knot in time its random part, or zero, at the knots in space that are needed."""
    first, stop, is_listed = 0, sheet.knots, needs.starts.size > 0
    if is_listed:
        first, stop = needs.starts[sheet.number, function], needs.starts[sheet.number, function + 1]
    for k in range(np.uint64(first), np.uint64(stop)):
        place = np.int64(needs.places[k]) if is_listed else np.int64(k)
        if len(source.spread):
            store_row(held, place, _prior_part(design, sheet, place, function, source))
        else:
            store_row(held, place, 0.0)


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
    for start in range(0, rows.time.size, BLOCK):
        stop = min(start + BLOCK, rows.time.size)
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
            value = like(model, 0) if len(products.by_slot) else load_row(plain, row - start)
            if len(target.amplitude):
                value += load_row(local, row - start) * load_row(target.amplitude, row)
            store_row(target.out, row, convert(value, np.float64))


@loop
def fill_normals(streams: NDArray, keys: NDArray, out: NDArray) -> None:
    """out[j] = `keyed_normal` of keys[j]"""
    for j in range(keys.size):
        store(out, j, convert(keyed_normal(streams, keys[j]), np.float64))
