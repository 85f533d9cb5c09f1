"""Which coefficients of the streamed sheets some rows need."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.stencils import spline_at
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.geometry.rows import Rows
from dpcmpi.numerics.jit import jit


@jit
def _list(sheet: Any, rows: Rows, starts: NDArray, places: NDArray) -> None:
    """Count on from starts[0], and fill `places` too if it has room."""
    edges, met, count = rows.edges[sheet.number], np.full(sheet.knots, -1), starts[0]
    cell, span = rows.cell[sheet.level], sheet.span
    for function in range(edges.size - 1):
        for row in range(edges[max(function - 2, 0)], edges[function + 1]):
            low = spline_at(rows.along[sheet.axis, row], span) if sheet.axis >= 0 else 0
            for knot in rows.corners[cell[row]]:
                for place in range(knot * span + low, knot * span + low + min(span, 3)):
                    if met[place] < function:
                        met[place] = function
                        if places.size:
                            places[count] = place
                        count += 1
        starts[function + 1] = count


class Needs(NamedTuple):
    """Each function of time's list. With no `starts`, every coefficient is needed."""

    starts: NDArray[np.int64]
    """(sheet, function)"""
    places: NDArray[np.uint32]
    """Among the sheet's knots."""

    @classmethod
    def of(cls, design: Design, rows: Rows) -> Self:
        streamed, starts = design.sheets[design.sheets["streamed"] == 1], np.zeros_like(rows.edges)
        for sheet in streamed:
            starts[sheet["number"], 0] = starts.max()
            _list(sheet, rows, starts[sheet["number"]], EVERYTHING.places)
        places = np.empty(starts.max(), np.uint32)
        for sheet in streamed:
            _list(sheet, rows, starts[sheet["number"]], places)
        return cls(starts, places)


EVERYTHING = Needs(np.zeros((0, 0), np.int64), np.zeros(0, np.uint32))
