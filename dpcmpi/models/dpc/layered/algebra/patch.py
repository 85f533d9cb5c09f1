"""An approximate inverse of the covariance of the rows in one patch.

The coefficients that the rows pin are treated exactly, and the rest by Vecchia's approximation.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import coarse
from dpcmpi.models.dpc.layered.algebra.coarse import Worths
from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, new_vectors
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import TRANSIENT
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.rows import Footing
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.parallel.communicator import Communicator

LEAST_WORTH, LAYER_WORTH = 2.0, 5.0
"""A layer costs a pass over its carrier or the rows, so it needs one coefficient of more worth."""
NEGLIGIBLE = 0.003
"""Vecchia's approximation leaves out layers with less than this share of the noise's variance."""
_PASSING = (*TRANSIENT, "daily", "cast")


def budget(rows: int, effort: float) -> int:
    """How many coefficients cost less than the iterations that they save."""
    return min(coarse.MOST, int(effort * min(10 * math.sqrt(rows), rows / 2)))


class Patch:
    """A team may share a patch, in runs of time. Building it, and every method, is collective."""

    def __init__(self, basis: Basis, where: Coordinates, team: Communicator) -> None:
        """Each rank of the team is given all the patch's rows, in order of time."""
        footing = Footing(basis, where)
        casts = np.append(np.flatnonzero(~footing.rows.same), where.time.size)
        cuts = casts[
            np.searchsorted(casts, where.time.size * np.arange(team.size + 1) // team.size)
        ]
        self.own = slice(*cuts[team.rank : team.rank + 2])
        strip = Strip(team, np.full(self.own.stop - self.own.start, team.rank), team.size)
        self._share = DesignShare(footing, strip, footing.rows.part(self.own))
        self.rest = Vecchia(footing, strip)
        self.knot_counts = np.array([each.size for each in self._share.knots])

    def _choose(self, at: Variances, scatter: NDArray, most: int) -> tuple[NDArray, NDArray]:
        """The steady coefficients that are worth most; and the share of each layer's worth that
        is left."""
        share, layers = self._share, self._share.footing.basis.layers
        steady = np.array([x.term not in _PASSING and not x.local for x in layers])
        every = Worths.of(share, steady, at.sd, scatter).gathered(share.strip.team)
        layer, greatest = share.whole.owners(every.numbers)[0], np.zeros(len(layers))
        np.maximum.at(greatest, layer, every.worth)
        best = every.subset(greatest[layer] > LAYER_WORTH).best(most, LEAST_WORTH)
        taken = np.bincount(share.whole.owners(best.numbers)[0], best.worth, len(layers))
        total = np.bincount(layer, every.worth, len(layers))
        return best.numbers, 1 - taken / np.maximum(total, 1e-300)

    def fit(self, theta: NDArray, at: Variances, error: NDArray, effort: float) -> None:
        """To one theta, with a share of the usual effort. `at` is one lane."""
        share, basis = self._share, self._share.footing.basis
        scatter = coarse.scatter_of_rows(basis, theta, at, error)
        numbers, left = self._choose(at, scatter, budget(share.strip.total_rows, effort))
        self.columns = Columns(share, numbers, at.sd)
        left *= left * basis.variances(theta) > NEGLIGIBLE * at.noise_sd**2
        self.rest.fit(at.sd**2 * basis.by_slot(left), at.amplitude, at.unresolved + error)
        self.factor = coarse.inverse_factor(self.columns, self.rest.times)

    def apply(self, values: NDArray) -> None:
        """values ~ K^-1 values"""
        work = new_vectors(len(values))
        explained = self.factor.solve(self.columns.collect(self.rest.times(values, work)))
        self.rest.times(values, values, less=self.columns.spread(explained, work))

    def leave_one_out_variance(self) -> NDArray[np.float64]:
        """About 1 / the diagonal of K^-1, with the coarse coefficients' part from a few draws."""
        precision, rng = self.rest.diagonal, np.random.default_rng(0)
        squares, work = np.zeros(precision.size), new_vectors(precision.size)
        for _ in range(coarse.PROBES):
            drawn = self.factor.colour(rng.standard_normal((self.columns.count, LANES)))
            squares += (self.rest.times(self.columns.spread(drawn, work), work) ** 2).sum(axis=1)
        return 1 / precision + squares / (coarse.PROBES * LANES * precision**2)
