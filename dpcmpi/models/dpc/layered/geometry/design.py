"""The design matrix B, as the tables from which the passes work out its entries.

B is never stored: reading it would cost more than making it. A *sheet* is the product of a lattice
and a few functions of time, at most three of which reach any date. It may have splines along one
further axis, three of which reach any row. Each layer is a sheet, and so is each carrier.

Nor are most coefficients stored. Rows are in order of time, so a sheet with many knots in time is
*streamed*: only five of them are held at once, and stay in the cache. The others are *resident*.
A strip needs all the rows that reach its streamed coefficients, so once the rows are many, sheets
with wide splines are resident too.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.definition import SEASONAL, STEPS, TRANSIENT, Layer
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.carriers import RING
from dpcmpi.models.dpc.layered.geometry.splines import GOLDEN

WINDOW = 5
"""Three knots in time that are complete, and two that still gain."""
SPLINES, CYCLE, ANNUAL, SEMIANNUAL, MEAN, TREND, OFFSET = range(7)
_KINDS = dict.fromkeys(TRANSIENT, SPLINES) | dict.fromkeys(STEPS, OFFSET)
_KINDS |= {"cycle": CYCLE, "annual": ANNUAL, "semiannual": SEMIANNUAL, "mean": MEAN, "trend": TREND}
_FUNCTIONS = {"cycle": 12, "annual": 2, "semiannual": 2}
_FEW_IN_TIME, _FEW_COEFFICIENTS = 24, 4096
_FEW_IN_SPACE = 512

_INTEGERS = (
    "number carrier kind level local stepped streamed sd count slots first_knot knots start "
    "harmonics axis span patchy"
)
SHEET = np.dtype([*((name, "i8") for name in _INTEGERS.split()), ("rate", "f8"), ("phase", "f8")])
"""A sheet as the passes read it. Carriers are numbered after the layers, and a sheet that reaches
the rows itself is its own `carrier`. Of its `count` functions of time `slots` are held, and
function k of a knot is coefficient start + (k % slots) * knots + knot. Time t is at rate * t +
phase among its splines, or if `stepped`, in the middle of that interval. With an `axis`, each knot
of the lattice counts `span` times, and the j-th has the sd at `sd` + j. A carrier's ring has room
at `harmonics` for the functions that it follows."""
MOST_SPAN = 32


def _describe(basis: Basis, layer: Layer, row: np.void) -> None:
    squares, term = basis.lattices[layer.level].squares, layer.term
    count = (
        math.ceil(basis.months / layer.months) + 3 if term in TRANSIENT else _FUNCTIONS.get(term, 1)
    )
    sites = (squares.columns + 2) * (squares.rows + 2)
    most = max(_FEW_COEFFICIENTS, basis.most_resident if sites <= _FEW_IN_SPACE else 0)
    row["streamed"] = streamed = count > _FEW_IN_TIME and sites * count * layer.span > most
    row["kind"], row["level"], row["local"] = _KINDS[term], basis.level_of(layer), layer.local
    row["count"], row["slots"] = count, WINDOW if streamed else count
    row["axis"], row["span"] = layer.axis, layer.span
    row["stepped"] = layer.stepped or (term in SEASONAL and not basis.dates)
    row["patchy"] = basis.is_patchy(layer)
    row["rate"] = 1 / (layer.months or 1)
    if term in TRANSIENT and not layer.stepped:
        row["phase"] = row["number"] * GOLDEN % 1
    if term == "trend":
        row["rate"], row["phase"] = 2 / basis.months, -1


def every_sheet(basis: Basis) -> NDArray:
    """By number, and without their knots."""
    carriers, layers = [x for x in dict.fromkeys(basis.carriers) if x], len(basis.layers)
    table = np.zeros(layers + len(carriers), SHEET)
    table["number"] = table["carrier"] = np.arange(table.size)
    table["sd"] = basis.slots[table["number"].clip(max=layers)]
    for row, layer in zip(table, basis.layers + carriers, strict=True):
        _describe(basis, layer, row)
    for row, carrier in zip(table, basis.carriers, strict=False):
        if carrier:
            row["carrier"] = layers + carriers.index(carrier)
    return table


def streamed_levels(basis: Basis) -> list[int]:
    """Those of the streamed sheets, ascending."""
    sheets = every_sheet(basis)
    return np.unique(sheets["level"][sheets["streamed"] == 1]).tolist()


class Design(NamedTuple):
    """The coefficients of some knots: those of the resident layers, then those of the carriers,
    their harmonics, and the streamed layers."""

    layers: NDArray
    sheets: NDArray
    """Both of `SHEET`. These are the ones that reach the rows."""
    knots: NDArray[np.int64]
    """Level after level, ascending: numbers that depend on the basis alone."""
    resident: int
    carried: int
    summed: int
    size: int
    """Where each of the four parts ends."""

    @classmethod
    def over(cls, basis: Basis, knots: list[NDArray], wanted: NDArray | None = None) -> Self:
        """From the knots of each level, for all the layers or for a mask of them."""
        table, first = every_sheet(basis), np.cumsum([0, *map(len, knots)])
        chosen = np.arange(len(basis.layers))[slice(None) if wanted is None else wanted]
        table = table[np.union1d(chosen, table["carrier"][chosen])]
        table["first_knot"] = first[table["level"]]
        table["knots"] = np.diff(first)[table["level"]] * table["span"]
        is_layer, streamed, ends = table["number"] < len(basis.layers), table["streamed"] == 1, [0]
        for field, part, functions in (
            ("start", is_layer & ~streamed, table["slots"]),
            ("start", ~is_layer, table["slots"]),
            ("harmonics", ~is_layer & (table["kind"] == CYCLE), RING.shape[1]),
            ("start", streamed, table["slots"]),
        ):
            sizes = (functions * table["knots"])[part]
            table[field][part] = ends[-1] + np.cumsum(sizes) - sizes
            ends.append(ends[-1] + int(sizes.sum()))
        sheets = table[table["carrier"] == table["number"]]
        return cls(table[is_layer], sheets, np.concatenate(knots), *ends[1:])

    def only(self, wanted: NDArray) -> Self:
        """With a mask of the layers, and every coefficient in its place."""
        layers = self.layers[wanted[self.layers["number"]]]
        sheets = self.sheets[np.isin(self.sheets["number"], layers["carrier"])]
        return self._replace(layers=layers, sheets=sheets)

    def owners(self, numbers: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The layer of some resident coefficients, and the slot of their sd."""
        layers = self.layers[self.layers["streamed"] == 0]
        at = np.searchsorted(layers["start"], numbers, "right") - 1
        within = (numbers - layers["start"][at]) % layers["span"][at]
        return layers["number"][at], layers["sd"][at] + within

    def coefficients_of(self, wanted: NDArray) -> NDArray[np.int64]:
        """The numbers of all those of some resident layers, which are given by theirs."""
        layers = self.layers[np.isin(self.layers["number"], wanted)]
        runs = (each["start"] + np.arange(each["count"] * each["knots"]) for each in layers)
        return np.concatenate([np.zeros(0, np.int64), *runs])

    def knots_of(self, sheet: np.void) -> NDArray[np.int64]:
        """Those of its lattice."""
        return self.knots[sheet["first_knot"] :][: sheet["knots"] // sheet["span"]]

    def numbers(self, sheet: np.void, knots: NDArray) -> NDArray[np.int64]:
        """Those of a resident sheet's coefficients at some knots of its lattice."""
        knots = (sheet["span"] * knots[:, None] + np.arange(sheet["span"])).ravel()
        return (
            sheet["start"] + sheet["knots"] * np.arange(sheet["count"])[:, None] + knots
        ).ravel()
