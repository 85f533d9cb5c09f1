"""Monthly means of the field. Each sheet is averaged over the month at its knots, and only then
interpolated to the places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.needs import EVERYTHING, Needs
from dpcmpi.models.dpc.layered.algebra.passes import Source, stream_to
from dpcmpi.models.dpc.layered.algebra.stencils import cast_from, in_space, interpolate, sum_along
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.algebra.tall import product
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.draws.field import Batch, Field, steps_of
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.design import (
    CYCLE,
    MEAN,
    MOST_SPAN,
    SPLINES,
    Design,
)
from dpcmpi.models.dpc.layered.geometry.epochs import month_shares
from dpcmpi.models.dpc.layered.geometry.rows import Rows
from dpcmpi.models.dpc.layered.geometry.splines import quadratic
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load_row, stack_rows, store_row

INSTANTS = 64
"""The midpoint rule's, in a month."""
_TILE = 16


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


class Months(NamedTuple):
    """What changes from month to month, besides the sheets' functions of time."""

    amplitude: NDArray[np.float32]
    seasons: NDArray[np.float32]
    extremes: NDArray[np.float32]
    """(place, lane), (calendar month, lane) and (month, place): the amplitude is their product."""
    regional: NDArray[np.float32]
    """(month, lane)"""
    moving: NDArray[np.int64]
    positions: NDArray[np.float32]
    """Some axes, and the places' positions on them, as (axis, month, place), which repeat."""


class Memory(NamedTuple):
    """What `_add_bin` works in."""

    begun: NDArray[np.int64]
    held: NDArray[np.float32]
    work: NDArray[np.float32]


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
def _fill_months(
    averages: Averages, source: Source, places: Places, months: Months, memory: Memory, out: NDArray
) -> None:
    """out[month] = the regional steps + `_add_bin`, with each month's amplitude and positions."""
    for month in range(len(out)):
        season, step = load_row(months.seasons, month % 12), load_row(months.regional, month)
        own = out[month]
        for place in range(np.uint64(len(own))):
            store_row(own, place, step)
            usual = season * load_row(months.amplitude, place)
            store_row(places.amplitude, place, months.extremes[month, place] * usual)
        for k, axis in enumerate(months.moving):
            positions = months.positions[k, month % months.positions.shape[1]]
            for place in range(np.uint64(positions.size)):
                places.rows.along[axis, place] = positions[place]
        _add_bin(averages, month, source, places, memory.begun, memory.held, memory.work, own)


@loop
def _as_series(
    steady: NDArray, monthly: NDArray, baseline: NDArray, unit: NDArray, tile: NDArray, out: NDArray
) -> None:
    """out[lane, place, t] = baseline[m] + unit (monthly[t] + steady[m] + steady[12] (t - middle)),
    where m is the calendar month. The transpose goes by tiles of places, which stay in the cache.
    """
    (_, places, months), middle = out.shape, np.float32((out.shape[2] - 1) / 2)
    for first in range(0, places, _TILE):
        stop = min(first + _TILE, places)
        for month in range(months):
            cycle, passing, centre = steady[month % 12], monthly[month], baseline[month % 12]
            for place in range(np.uint64(first), np.uint64(stop)):
                value = load_row(steady[12], place) * (np.float32(month) - middle)
                value += load_row(passing, place) + load_row(cycle, place)
                at = (np.int64(place) - first) * months + month
                store_row(tile, at, centre[place] + unit[place] * value)
        for place in range(first, stop):
            own = tile[(place - first) * months :]
            for lane in range(np.uint64(LANES)):
                series = out[lane, place]
                for month in range(np.uint64(months)):
                    series[month] = own[month, lane]


def _new_bins(count: int, places: int) -> NDArray[np.float32]:
    return new_vectors(count * places, np.float32).reshape(count, places, LANES)


def _extremes_by_month(basis: Basis, places: Coordinates) -> NDArray[np.float32]:
    """(month, place): the factors on the local layers."""
    time = basis.timed(np.arange(basis.months) + 0.5)
    every = np.broadcast_arrays(places.lon, places.lat, time[:, None])
    return basis.fields.extremes.factor(*map(np.ravel, every)).reshape(basis.months, -1)


class MonthlyMeans:
    """At some places. `axes` has each one's positions as (month, place), where they repeat after as
    many months as it lists. By default they are those of the places."""

    def __init__(
        self, training: Training, places: Coordinates, axes: Sequence[NDArray] = ()
    ) -> None:
        self.field = field = Field(training, places)
        design, basis = field.design, field.basis
        self._regional = {
            number: month_shares(basis.edges_of(layer.months), basis.months)
            for number, layer in enumerate(basis.layers)
            if layer.term == "regional"
        }
        time: NDArray = np.arange(basis.months)[:, None] + (np.arange(INSTANTS) + 0.5) / INSTANTS
        time = basis.timed(time) if basis.yearly else time
        self._moving = np.flatnonzero([len(each) > 1 for each in axes])
        cycle = max((len(each) for each in axes), default=1)
        self._positions = np.zeros((self._moving.size, cycle, places.lon.size), np.float32)
        for positions, axis in zip(self._positions, self._moving.tolist(), strict=True):
            positions[:] = np.resize(axes[axis], positions.shape)
        changes = np.isin(design.sheets["axis"], self._moving) | (design.sheets["kind"] == SPLINES)
        steady, transient = design.sheets[~changes], design.sheets[changes]
        self._steady = _averages(
            design, steady, [_steady_means(each, time[:12]) for each in steady]
        )
        constant = np.zeros(basis.months, np.int64), np.ones((basis.months, 1))
        means = [_spline_means(x, time) if x["kind"] == SPLINES else constant for x in transient]
        self._transient = _averages(design, transient, means) if means else None
        self._rows = field.rows._replace(along=field.rows.along.copy())
        self._extremes = _extremes_by_month(basis, places)
        self._own_extremes = basis.fields.extremes.factor(*places[:3])
        self._monthly = _new_bins(basis.months, field.rows.time.size)
        self._series = np.empty((LANES, field.rows.time.size, basis.months), np.float32)

    def _regional_means(self, batch: Batch) -> NDArray[np.float32]:
        """(month, lane)"""
        means = np.zeros((len(self._monthly), LANES), np.float32)
        for number, shares in self._regional.items():
            steps = steps_of(self.field.training, number, np.arange(shares.shape[1]), batch)
            means += product(shares, steps)
        return means

    def of(
        self, batch: Batch, baseline: NDArray, unit: NDArray | float
    ) -> tuple[NDArray, NDArray, Variances]:
        """baseline + unit * the field, as (lane, place, month); its trend term, for a month; and
        the variances, without their seasons and extremes. `baseline` is (calendar month, place).

        The next call overwrites the field.
        """
        (source, at), time = self.field.take_up(batch), self.field.rows.time
        seasons, size = self.field.basis.seasons(batch.theta)[1], time.size
        own = seasons[time.astype(np.int64) % 12]
        extremes = self._own_extremes
        at = at._replace(
            amplitude=at.amplitude / (own * extremes[:, None]),
            noise_ratio=at.noise_ratio * extremes,
        )
        amplitude = at.amplitude.astype(np.float32)
        places = Places(self._rows, EVERYTHING, amplitude.copy(), at.factor)
        self.field.coefficients.hold(self.field.design, at.factor)
        steady = _new_bins(13, size)

        def memory(averages: Averages) -> Memory:
            begun = np.zeros(len(averages.start), np.int64)
            return Memory(
                begun, self.field.coefficients.held, new_vectors(averages.size, np.float32)
            )

        work = memory(self._steady)
        for number, each in enumerate(steady):
            _add_bin(self._steady, number, source, places, *work, each)
        for number, layer in enumerate(self.field.basis.layers):
            if layer.term == "regional trend":
                half_change = steps_of(self.field.training, number, np.zeros(1, np.int64), batch)
                steady[12] += 2 * half_change / self.field.basis.months
        if self._transient:
            regional = self._regional_means(batch)
            months = Months(
                amplitude,
                seasons.astype(np.float32),
                self._extremes,
                regional,
                self._moving,
                self._positions,
            )
            work = memory(self._transient)
            _fill_months(self._transient, source, places, months, work, self._monthly)
        centres, units = np.full((12, size), baseline, np.float32), np.full(size, unit, np.float32)
        tile = new_vectors(_TILE * len(self._monthly), np.float32)
        _as_series(steady, self._monthly, centres, units, tile, self._series)
        return self._series, steady[12].T * units, at
