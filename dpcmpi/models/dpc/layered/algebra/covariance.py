"""The rows' covariance K = B diag(variances) B' + diag(noise), applied on strips.

Eight values of theta, or eight vectors, go through every pass together, one to a SIMD lane. No
lane's result depends on another lane, or on the number of ranks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.sheets import Source, Target
from dpcmpi.models.dpc.layered.algebra.strips import BLOCK, LANES, Strip, new_vectors
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.design import Design, Training, rows_of
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, store
from dpcmpi.parallel.halo import Halo, SharedRows, lazy_zeros

NOTHING = np.zeros((0, LANES))
NO_STREAMS = np.zeros(LANES, np.uint64)


class Variances(NamedTuple):
    """What theta means for some rows. Lanes are the last axis."""

    sd: NDArray[np.float64]
    """By slot: see `Basis.slots`."""
    amplitude: NDArray[np.float64]
    unresolved: NDArray[np.float64]
    """The variance of each row's noise, less its stated error."""


class Energy(NamedTuple):
    """values' K values / 2. Lanes are the last axis."""

    total: NDArray[np.float64]
    slopes: NDArray[np.float64]
    """Its gradient in theta."""


@loop
def _combine(index: NDArray, weights: NDArray, gammas: NDArray, out: NDArray) -> None:
    """out[row] = sum over k of weights[row, k] gammas[index[row, k]]"""
    for row in range(out.shape[0]):
        total = like(load(gammas, 0), 0)
        for k in range(index.shape[1]):
            total += weights[row, k] * load(gammas, index[row, k])
        store(out, row, total)


@loop
def _distribute(index: NDArray, weights: NDArray, values: NDArray, by_block: NDArray) -> None:
    """The transpose of `_combine`, added to (block, gamma)."""
    for row in range(values.shape[0]):
        for k in range(index.shape[1]):
            at = row // BLOCK, index[row, k]
            store(by_block, at, load(by_block, at) + weights[row, k] * load(values, row))


@loop
def _add_noise(unresolved: NDArray, error: NDArray, values: NDArray, out: NDArray) -> None:
    """out += (unresolved + error) values"""
    for row in range(out.shape[0]):
        store(out, row, load(out, row) + (load(unresolved, row) + error[row]) * load(values, row))


@loop
def _fill(out: NDArray, values: NDArray, keep: float) -> None:
    """out = values + keep out, with values by lane and keep 0 or 1."""
    for row in range(out.shape[0]):
        store(out, row, load(out, row) + load(values, 0) if keep else load(values, 0))


def variances_at(basis: Basis, theta: NDArray, gammas: tuple[NDArray, NDArray]) -> Variances:
    """From (parameter, lane), at the rows of `Basis.gammas_at`."""
    noise, amplitude = len(basis.layers), new_vectors(len(gammas[0]))
    sd = new_vectors(basis.slots[-1] + max(layer.span for layer in basis.layers))
    sd[: basis.slots[-1]] = np.exp(basis.to_log_sds @ theta)
    _combine(*gammas, np.ascontiguousarray(theta[noise + 1 :]), amplitude)
    np.exp(amplitude, out=amplitude)
    return Variances(sd, amplitude, np.square(amplitude * np.exp(theta[noise])))


def sum_origin(largest: NDArray, rows: int) -> NDArray[np.float64]:
    """For `passes.scatter_resident`, of so many values of at most this size."""
    return np.ldexp(6.0, np.frexp(largest * rows + 1e-100)[1])


def convolve(design: Design, source: Source, target: Target, sums: NDArray) -> NDArray:
    """`passes.convolve`, with its working memory."""
    passes.convolve(design, source, target, sums, np.zeros((design.sheets.size, 4), np.int64))
    return target.out


class Covariance:
    """A rank's share of K. Building it, and every method, is collective over the strip's team.

    Strips overlap: a rank borrows the values of the rows that share a streamed coefficient with its
    own. The sums of resident coefficients are swapped between the ranks whose rows reach them.
    """

    def __init__(self, training: Training, strip: Strip, error: NDArray) -> None:
        """`error` holds the stated variances of this strip's rows."""
        self.basis, self.design, where = training.basis, training.design, training.where
        self.strip, self.error = strip, error
        rows = rows_of(self.basis, training.stencils, where, training.knots)
        self._wide = self._overlap(where.time)
        self._own = slice(*(edge - self._wide.start for edge in (strip.own.start, strip.own.stop)))
        self.rows = rows.part(strip.own)
        self._wide_rows = self.rows if self._wide == strip.own else rows.part(self._wide)
        self._gammas = training.gammas[0][self._wide], training.gammas[1][self._wide]
        self._borrowed = lazy_zeros((strip.total_rows, LANES))
        self._halo = Halo.asking(
            strip.team, strip.edges, np.arange(self._wide.start, self._wide.stop)
        )
        self._sums = new_vectors(self.design.size)
        self.resident = self._sums[: self.design.resident]
        self._shared = SharedRows(strip.team, self._touched())

    def _overlap(self, time: NDArray) -> slice:
        own, sheets = self.strip.own, self.design.sheets
        if own.start == own.stop or not sheets["streamed"].any():
            return own
        reach = 3.001 / sheets["rate"][sheets["streamed"] == 1].min()
        return slice(*np.searchsorted(time, [time[own.start] - reach, time[own.stop - 1] + reach]))

    def _touched(self) -> NDArray[np.bool_]:
        touched, rows = np.zeros(self.design.resident, bool), self.rows
        for sheet in self.design.sheets[self.design.sheets["streamed"] == 0]:
            knots = np.unique(rows.corners[np.unique(rows.cell[sheet["level"]])])
            touched[self.design.numbers(sheet, knots)] = True
        return touched

    def variances(self, theta: NDArray) -> Variances:
        """The amplitude is that of the borrowed rows too."""
        at = variances_at(self.basis, theta, self._gammas)
        return at._replace(unresolved=at.unresolved[self._own])

    def own_amplitude(self, at: Variances) -> NDArray:
        return at.amplitude[self._own]

    def _project(
        self, design: Design, at: Variances, values: NDArray, everywhere: bool = False
    ) -> Source:
        """Make the resident coefficients B' values: those of this strip, or `everywhere`."""
        strip = self.strip
        origin = sum_origin(strip.largest(values, at.amplitude[self._own]), strip.total_rows)
        if strip.team.size > 1:
            self._borrowed[strip.own] = values
            self._halo.update(self._borrowed)
            values = self._borrowed[self._wide]
        source = Source(self._wide_rows, values, at.amplitude, NO_STREAMS, NOTHING)
        _fill(self.resident, origin, 0.0)
        passes.scatter_resident(design, source, self._own.start, self._own.stop, self._sums)
        _fill(self.resident, -origin, 1.0)
        if everywhere:
            self.resident[:] = strip.team.total(self.resident)
        else:
            self._shared.add_up(self.resident)
        return source

    def resident_sums(self, at: Variances, values: NDArray) -> NDArray:
        """B' values for every resident coefficient, until the next call of any method."""
        self._project(self.design, at, values, everywhere=True)
        return self.resident

    def _target(self, at: Variances, factor: NDArray, out: NDArray) -> Target:
        return Target(self.rows, at.amplitude[self._own], factor, out, NOTHING, NOTHING[None])

    def times(
        self, at: Variances, values: NDArray, out: NDArray, design: Design | None = None
    ) -> NDArray:
        """out = K values, with the sheets of `design` alone if that is given."""
        design = design or self.design
        convolve(
            design, self._project(design, at, values), self._target(at, at.sd**2, out), self._sums
        )
        _add_noise(at.unresolved, self.error, values, out)
        return out

    def energy(self, at: Variances, values: NDArray) -> Energy:
        strip, basis, design = self.strip, self.basis, self.design
        by_slot, by_gamma = (np.zeros((strip.blocks, k, LANES)) for k in (len(at.sd), basis.gammas))
        target = self._target(at, at.sd**2, new_vectors(len(values)))
        target = target._replace(against=values, by_slot=by_slot)
        local = convolve(design, self._project(design, at, values), target, self._sums)
        weighted = at.unresolved * values
        local += weighted
        local *= values
        index, weights = (each[self._own] for each in self._gammas)
        _distribute(index, weights, local, by_gamma)
        parts, noise = strip.total(by_slot), len(basis.layers)
        slopes = basis.to_log_sds.T @ parts[: basis.slots[-1]]
        slopes[noise] = strip.dot(weighted, values)
        total = slopes[: noise + 1].sum(axis=0) + strip.dot(self.error[:, None] * values, values)
        slopes[noise + 1 :] += strip.total(by_gamma)
        return Energy(total / 2, slopes)

    def simulate(self, at: Variances, streams: NDArray[np.uint64]) -> tuple[NDArray, NDArray]:
        """A draw from N(0, K) in each lane, and its noise alone. Rows' keys are below zero."""
        source = Source(self.rows, NOTHING, NOTHING, streams, np.ones_like(at.sd))
        self.resident[:] = 0
        passes.add_prior(self.design, source, self._sums)
        field, noise = new_vectors(self.error.size), new_vectors(self.error.size)
        convolve(self.design, source, self._target(at, at.sd, field), self._sums)
        passes.fill_normals(streams, -1 - self.strip.numbers, noise)
        noise *= np.sqrt(at.unresolved + self.error[:, None])
        field += noise
        return field, noise
