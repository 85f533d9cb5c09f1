"""What theta means for some rows: the layers' sds, the amplitude and the noise."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.sd_fields import LOCAL, NOISE
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import like, load, load_row, store, store_row
from dpcmpi.parallel.communicator import Communicator

_WHOLE = 2.0**20
"""Weights are counted in these parts of one, whose sums are exact."""


class Variances(NamedTuple):
    """Lanes are the last axis."""

    sd: NDArray[np.float64]
    """By slot: see `Basis.slots`."""
    amplitude: NDArray[np.float32]
    """By row. Thetas with the same gammas share this array, so it must not be changed."""
    noise_sd: NDArray[np.float64]
    noise_ratio: NDArray[np.float32]
    """By row, with no lanes. The noise's sd is the product of these last three."""

    @property
    def factor(self) -> NDArray[np.float32]:
        """The variances by slot, as the passes take them."""
        return np.square(self.sd).astype(np.float32)

    @property
    def unresolved(self) -> NDArray[np.float64]:
        """The variance of each row's noise, less its stated error."""
        sd = (self.amplitude.T * self.noise_ratio).T * self.noise_sd
        return np.square(sd, out=sd)

    def lane(self, number: int) -> "Variances":
        """Without that axis."""
        return Variances._make([*(each[..., number] for each in self[:-1]), self.noise_ratio])

    def of_rows(self, chosen: NDArray | slice) -> "Variances":
        return self._replace(amplitude=self.amplitude[chosen], noise_ratio=self.noise_ratio[chosen])


@loop
def _combine(index: NDArray, weights: NDArray, gammas: NDArray, out: NDArray) -> None:
    """out[row] = sum over k of weights[row, k] gammas[index[row, k]]"""
    for row in range(out.shape[0]):
        total = like(load_row(out, row), 0)
        for k in range(index.shape[1]):
            total += weights[row, k] * load_row(gammas, index[row, k])
        store_row(out, row, total)


@loop
def _distribute(
    index: NDArray, weights: NDArray, values: NDArray, tile: NDArray, by_tile: NDArray
) -> None:
    """The transpose of `_combine`, added to (tile, gamma)."""
    for row in range(values.shape[0]):
        for k in range(index.shape[1]):
            at = np.int64(tile[row]), np.int64(index[row, k])
            store(by_tile, at, load(by_tile, at) + weights[row, k] * load(values, row))


class Amplitudes:
    """At some rows. The chains hold the gammas, so the last amplitude is kept."""

    def __init__(self, basis: Basis, where: Coordinates) -> None:
        self._basis, self._where = basis, where
        self._gammas: NDArray | None = None

    @cached_property
    def _local_factor(self) -> NDArray[np.float32]:
        """That of the local layers' fields. The gammas make the rest of the amplitude."""
        fields, (lon, lat, time, *_) = self._basis.fields, self._where
        return fields.factor(LOCAL, lon, lat) * fields.extremes.factor(lon, lat, time)

    @cached_property
    def _noise_ratio(self) -> NDArray[np.float32]:
        noise = self._basis.fields.factor(NOISE, self._where.lon, self._where.lat)
        return noise / self._local_factor

    @cached_property
    def _table(self) -> tuple[NDArray, NDArray]:
        return self._basis.gammas_at(self._where)

    def free_table(self) -> None:
        """For when the gammas are unlikely to change again."""
        self.__dict__.pop("_table", None)

    def logarithm(self, theta: NDArray) -> NDArray[np.float32]:
        """The gammas' part. It is linear in theta, which is (parameter, lane)."""
        gammas = np.ascontiguousarray(theta[len(self._basis.layers) + 1 :], np.float32)
        _combine(*self._table, gammas, out := new_vectors(self._where.time.size, np.float32))
        return out

    def slopes(self, by_row: NDArray, tile: NDArray, tiles: int) -> NDArray[np.float64]:
        """(tile, gamma, lane), from each row's slope in its log amplitude."""
        by_tile = np.zeros((tiles, self._basis.gammas, LANES))
        _distribute(*self._table, by_row, tile, by_tile)
        return by_tile

    def mean_weights(self, team: Communicator) -> NDArray[np.float64]:
        """Each gamma's in the mean log amplitude of every rank's rows. Collective."""
        index, weights = self._table
        sums = np.zeros(self._basis.gammas)
        for gamma, weight in zip(index.T, weights.T, strict=True):
            sums += np.bincount(gamma, np.rint(weight * _WHOLE), sums.size)
        return team.total(sums) / _WHOLE / sum(team.allgather(len(index)))

    def variances(self, theta: NDArray) -> Variances:
        """From (parameter, lane)."""
        basis, noise = self._basis, len(self._basis.layers)
        if self._gammas is None or not np.array_equal(theta[noise + 1 :], self._gammas):
            self._gammas, logarithm = theta[noise + 1 :].copy(), self.logarithm(theta)
            self._amplitude = np.exp(logarithm, out=logarithm)
            self._amplitude *= self._local_factor[:, None]
        sd = np.ones((basis.slots[-1] + max(layer.span for layer in basis.layers), LANES))
        sd[: basis.slots[-1]] = np.exp(basis.to_log_sds @ theta)
        return Variances(sd, self._amplitude, np.exp(theta[noise]), self._noise_ratio)
