"""Monthly means of the field. Each sheet is averaged over the month at its knots, and only then
interpolated to the places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.covariance import Variances
from dpcmpi.models.dpc.layered.algebra.needs import EVERYTHING, Needs
from dpcmpi.models.dpc.layered.algebra.passes import Source, stream_to
from dpcmpi.models.dpc.layered.algebra.stencils import cast_from, in_space, interpolate, sum_along
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.draws.field import Batch, Field
from dpcmpi.models.dpc.layered.geometry.design import (
    CYCLE,
    MEAN,
    MOST_SPAN,
    SPLINES,
    Design,
    Rows,
)
from dpcmpi.models.dpc.layered.geometry.splines import quadratic
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load_row, stack_rows, store_row

INSTANTS = 64
"""The midpoint rule's, in a month."""


class Averages(NamedTuple):
    """Weighted sums of some sheets' functions of time: one for each of some bins."""

    design: Design
    first: NDArray[np.int64]
    """(sheet, bin): the first function with a weight."""
    weights: NDArray[np.float64]
    """(sheet, bin, function)"""
    groups: NDArray[np.int64]
    """(group, 5): level, whether local, axis, span, and where its knots start in working memory."""
    start: NDArray[np.int64]
    """That of each sheet's group."""
    size: int


def _spline_means(sheet: np.void, time: NDArray) -> tuple[NDArray, NDArray]:
    """From (bin, instant)."""
    whole, part = np.divmod(sheet["rate"] * time + sheet["phase"], 1)
    part = np.where(sheet["stepped"], 0.5, part)
    first = whole[:, 0].astype(np.int64)
    function = (whole.astype(np.int64) - first[:, None])[:, :, None] + np.arange(3)
    weights = np.zeros((len(time), function.max() + 1))
    np.add.at(
        weights, (np.arange(len(time))[:, None, None], function), quadratic(part) / time.shape[1]
    )
    return first, weights


def _steady_means(sheet: np.void, time: NDArray) -> tuple[NDArray, NDArray]:
    """For the twelve months, less the trend; and then the trend's rate, for a month."""
    if sheet["kind"] == CYCLE:
        first, weights = _spline_means(sheet, time)
        return np.append(first, 0), np.vstack([weights, 0 * weights[0]])
    weights = np.zeros((13, 1))
    weights[:12], weights[12] = (1, 0) if sheet["kind"] == MEAN else (0, sheet["rate"])
    return np.zeros(13, np.int64), weights


def _averages(design: Design, sheets: NDArray, means: list[tuple[NDArray, NDArray]]) -> Averages:
    weights = np.zeros((len(means), len(means[0][0]), max(each.shape[1] for _, each in means)))
    for whole, (_, each) in zip(weights, means, strict=True):
        whole[:, : each.shape[1]] = each
    kinds = np.column_stack([sheets[name] for name in ("level", "local", "axis", "span")])
    groups, first, group = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    edges = np.append(0, np.cumsum(sheets["knots"][first]))
    return Averages(
        design._replace(sheets=sheets),
        np.array([first for first, _ in means]),
        weights,
        np.column_stack([groups, edges[:-1]]),
        edges[group.ravel()],
        int(edges[-1]),
    )


class Places(NamedTuple):
    rows: Rows
    needs: Needs
    amplitude: NDArray[np.float32]
    variance: NDArray[np.float32]
    """By slot."""


@loop
def _add_group(group: NDArray, places: Places, sums: NDArray, out: NDArray) -> None:
    """out += B_space sums, for one of `Averages.groups`."""
    rows, local, axis, span, zero = (
        places.rows,
        group[1],
        group[2],
        group[3],
        like(load_row(out, 0), 0),
    )
    cell, within, first = rows.cell[group[0]], rows.within[group[0]], 0
    if axis < 0:
        for place in range(np.uint64(len(out))):
            value = interpolate(
                sums, rows.corners[cell[place]], 1, 0, in_space(within, place, zero)
            )
            value = value * load_row(places.amplitude, place) if local else value
            store_row(out, place, load_row(out, place) + value)
        return
    along, work = rows.along[axis], stack_rows(MOST_SPAN, zero)
    while first < len(out):
        end, low, high = cast_from(rows, along, span, first, len(out))
        corners, space = rows.corners[cell[first]], in_space(within, first, zero)
        for j in range(low, high):
            store_row(work, j, interpolate(sums, corners, span, j, space))
        for place in range(np.uint64(first), np.uint64(end)):
            value = sum_along(along[place], span, work, zero)
            value = value * load_row(places.amplitude, place) if local else value
            store_row(out, place, load_row(out, place) + value)
        first = end


@loop
def _add_bin(
    averages: Averages,
    number: int,
    source: Source,
    places: Places,
    begun: NDArray,
    sums: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    """out += sum over sheets and functions of weight * variance * B_space (the coefficients).

    Bins come in order. `begun` is that of `stream_to`.
    """
    design, needs = averages.design, places.needs
    for knot in range(averages.size):
        store_row(work, knot, 0.0)
    for s, sheet in enumerate(design.sheets):
        for k, weight in enumerate(averages.weights[s, number]):
            if weight == 0:
                continue
            function = averages.first[s, number] + k
            if sheet.streamed:
                stream_to(design, s, max(function, begun[s] - 3, 2), source, needs, begun, sums)
            variance = places.variance[sheet.sd :]
            held, total = (
                sums[sheet.start + function % sheet.slots * sheet.knots :],
                work[averages.start[s] :],
            )
            for j in range(sheet.span):
                factor = weight * load_row(variance, j)
                for knot in range(j, sheet.knots, sheet.span):
                    store_row(total, knot, load_row(total, knot) + factor * load_row(held, knot))
    for group in averages.groups:
        _add_group(group, places, work[group[4] :], out)


@loop
def _store_year(
    steady: NDArray, year: NDArray, baseline: NDArray, unit: NDArray, first: int, out: NDArray
) -> None:
    """out[lane, place, first + m] = baseline[m] + unit (year[m] + steady[m] + steady[12] t), where
    t is in months from mid-period."""
    middle = (out.shape[2] - 1) / 2
    for place in range(out.shape[1]):
        for lane in range(LANES):
            for month in range(12):
                value = steady[12, place, lane] * (first + month - middle)
                value += year[month, place, lane] + steady[month, place, lane]
                out[lane, place, first + month] = baseline[month, place] + unit[place] * value


class MonthlyMeans:
    """At the places of a `Field`. `axes` has each one's positions as (month, place), where they
    repeat after as many months as it lists. By default they are those of the field's rows."""

    def __init__(self, field: Field, axes: Sequence[NDArray] = ()) -> None:
        self.field, design, basis = field, field.design, field.basis
        time = np.arange(basis.months)[:, None] + (np.arange(INSTANTS) + 0.5) / INSTANTS
        self._moving = {k: each for k, each in enumerate(axes) if len(each) > 1}
        changes = np.isin(design.sheets["axis"], list(self._moving)) | (
            design.sheets["kind"] == SPLINES
        )
        steady, transient = design.sheets[~changes], design.sheets[changes]
        self._steady = _averages(
            design, steady, [_steady_means(each, time[:12]) for each in steady]
        )
        constant = np.zeros(basis.months, np.int64), np.ones((basis.months, 1))
        means = [_spline_means(x, time) if x["kind"] == SPLINES else constant for x in transient]
        self._transient = _averages(design, transient, means) if means else None
        self._rows = field.rows._replace(along=field.rows.along.copy())

    def of(
        self, batch: Batch, baseline: NDArray, unit: NDArray | float
    ) -> tuple[NDArray, NDArray, Variances]:
        """baseline + unit * the field, as (lane, place, month); its trend term, for a month; and
        the variances, without their seasonal cycle. `baseline` is (calendar month, place).
        """
        (source, at), time = self.field.take_up(batch), self.field.rows.time
        seasons, size = self.field.basis.seasons(batch.theta)[1], time.size
        own = seasons[time.astype(np.int64) % 12]
        at = Variances(at.sd, at.amplitude / own, at.unresolved / own**2)
        places = Places(self._rows, EVERYTHING, at.amplitude.astype(np.float32), at.factor)
        self.field.coefficients.hold(self.field.design, at.factor)
        steady, year = (new_vectors(n * size, np.float32).reshape(n, size, LANES) for n in (13, 12))
        out = np.empty((LANES, size, self.field.basis.months), np.float32)
        baseline, units = baseline + np.zeros((12, size)), np.full(size, unit)

        def memory(averages: Averages) -> tuple[NDArray, NDArray, NDArray]:
            begun = np.zeros(len(averages.start), np.int64)
            return begun, self.field.coefficients.held, new_vectors(averages.size, np.float32)

        work = memory(self._steady)
        for number, each in enumerate(steady):
            _add_bin(self._steady, number, source, places, *work, each)
        work = memory(by_month := self._transient or self._steady)
        for first in range(0, out.shape[2], 12):
            for month, each in enumerate(year, first) if self._transient else ():
                each[:] = 0
                np.multiply(at.amplitude, seasons[month % 12], out=places.amplitude)
                for k, positions in self._moving.items():
                    places.rows.along[k] = positions[month % len(positions)]
                _add_bin(by_month, month, source, places, *work, each)
            _store_year(steady, year, baseline, units, first, out)
        return out, steady[12].T * units, at
