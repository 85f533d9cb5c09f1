"""Monthly means of the field. Each sheet is averaged over the month at its knots, and only then
interpolated to the places."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.passes import Source, in_space, interpolate, stream_to
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.draws.field import Batch, Field
from dpcmpi.models.dpc.layered.geometry.design import ANNUAL, CYCLE, MEAN, SPLINES, Design, Rows
from dpcmpi.models.dpc.layered.geometry.splines import quadratic
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, load_row, store_row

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
    """(group, 3): a level, whether local, and where the group's knots start in working memory."""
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
    is_trend = sheet["kind"] not in (ANNUAL, MEAN)
    angle, weights = time * np.pi / (3 if is_trend else 6), np.zeros((13, 3))
    weights[:12, 1], weights[:12, 2] = np.cos(angle).mean(axis=1), np.sin(angle).mean(axis=1)
    weights[:12, 0], weights[12, 0] = not is_trend, sheet["rate"] * is_trend
    return np.zeros(13, np.int64), weights[:, : sheet["count"]]


def _averages(design: Design, sheets: NDArray, means: list[tuple[NDArray, NDArray]]) -> Averages:
    weights = np.zeros((len(means), len(means[0][0]), max(each.shape[1] for _, each in means)))
    for whole, (_, each) in zip(weights, means, strict=True):
        whole[:, : each.shape[1]] = each
    kinds = np.column_stack([sheets["level"], sheets["local"]])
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
    amplitude: NDArray[np.float64]
    variance: NDArray[np.float64]
    """By layer."""


@loop
def _add_bin(
    averages: Averages,
    number: int,
    source: Source,
    places: Places,
    at: NDArray,
    sums: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    """out += sum over sheets and functions of weight * variance * B_space (the coefficients).

    Bins come in order. `at` is that of `stream_to`, by sheet.
    """
    design, rows, zero = averages.design, places.rows, like(load(sums, 0), 0)
    for knot in range(averages.size):
        store_row(work, knot, zero)
    for s, sheet in enumerate(design.sheets):
        for k, weight in enumerate(averages.weights[s, number]):
            if weight == 0:
                continue
            function = averages.first[s, number] + k
            if sheet.streamed:
                stream_to(design, s, max(function, at[s, 0] - 3, 2), source, rows, at[s], sums)
            factor = weight * load(places.variance, sheet.other if function else sheet.layer)
            held, total = (
                sums[sheet.start + function % sheet.slots * sheet.knots :],
                work[averages.start[s] :],
            )
            for knot in range(sheet.knots):
                store_row(total, knot, load_row(total, knot) + factor * load_row(held, knot))
    for level, local, start in averages.groups:
        cell, within, total = rows.cell[level], rows.within[level], work[start:]
        for place in range(np.uint64(len(out))):
            across, up = in_space(within, place, zero)
            value = interpolate(total, rows.corners[cell[place]], across, up)
            value = value * load_row(places.amplitude, place) if local else value
            store_row(out, place, load_row(out, place) + value)


@loop
def _store_year(steady: NDArray, year: NDArray, first: int, out: NDArray) -> None:
    """out[lane, place, first + m] = year[m] + steady[m] + steady[12] (months from mid-period)"""
    middle = (out.shape[2] - 1) / 2
    for place in range(out.shape[1]):
        for lane in range(LANES):
            for month in range(12):
                trend = steady[12, place, lane] * (first + month - middle)
                out[lane, place, first + month] = (
                    year[month, place, lane] + steady[month, place, lane] + trend
                )


class MonthlyMeans:
    """At the places of a `Field`."""

    def __init__(self, field: Field) -> None:
        self.field, design, basis = field, field.design, field.basis
        time = np.arange(basis.months)[:, None] + (np.arange(INSTANTS) + 0.5) / INSTANTS
        year = time[:12] if basis.dates else np.floor(time[:12]) + 0.5
        steady, transient = (design.sheets[(design.sheets["kind"] == SPLINES) == k] for k in (0, 1))
        self._steady = _averages(design, steady, [_steady_means(each, year) for each in steady])
        means = [_spline_means(each, time) for each in transient]
        self._transient = _averages(design, transient, means) if means else None
        self._every_knot = field.rows._replace(time=np.zeros(0))

    def of(self, batch: Batch, baseline: NDArray, unit: float) -> tuple[NDArray, NDArray]:
        """baseline + unit * the field, as (lane, place, month); and its trend term, for a month.

        `baseline` is (calendar month, place).
        """
        (source, at), size = self.field.take_up(batch), self.field.rows.time.size
        places = Places(self._every_knot, at.amplitude, unit * at.sd**2)
        steady, year = (new_vectors(bins * size).reshape(bins, size, LANES) for bins in (13, 12))
        out = np.empty((LANES, size, self.field.basis.months), np.float32)

        def memory(averages: Averages) -> tuple[NDArray, NDArray, NDArray]:
            return (
                np.zeros((len(averages.start), 4), np.int64),
                self.field.sums,
                new_vectors(averages.size),
            )

        steady[:12], work = baseline[:, :, None], memory(self._steady)
        for number, each in enumerate(steady):
            _add_bin(self._steady, number, source, places, *work, each)
        work = memory(self._transient or self._steady)
        for first in range(0, out.shape[2], 12):
            if self._transient:
                for month, each in enumerate(year):
                    each[:] = 0
                    _add_bin(self._transient, first + month, source, places, *work, each)
            _store_year(steady, year, first, out)
        return out, steady[12].T
