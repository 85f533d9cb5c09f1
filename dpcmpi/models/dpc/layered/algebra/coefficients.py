"""A design's coefficients in memory, and their way between the layers, carriers and rows."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.passes import Source, Target
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.sheets import Values
from dpcmpi.models.dpc.layered.algebra.stencils import sticky
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.carriers import ON_RING, RING, Transfers
from dpcmpi.models.dpc.layered.geometry.design import CYCLE, Design
from dpcmpi.models.dpc.layered.geometry.rows import Footing
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import convert, fused, like, load_row, store_row
from dpcmpi.parallel.sums import order_free_column_sums

_LINK = np.dtype([(name, "i8") for name in ("start", "knots", "first", "length")])
"""By layer: where its values go on its carrier; how many knots a function has there; and its rows
of the `Transfers`."""
_TO_RING = RING.astype(np.float32)
_FROM_RING = _TO_RING.T.copy()


@lanewise
def _add(sums: NDArray, row: Any, value: Any) -> None:
    store_row(sums, row, load_row(sums, row) + value)


@loop
def _fill(out: NDArray, values: NDArray, keep: bool) -> None:
    """out = values + keep out, with values by lane."""
    for row in range(len(out)):
        store_row(
            out, row, load_row(out, row) + load_row(values, 0) if keep else load_row(values, 0)
        )


@loop
def _round(layers: NDArray, factor: NDArray, sums: NDArray, held: NDArray) -> None:
    """held = the resident layers' sums, times their factors if they are carried."""
    for layer in layers:
        for j in range(0 if layer.streamed else layer.span):
            scale = load_row(factor, layer.sd + j)
            scale = like(scale, 1) if layer.carrier == layer.number else scale
            for at in range(layer.start + j, layer.start + layer.count * layer.knots, layer.span):
                store_row(held, at, scale * convert(load_row(sums, at), np.float32))


@loop
def _scale_patchy(layers: NDArray, knot_factors: NDArray, sums: NDArray) -> None:
    """Multiply the coefficients of the patchy layers by the factors of their knots."""
    for layer in layers:
        factors, at = knot_factors[layer.first_knot :], np.uint64(layer.start)
        for _ in range(layer.count if layer.patchy else 0):
            for knot in range(np.uint64(layer.knots // layer.span)):
                for _ in range(layer.span):
                    store_row(sums, at, factors[knot] * load_row(sums, at))
                    at += np.uint64(1)


@lanewise
def _three(index: NDArray, weights: NDArray, sums: NDArray, span: int, first: int) -> Any:
    """Of a stencil's nine terms."""
    total = weights[first] * load_row(sums, index[first] * span)
    total += weights[first + 1] * load_row(sums, index[first + 1] * span)
    return total + weights[first + 2] * load_row(sums, index[first + 2] * span)


@loop
def _load(layers: NDArray, links: NDArray, index: NDArray, weights: NDArray, held: NDArray) -> None:
    """Add each carried layer's values at its carrier's knots."""
    for layer in layers:
        link, span = links[layer.number], layer.span
        for function in range(layer.count if link.length else 0):
            for j in range(span):
                own = held[layer.start + function * layer.knots + j :]
                out = held[link.start + function * link.knots + j :]
                for knot in range(np.uint64(link.length)):
                    stencil = (
                        index[np.uint64(link.first) + knot],
                        weights[np.uint64(link.first) + knot],
                    )
                    value = _three(*stencil, own, span, 0) + _three(*stencil, own, span, 3)
                    _add(out, np.int64(knot) * span, value + _three(*stencil, own, span, 6))


@loop
def _unload(layers: NDArray, tables: Any, wanted: NDArray, sums: NDArray) -> None:
    """The transpose of `_load`, for the `wanted` rows of the transfers. As `scatter_resident`, it
    is exact if the layers' sums start large."""
    links, index, weights = tables
    for layer in layers:
        link, span = links[layer.number], layer.span
        for knot in range(link.length):
            near, shares = index[link.first + knot], weights[link.first + knot]
            for function in range(layer.count if wanted[link.first + knot] else 0):
                for j in range(span):
                    value = load_row(sums, link.start + function * link.knots + knot * span + j)
                    own = sums[layer.start + function * layer.knots + j :]
                    for k in range(9):
                        share, at = sticky(like(value, shares[k])), near[k] * span
                        store_row(own, at, fused(share, value, load_row(own, at)))


@loop
def _mix(matrix: NDArray, knots: int, functions: NDArray, out: NDArray) -> None:
    """out[i] += the sum over k of matrix[i, k] functions[k], where each has so many knots."""
    for i in range(matrix.shape[0]):
        for knot in range(knots):
            total = load_row(out, i * knots + knot)
            for k in range(matrix.shape[1]):
                total += matrix[i, k] * load_row(functions, k * knots + knot)
            store_row(out, i * knots + knot, total)


def _links(basis: Basis, design: Design, transfers: Transfers) -> NDArray:
    links, sheets = np.zeros(len(basis.layers), _LINK), {x["number"]: x for x in design.sheets}
    for layer in design.layers[design.layers["carrier"] != design.layers["number"]]:
        carrier, term = sheets[layer["carrier"]], basis.layers[layer["number"]].term
        start, pair = carrier["start"], (layer["level"], carrier["level"])
        if carrier["kind"] == CYCLE and term in ON_RING:
            start = carrier["harmonics"] + ON_RING[term] * carrier["knots"]
        links[layer["number"]] = (
            start,
            carrier["knots"],
            transfers.first[pair],
            transfers.length[pair],
        )
    return links


class Coefficients:
    """A method's `design` is this one's, or `only` some of its layers.

    The steady field's factors count as part of B, so a layer's coefficients share one variance.
    """

    def __init__(self, footing: Footing, design: Design) -> None:
        self.design, self.knot_factors = design, footing.knot_factors
        transfers = footing.transfers
        self._tables = _links(footing.basis, design, transfers), transfers.near, transfers.weights
        self._rings = design.sheets[design.sheets["harmonics"] > 0]
        self._sums, self.held = new_vectors(design.summed), new_vectors(design.size, np.float32)
        self.resident = self._sums[: design.resident]
        """Those of the layers, in double precision. The passes read what is `held`."""

    def add_prior(self, source: Source) -> None:
        passes.add_prior(self.design, source, self.held, self._sums)

    def hold(self, design: Design, factor: NDArray) -> None:
        """Round the resident coefficients, and load the carriers with factor * their layers."""
        held = self.held
        _round(design.layers, factor, self._sums, held)
        _scale_patchy(design.layers, self.knot_factors, held)
        held[design.resident : design.summed] = 0
        _load(design.layers, *self._tables, held)
        for ring in self._rings:
            _mix(_TO_RING, ring["knots"], held[ring["harmonics"] :], held[ring["start"] :])

    def convolve(self, design: Design, source: Source, target: Target) -> NDArray[np.float64]:
        """B diag(factor) coefficients, of which the source makes the streamed ones."""
        if not design.sheets["streamed"].all():
            self.hold(design, target.factor)
        passes.convolve(design, source, target, self.held, np.zeros(design.sheets.size, np.int64))
        return target.out


class SharedCoefficients(Coefficients):
    """Those of a strip, for a mask of the layers or for all. Every method is collective.

    Each strip sums over its own rows. The columns of knots that neighbouring strips share are then
    sent to their owners. All these sums are exact, so they do not depend on the cuts.
    """

    def __init__(self, share: DesignShare, wanted: NDArray | None = None) -> None:
        footing, self.share, self.strip, self.rows = share.footing, share, share.strip, share.rows
        design = Design.over(footing.basis, footing.knots, wanted)
        super().__init__(footing, design)
        carriers = design.sheets[design.sheets["number"] >= len(footing.basis.layers)]
        self._layers = design.layers[design.layers["streamed"] == 0]
        self._of_carriers, self._of_layers = (
            share.loan(design, x) for x in (carriers, self._layers)
        )
        hosts = (share.owned[host] for _, host in footing.transfers.length)
        self._unloaded = np.concatenate([np.zeros(0, bool), *hosts])

    @cached_property
    def numbers(self) -> NDArray[np.int64]:
        """Of the resident coefficients, in the design of all the strips. -1 for `ELSEWHERE`."""
        return self.share.numbers(self.design, self._layers)

    @cached_property
    def owned(self) -> NDArray[np.intp]:
        """The resident coefficients that this strip owns."""
        own = (
            self.design.numbers(x, np.flatnonzero(self.share.owned[x["level"]]))
            for x in self._layers
        )
        return np.concatenate([np.zeros(0, np.intp), *own])

    def narrow(self) -> None:
        """Keep only what the products need: the rows' places in the levels of the sheets."""
        sheets = self.design.sheets.copy()
        levels, sheets["level"] = np.unique(sheets["level"], return_inverse=True)
        self.design = self.design._replace(sheets=sheets)
        self.rows = self.rows._replace(cell=self.rows.cell[levels], within=self.rows.within[levels])
        del self.share

    def project_to_owners(self, design: Design, values: Values) -> None:
        """Make the `owned` resident coefficients B' values."""
        sums, strip, layers = self._sums, self.strip, design.resident
        origin = np.ldexp(6.0, np.frexp(strip.largest(*values) * strip.total_rows + 1e-100)[1])
        _fill(sums, origin, False)
        passes.scatter_resident(design, self.rows, values, sums)
        _fill(sums[layers:], -origin, True)
        self._of_carriers.add_back(sums, sums)
        for ring in self._rings:
            _mix(_FROM_RING, ring["knots"], sums[ring["start"] :], sums[ring["harmonics"] :])
        _unload(design.layers, self._tables, self._unloaded, sums)
        _fill(sums[:layers], -origin, True)
        self._of_layers.add_back(sums, sums)
        _scale_patchy(design.layers, self.knot_factors, sums)

    def project(self, design: Design, values: Values) -> None:
        """Make all the resident coefficients B' values."""
        self.project_to_owners(design, values)
        self._of_layers.lend(self._sums, self._sums)

    def squares(self, slots: int) -> NDArray[np.float64]:
        """(slot, lane): the sums of those of the carried layers' coefficients, over every strip."""
        found, share = np.zeros((slots, LANES)), self.share
        for layer in self._layers[self._layers["carrier"] != self._layers["number"]]:
            own = self.resident[
                self.design.numbers(layer, np.flatnonzero(share.owned[layer["level"]]))
            ]
            by_slot = np.square(own).reshape(-1, layer["span"] * LANES)
            total = order_free_column_sums(by_slot, share.strip.team, share.whole.resident)
            found[layer["sd"] :][: layer["span"]] = total.reshape(-1, LANES)
        return found
