"""A preconditioner for K: Vecchia's (1988) sparse approximation R'R to its inverse.

Each row is regressed on a few rows that precede it in a fixed random order, chosen greedily from
near candidates to leave the least variance. The approximation sets how fast a solve converges, and
never its answer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.distance import unit_vectors
from dpcmpi.models.dpc.layered.algebra import entries
from dpcmpi.models.dpc.layered.algebra.entries import Table
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, new_vectors
from dpcmpi.models.dpc.layered.definition import TRANSIENT
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.rows import Footing
from dpcmpi.models.dpc.layered.geometry.sd_fields import STEADY
from dpcmpi.models.dpc.study.platform_days import platform_of
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.numerics.jit import jit, lanewise, loop
from dpcmpi.numerics.lanes import convert, like, load_row, store_row
from dpcmpi.numerics.neighbours import earlier_neighbours, shuffled

NEIGHBOURS = 11
"""With the row itself, a multiple of four."""
CANDIDATES = entries.GROUP
"""With the row itself."""
_ON_TRACK = 10
"""Of those, the ones sought along its platform's track, for the offsets and the wide layers."""
_JITTER = 4e-6
"""For entries in single precision."""
_NOTHING = np.zeros((0, LANES))
_AXIS_LENGTH = 5.0
"""Of each further axis, among the distances by which candidates are found."""


def _spaces(basis: Basis, rows: Coordinates) -> list[tuple[NDArray, int]]:
    """Coordinates in which a row's nearest are likely to predict it, and how many to take."""
    place = unit_vectors(rows.lon, rows.lat) / math.radians(basis.spacing)
    place[:, 2] *= math.sqrt(basis.stretch)
    place[:, :2] /= math.sqrt(basis.stretch)
    time, axes = rows.time[:, None], rows.axes * _AXIS_LENGTH
    terms, depth = {layer.term for layer in basis.layers}, axes[:, : basis.column]
    near = [place / 4, time, depth]
    if not terms & {*TRANSIENT}:
        season = np.hstack([np.cos(time * np.pi / 6), np.sin(time * np.pi / 6)])
        near = [place, 4 * season * ("annual" in terms), axes]
    if not terms & {*TRANSIENT, "platform"}:
        return [(np.hstack(near), CANDIDATES - 1)]
    track = [1e3 * platform_of(rows.platform_day)[:, None], place / 40, 4 * time, depth]
    return [(np.hstack(near), CANDIDATES - 1 - _ON_TRACK), (np.hstack(track), _ON_TRACK)]


def _candidates(basis: Basis, rows: Coordinates, own: NDArray) -> NDArray[np.int32]:
    """(own row, candidate): the row itself, then earlier ones, or -1."""
    order = shuffled(rows.time.size)
    position, numbers = np.argsort(order)[own], np.append(order, -1).astype(np.int32)
    earlier = (
        numbers[earlier_neighbours(points[order], position, count, 1.2)]
        for points, count in _spaces(basis, rows)
    )
    found = np.column_stack([own.astype(np.int32), *earlier])
    found[:, 1:].sort(axis=1)
    found[:, 2:][found[:, 2:] == found[:, 1:-1]] = -1
    return found


@jit
def _regress(
    table: Table, own: NDArray, candidates: NDArray, chosen: NDArray, weights: NDArray
) -> None:
    """Each row of R: (1, -regression weights) / conditional sd, by a pivoted Cholesky factorisation
    whose next pivot has the largest squared partial covariance with the row, over its variance.

    `own` has every row's whole variance, and its noise's.
    """
    group = entries.new_group(table)
    factor, column = np.empty((NEIGHBOURS, CANDIDATES)), np.empty(CANDIDATES, np.float32)
    shared, left = np.empty(CANDIDATES), np.empty(CANDIDATES)
    pivots, solved = np.empty(NEIGHBOURS, np.int64), np.empty(NEIGHBOURS)
    for row in range(candidates.shape[0]):
        entries.take_rows(table, candidates[row], group)
        for k, other in enumerate(candidates[row]):
            left[k] = own[other, 0] if other >= 0 else 0
        entries.fill_column(table, group, 0, column)
        shared[:], count = column, 0
        while count < NEIGHBOURS:
            pivot, best = 0, 0.0
            for k in range(1, CANDIDATES):
                if left[k] > 0 and shared[k] ** 2 > best * left[k]:
                    pivot, best = k, shared[k] ** 2 / left[k]
            if pivot == 0 or best >= left[0]:
                break
            entries.fill_column(table, group, pivot, column)
            new, root = factor[count], math.sqrt(left[pivot])
            for k in range(CANDIDATES):
                new[k] = column[k]
            for before in range(count):
                weight = factor[before, pivot]
                for k in range(CANDIDATES):
                    new[k] -= weight * factor[before, k]
            weight, scale = shared[pivot] / root, 1 / root
            for k in range(CANDIDATES):
                new[k] *= scale
                left[k] -= new[k] ** 2
                shared[k] -= new[k] * weight
            new[pivot], left[pivot], pivots[count] = root, 0.0, pivot
            count += 1
        scale = 1 / math.sqrt(max(left[0], own[candidates[row, 0], 1]))
        chosen[row], weights[row] = candidates[row, 0], 0.0
        weights[row, 0] = scale
        for k in range(count - 1, -1, -1):
            total = factor[k, 0]
            for later in range(k + 1, count):
                total -= factor[k, pivots[later]] * solved[later]
            solved[k] = total / factor[k, pivots[k]]
            chosen[row, k + 1], weights[row, k + 1] = candidates[row, pivots[k]], -solved[k] * scale


class _Rows(NamedTuple):
    """Some rows of a sparse matrix."""

    start: NDArray[np.uint32]
    column: NDArray[np.uint32]
    value: NDArray[np.float32]


@lanewise
def _term(matrix: _Rows, vectors: NDArray, entry: Any, ahead: int) -> Any:
    at = entry + np.uint64(ahead)
    return matrix.value[at] * load_row(vectors, matrix.column[at])


@loop
def _multiply(matrix: _Rows, vectors: NDArray, out: NDArray) -> None:
    """out = matrix @ vectors, where each row has a multiple of four entries."""
    for row in range(len(out)):
        a = b = c = d = like(load_row(vectors, 0), 0)
        entry, stop = np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])
        while entry < stop:
            a, b = a + _term(matrix, vectors, entry, 0), b + _term(matrix, vectors, entry, 1)
            c, d = c + _term(matrix, vectors, entry, 2), d + _term(matrix, vectors, entry, 3)
            entry += np.uint64(4)
        store_row(out, row, (a + b) + (c + d))


@loop
def _add_transposed(matrix: _Rows, vectors: NDArray, out: NDArray) -> None:
    """out += matrix' @ vectors"""
    for row in range(len(vectors)):
        value = load_row(vectors, row)
        for entry in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
            column = matrix.column[entry]
            store_row(out, column, load_row(out, column) + matrix.value[entry] * value)


@loop
def _round(values: NDArray, less: NDArray, out: NDArray) -> None:
    """out = values - less, if that has rows."""
    for row in range(len(values)):
        value = convert(load_row(values, row), np.float64)
        if len(less):
            value -= load_row(less, row)
        store_row(out, row, convert(value, np.float32))


class Vecchia:
    """For some rows, of which a strip has a run. Every method is collective."""

    def __init__(self, strip: Strip) -> None:
        self._strip = strip
        self._own = slice(*strip.edges[strip.team.rank : strip.team.rank + 2])
        self.candidates: NDArray[np.int32] | None = None
        """They are kept from one fit to the next, unless this is cleared."""

    def _of_all(self, own: NDArray) -> NDArray:
        return self._strip.spread(own).whole()

    def fit(self, footing: Footing, variance: NDArray, amplitude: NDArray, noise: NDArray) -> None:
        """To the variances by slot, and the amplitude and noise variance of the strip's rows."""
        strip, width = self._strip, NEIGHBOURS + 1
        if self.candidates is None:
            self.candidates = _candidates(footing.basis, footing.where, strip.numbers)
        chosen = np.empty((strip.numbers.size, width), np.uint32)
        weights = np.empty(chosen.shape, np.float32)
        steady = footing.basis.fields.factor(STEADY, footing.where.lon, footing.where.lat)
        table = Table.of(footing.design, footing.rows, variance, self._of_all(amplitude), steady)
        whole = noise + (1 + _JITTER) * entries.diagonal(table, strip.numbers.astype(np.int32))
        variances = self._of_all(np.column_stack([whole, noise]))
        _regress(table, variances, self.candidates, chosen, weights)
        starts = np.arange(len(chosen) + 1, dtype=np.uint32) * np.uint32(width)
        self._forward = self._back = _Rows(starts, chosen.ravel(), weights.ravel())
        needed = [np.zeros(0, np.intp)] * 2
        if strip.team.size > 1:
            self._back = self._in_own_columns(self._of_all(chosen), self._of_all(weights))
            readers = np.flatnonzero(np.diff(self._back.start))
            needed = [np.setdiff1d(each, strip.numbers) for each in (chosen, readers)]
        self._loans = [strip.borrow(each, each) for each in needed]

    def _in_own_columns(self, chosen: NDArray, weights: NDArray) -> _Rows:
        """All the rows of R, with only their entries in the strip's columns."""
        kept = (chosen >= self._own.start) & (chosen < self._own.stop)
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.uint32)
        return _Rows(starts, chosen[kept], weights[kept])

    @property
    def diagonal(self) -> NDArray:
        """Of R'R, at the strip's rows."""
        squares = np.square(self._back.value, dtype=np.float64)
        return np.bincount(self._back.column, squares, self._strip.total_rows)[self._own]

    def log_densities(self, values: NDArray) -> NDArray[np.float64]:
        """Of each of the strip's rows given its neighbours, less a constant."""
        chosen = self._forward.column.reshape(-1, NEIGHBOURS + 1)
        weights = self._forward.value.reshape(chosen.shape)
        standardised = (weights * self._of_all(values)[chosen]).sum(axis=1)
        return np.log(weights[:, 0]) - standardised**2 / 2

    def times(self, values: NDArray, out: NDArray, less: NDArray = _NOTHING) -> NDArray:
        """out = R'R (values - less), which may overwrite the values."""
        whole, half = (new_vectors(self._strip.total_rows, np.float32) for _ in range(2))
        own = self._own
        _round(values, less, whole[own])
        _multiply(self._forward, self._loans[0].lend(whole[own], whole), half[own])
        whole[own] = 0
        _add_transposed(self._back, self._loans[1].lend(half[own], half), whole)
        out[:] = whole[own]
        return out
