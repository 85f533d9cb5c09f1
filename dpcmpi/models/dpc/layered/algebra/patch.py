"""An approximate inverse of the covariance of the rows in one patch.

The coefficients that the rows pin are treated exactly, and the rest by Vecchia's approximation.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import coarse
from dpcmpi.models.dpc.layered.algebra.coarse import Worths
from dpcmpi.models.dpc.layered.algebra.columns import Columns
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, new_vectors
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import STEPS, TRANSIENT
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.rows import Footing, Rows
from dpcmpi.models.dpc.layered.geometry.sd_fields import SdFields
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


def _run_of_casts(rows: Rows, team: Communicator) -> slice:
    """This rank's share of a patch's rows."""
    starts = np.append(np.flatnonzero(~rows.same), rows.time.size)
    cuts = starts[np.searchsorted(starts, rows.time.size * np.arange(team.size + 1) // team.size)]
    return slice(*cuts[team.rank : team.rank + 2])


class Patch:
    """A team may share a patch, in runs of time. Building it, and every method, is collective."""

    def __init__(self, basis: Basis, where: Coordinates, team: Communicator) -> None:
        """Each rank of the team is given all the patch's rows, in order of time."""
        self._basis, self._where = basis, where
        self.own = _run_of_casts(self._footing.rows, team)
        self._strip = Strip(team, np.full(self.own.stop - self.own.start, team.rank), team.size)
        self.rest = Vecchia(self._strip)
        self.knot_counts = np.array([each.size for each in self._share.knots])

    @cached_property
    def _footing(self) -> Footing:
        return Footing(self._basis, self._where)

    @cached_property
    def _share(self) -> DesignShare:
        return DesignShare(self._footing, self._strip, self._footing.rows.part(self.own))

    def free_tables(self) -> None:
        """Those that only `fit` needs. They are made again if it is called."""
        self.rest.candidates = None
        for name in ("_footing", "_share"):
            self.__dict__.pop(name, None)

    def _worths(self, theta: NDArray, at: Variances, error: NDArray) -> Worths:
        """Those of the steady layers and the offsets that last.

        Neighbouring rows tell a steady pattern from the local layers, so only the noise hides it.
        They seldom do that for an offset, whose rows lie along a track.
        """
        share, basis = self._share, self._share.footing.basis
        lasts = np.array([x.term not in _PASSING and not x.local for x in basis.layers])
        is_step = np.array([x.term in STEPS for x in basis.layers])
        hidden_by = (
            (lasts & ~is_step, error + at.unresolved),
            (lasts & is_step, coarse.scatter_of_rows(basis, theta, at, error)),
        )
        parts = [Worths.of(share, mask, at.sd, size) for mask, size in hidden_by if mask.any()]
        return Worths.joined(parts)

    def _choose(self, own: Worths, most: int) -> tuple[NDArray, NDArray]:
        """The coefficients of most worth; and the share of each layer's worth that is left."""
        share, layers = self._share, self._share.footing.basis.layers
        every = own.gathered(share.strip.team)
        layer, greatest = share.whole.owners(every.numbers)[0], np.zeros(len(layers))
        np.maximum.at(greatest, layer, every.worth)
        best = every.subset(greatest[layer] > LAYER_WORTH).best(most, LEAST_WORTH)
        taken = np.bincount(share.whole.owners(best.numbers)[0], best.worth, len(layers))
        total = np.bincount(layer, every.worth, len(layers))
        return best.numbers, 1 - taken / np.maximum(total, 1e-300)

    def fit(
        self, theta: NDArray, fields: SdFields, at: Variances, error: NDArray, effort: float
    ) -> None:
        """To one theta, with a share of the usual effort. `at` is one lane."""
        share, basis = self._share, self._basis
        self._footing.take_fields(fields)
        most = budget(share.strip.total_rows, effort)
        numbers, left = self._choose(self._worths(theta, at, error), most)
        self.columns = Columns(share, numbers, at.sd)
        left *= left * basis.variances(theta) > NEGLIGIBLE * at.noise_sd**2
        variances = at.sd**2 * basis.by_slot(left)
        self.rest.fit(self._footing, variances, at.amplitude, at.unresolved + error)
        self.factor = coarse.inverse_factor(self.columns, self.rest.times)
        self.columns.narrow()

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
