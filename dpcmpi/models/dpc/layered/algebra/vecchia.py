"""A preconditioner for K: Vecchia's (1988) sparse approximation R'R to its inverse.

Each row is regressed on a few rows that precede it in a fixed random order, chosen greedily from
near candidates to leave the least variance. Its covariances are those of Gaussian kernels that
mimic the splines. The approximation sets how fast a solve converges, and never its answer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.geo.distance import unit_vectors
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, new_vectors
from dpcmpi.models.dpc.layered.definition import OFFSETS
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.study.platform_days import day_of, platform_of
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.numerics.jit import jit, lanewise, loop
from dpcmpi.numerics.lanes import SINGLES, larger, like, load, store, where
from dpcmpi.numerics.neighbours import build_tree, nearest, shuffled
from dpcmpi.numerics.vector_math import LN2, exp2
from dpcmpi.parallel.halo import Halo, lazy_zeros

NEIGHBOURS = 23
CANDIDATES = 48
"""With the row itself, a whole number of SIMD loads."""
_X, _Y, _Z, _TIME, _COS, _SIN, _TREND, _PLATFORM, _DAY, _NOISE, _TOTAL, _AMPLITUDE = range(12)
"""A row's features. Its further axes follow, and then its profiles."""
_AXIS_LENGTH = 5.0
"""Of each further axis, among the distances by which candidates are found."""
_FACTORS = {"annual": 1, "semiannual": 2, "trend": 3, "platform": 4, "drift": 4, "daily": 5}


def _candidates(basis: Basis, rows: Coordinates, own: NDArray) -> NDArray[np.int32]:
    """(own row, candidate): the row itself, then earlier ones near in time or season, or -1."""
    place = unit_vectors(rows.lon, rows.lat) / math.radians(basis.lattices[0].squares.height)
    angle, time = rows.time[:, None] * np.pi / 6, rows.time[:, None]
    spaces = [place]
    if np.ptp(rows.time):
        season = np.hstack([np.cos(angle), np.sin(angle)])
        spaces = [np.hstack([place / 4, time]), np.hstack([place / 2, season * 2, time / 400])]
    stretched = rows.axes * (_AXIS_LENGTH if basis.column else _AXIS_LENGTH / 2)
    spaces[-1] = np.hstack([spaces[-1], stretched])
    spaces[0] = np.hstack([spaces[0], stretched[:, : basis.column * (len(spaces) - 1)]])
    order, each = shuffled(len(place)), (CANDIDATES - 1) // len(spaces)
    position = np.argsort(order)[own]
    found = np.full((own.size, CANDIDATES), -1, np.int32)
    found[:, 0], start = own, 1
    while start < order.size:
        stop, earlier = start + start // 4 + 1, order[:start]
        asked = np.flatnonzero((position >= start) & (position < stop))
        for k, points in enumerate(spaces if asked.size else ()):
            near = nearest(build_tree(points[earlier]), points[own[asked]], each)[1]
            found[asked, 1 + k * each : 1 + k * each + near.shape[1]] = earlier[near]
        start = stop
    found[:, 1:].sort(axis=1)
    found[:, 2:][found[:, 2:] == found[:, 1:-1]] = -1
    return found


def _kernels(basis: Basis, theta: NDArray) -> NDArray[np.float32]:
    """(layer, 8): variance; decay with squared distance, time and season; factor; the features
    that scale it and that are its axis, or 0; decay along that. Layers of no variance have none."""
    table, variances = np.zeros((len(basis.layers), 8), np.float32), basis.variances(theta)
    for k, layer in enumerate(basis.layers):
        space, time, season = (1e15, 1e9, 0.0) if layer.term == "cast" else (0.0, 0.0, 0.0)
        if layer.term == "drift":
            time = (layer.months / 2) ** -2
        if layer.term not in OFFSETS:
            space = math.radians(basis.lattices[layer.level].squares.height) ** -2
            time = layer.months**-2 if layer.months else 0
            season = (6 / np.pi) ** 2 * (layer.term == "cycle")
        size, axis = _AMPLITUDE * layer.local, (_AMPLITUDE + 1 + layer.axis) * (layer.axis >= 0)
        if (profile := basis.profile_of(layer)) is not None:
            size = _AMPLITUDE + 1 + len(basis.axes) + profile
        *decays, along = (-0.95 / LN2 * x for x in (space, time, season, layer.intervals**2))
        table[k] = variances[k], *decays, _FACTORS.get(layer.term, 0), size, axis, along
    return table[table[:, 0] > 0]


@lanewise
def _gap(near: NDArray, feature: int, at: int, pivot: int) -> Any:
    return load(near, (feature, at)) - near[feature, pivot]


@loop
def _fill_column(near: NDArray, kernels: NDArray, pivot: int, work: NDArray, out: NDArray) -> None:
    """The covariance of every candidate with one: the sum over layers of
    variance * factor * exp(-(distance / spacing)^2 - (time apart / time spacing)^2)."""
    for at in range(0, out.size, SINGLES):
        x, y, z = _gap(near, _X, at, pivot), _gap(near, _Y, at, pivot), _gap(near, _Z, at, pivot)
        space, time = x * x + y * y + z * z, _gap(near, _TIME, at, pivot)
        cosine = load(near, (_COS, at)) * near[_COS, pivot]
        cosine += load(near, (_SIN, at)) * near[_SIN, pivot]
        platform, day = _gap(near, _PLATFORM, at, pivot), _gap(near, _DAY, at, pivot)
        same = where(platform * platform < 0.5, like(x, 1), 0)
        store(work, 0, 1.0)
        store(work, 1, cosine)
        store(work, 2, 2 * cosine * cosine - 1)
        store(work, 3, load(near, (_TREND, at)) * near[_TREND, pivot])
        store(work, 4, same)
        store(work, 5, where(day * day < 0.5, same * min(near[_PLATFORM, pivot], 1), 0))
        total = like(x, 0)
        for k in range(kernels.shape[0]):
            gap = _gap(near, int(kernels[k, 6]), at, pivot)
            decay = kernels[k, 1] * space + kernels[k, 2] * time * time + kernels[k, 7] * gap * gap
            value = exp2(larger(decay + kernels[k, 3] * (2 - 2 * cosine), -40)) * kernels[k, 0]
            size = int(kernels[k, 5])
            if size:
                value *= load(near, (size, at)) * near[size, pivot]
            total += value * load(work, int(kernels[k, 4]))
        store(out, at, total)


@jit
def _regress(
    features: NDArray, candidates: NDArray, kernels: NDArray, chosen: NDArray, weights: NDArray
) -> None:
    """Each row of R: (1, -regression weights) / conditional sd, by a pivoted Cholesky factorisation
    whose next pivot has the largest squared partial covariance with the row, over its variance."""
    near, work = np.empty((features.shape[1], CANDIDATES), np.float32), np.empty((6, SINGLES), "f4")
    factor, column = np.empty((NEIGHBOURS, CANDIDATES)), np.empty(CANDIDATES, np.float32)
    shared, left = np.empty(CANDIDATES), np.empty(CANDIDATES)
    pivots, solved = np.empty(NEIGHBOURS, np.int64), np.empty(NEIGHBOURS)
    for row in range(candidates.shape[0]):
        own = features[candidates[row, 0]]
        for k in range(CANDIDATES):
            other = features[max(candidates[row, k], 0)]
            for feature in range(own.size):
                near[feature, k] = other[feature] - own[feature] * (feature <= _TIME)
            left[k] = (other[_TOTAL] * (1 + 4e-6) + other[_NOISE]) * (candidates[row, k] >= 0)
        _fill_column(near, kernels, 0, work, column)
        shared[:], count = column, 0
        while count < NEIGHBOURS:
            pivot, best = 0, 0.0
            for k in range(1, CANDIDATES):
                if left[k] > 0 and shared[k] ** 2 > best * left[k]:
                    pivot, best = k, shared[k] ** 2 / left[k]
            if pivot == 0 or best >= left[0]:
                break
            _fill_column(near, kernels, pivot, work, column)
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
        scale = 1 / math.sqrt(max(left[0], own[_NOISE]))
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

    start: NDArray[np.int64]
    column: NDArray[np.uint32]
    value: NDArray[np.float32]


@loop
def _multiply(matrix: _Rows, vectors: NDArray, out: NDArray) -> None:
    """out = matrix @ vectors"""
    for row in range(out.shape[0]):
        even = odd = like(load(out, 0), 0)
        for entry in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
            even, odd = odd + matrix.value[entry] * load(vectors, matrix.column[entry]), even
        store(out, row, even + odd)


class Vecchia:
    """Building it, and every method, is collective over the strip's team."""

    def __init__(self, basis: Basis, strip: Strip, rows: Coordinates) -> None:
        """`rows` are those of every strip."""
        self.basis, self.strip, self._rows = basis, strip, rows
        self._candidates = _candidates(basis, rows, strip.numbers)
        self._vectors = lazy_zeros((strip.total_rows, LANES))
        self._half = new_vectors(strip.numbers.size)

    def _features(
        self, theta: NDArray, kernels: NDArray, amplitude: NDArray, noise: NDArray
    ) -> NDArray[np.float64]:
        (lon, lat, time, platform_day, axes), team = self._rows, self.strip.team
        angle = (time if self.basis.dates else np.floor(time)) * np.pi / 6
        trend, platform = 2 * time / self.basis.months - 1, platform_of(platform_day)
        noise, amplitude = (np.concatenate(team.allgather(each)) for each in (noise, amplitude))
        columns = [*unit_vectors(lon, lat).T, time, np.cos(angle), np.sin(angle), trend, platform]
        columns += [day_of(platform_day).astype(np.int64), noise, np.zeros(time.size), amplitude]
        columns += [*axes.T, *self.basis.profiles(theta, axes)]
        factors = {_FACTORS["trend"]: trend**2, _FACTORS["daily"]: platform > 0}
        for variance, factor, size in kernels[:, [0, 4, 5]].tolist():
            square = columns[int(size)] ** 2 if size else 1
            columns[_TOTAL] += variance * square * factors.get(int(factor), 1)
        return np.column_stack(columns)

    def fit(self, theta: NDArray, amplitude: NDArray, noise: NDArray) -> None:
        """To one theta, and the amplitude and noise variance of the strip's rows."""
        strip, width = self.strip, NEIGHBOURS + 1
        chosen = np.empty((strip.numbers.size, width), np.uint32)
        weights = np.empty(chosen.shape, np.float32)
        kernels = _kernels(self.basis, theta)
        features = self._features(theta, kernels, amplitude, noise)
        _regress(features, self._candidates, kernels, chosen, weights)
        self._forward = _Rows(np.arange(len(chosen) + 1) * width, chosen.ravel(), weights.ravel())
        reader, owner = (
            np.repeat(strip.numbers, width),
            np.searchsorted(strip.edges, chosen, "right") - 1,
        )
        entries = np.flatnonzero(weights)
        parts = [entries[owner.flat[entries] == rank] for rank in range(strip.team.size)]
        received = strip.team.alltoall(
            [(chosen.flat[k], reader[k], weights.flat[k]) for k in parts]
        )
        row, column, value = (np.concatenate(each) for each in zip(*received, strict=True))
        shape = strip.numbers.size, strip.total_rows
        back = sparse.csr_array((value, (row.astype(np.int64) - strip.own.start, column)), shape)
        self._back = _Rows(back.indptr.astype(np.int64), back.indices.astype(np.uint32), back.data)
        self._halos = [
            Halo.asking(strip.team, strip.edges, each.column)
            for each in (self._forward, self._back)
        ]

    @property
    def diagonal(self) -> NDArray:
        """Of R'R, at the strip's rows."""
        start, _, value = self._back
        row = np.repeat(np.arange(start.size - 1), np.diff(start))
        return np.bincount(row, np.square(value, dtype=np.float64), start.size - 1)

    def times(self, values: NDArray, out: NDArray) -> NDArray:
        """out = R'R values"""
        for matrix, halo, source, target in zip(
            (self._forward, self._back),
            self._halos,
            (values, self._half),
            (self._half, out),
            strict=True,
        ):
            if self.strip.team.size > 1:
                self._vectors[self.strip.own], source = source, self._vectors
                halo.update(source)
            _multiply(matrix, source, target)
        return out
