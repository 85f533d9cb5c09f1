"""The coefficients that many rows inform, and an inverse that treats them exactly.

With U their columns of B, each times its sd, K = U U' + K_rest. If M approximates the inverse of
K_rest, Woodbury's identity gives

    K^-1  ~  M - M U (I + U'M U)^-1 U'M.

A sparse approximation alone would be out by large factors in these smooth directions.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.coefficients import SharedCoefficients
from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.sheets import Values
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.algebra.triangles import InverseFactor
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.parallel.communicator import Communicator

MOST = 2560
"""Coefficients: one rank factorises a dense matrix of this order."""
MARGIN = 4.0
PROBES = 4
_STREAMS = np.arange(PROBES * LANES, dtype=np.uint64).reshape(-1, LANES) * 0x9E3779B97F4A7C15

Precision = Callable[[NDArray, NDArray], NDArray]
"""M: it fills and returns its second argument."""


def scatter_of_rows(basis: Basis, theta: NDArray, at: Variances, error: NDArray) -> NDArray:
    """The variance of each row's noise and local layers. `at` is one lane."""
    local = np.array([layer.local for layer in basis.layers]) @ basis.variances(theta)
    return error + at.unresolved + local * at.amplitude**2


class Worths(NamedTuple):
    """A coefficient's worth is about its prior variance over what the data alone would leave."""

    numbers: NDArray[np.int64]
    worth: NDArray[np.float64]

    @classmethod
    def of(cls, share: DesignShare, layers: NDArray, sd: NDArray, variance: NDArray) -> Self:
        """Those that a strip owns, of a mask of layers that are not local. The sums over rows of
        B^2 / variance are estimated from random vectors. Collective."""
        coefficients, probe = SharedCoefficients(share, layers), new_vectors(variance.size)
        total = np.zeros(coefficients.owned.size)
        for streams in _STREAMS:
            passes.fill_normals(streams, share.strip.numbers, probe)
            probe /= np.sqrt(variance)[:, None]
            coefficients.project_to_owners(coefficients.design, Values(probe, passes.NOTHING))
            total += np.square(coefficients.resident[coefficients.owned]).sum(axis=1)
        numbers = coefficients.numbers[coefficients.owned]
        return cls(numbers, total / _STREAMS.size * sd[share.whole.owners(numbers)[1]] ** 2)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        nothing = np.zeros(0, np.int64), np.zeros(0)
        return cls._make(map(np.concatenate, zip(nothing, *parts, strict=True)))

    def subset(self, chosen: NDArray) -> "Worths":
        return Worths(self.numbers[chosen], self.worth[chosen])

    def gathered(self, team: Communicator) -> "Worths":
        """Those of every strip, by ascending number. Collective."""
        every = Worths.joined(team.allgather(self))
        return every.subset(np.argsort(every.numbers))

    def best(self, most: int, least_worth: float) -> "Worths":
        """In their present order."""
        count = min(most, np.count_nonzero(self.worth > least_worth))
        return self.subset(np.sort(np.lexsort((self.numbers, -self.worth))[:count]))


def inverse_factor(columns: Columns, precision: Precision) -> InverseFactor:
    """That of I + U'M U. Collective.

    The matrix's asymmetry shows how far the products were rounded. Its diagonal gains more than
    that, so that Woodbury's form stays positive where the data are all but exact.
    """
    strip = columns.strip
    matrix = np.eye(columns.count * strip.team.is_root)
    work, image = (new_vectors(strip.numbers.size) for _ in range(2))
    for first in range(0, columns.count, LANES):
        spread = columns.spread(np.eye(columns.count, LANES, -first), work)
        found = columns.collect(precision(spread, image))
        if strip.team.is_root:
            matrix[first : first + LANES] += found.T
    matrix[np.diag_indices_from(matrix)] += MARGIN * np.linalg.norm(matrix - matrix.T, axis=0)
    return InverseFactor(strip.team, matrix)
