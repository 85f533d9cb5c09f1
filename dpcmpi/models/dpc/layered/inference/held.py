"""Which parameters the chains hold at their mode, and the uncertainty that is reported for them.

The gammas are held, and so is each sd that the data pin. Moving them would not change the maps.
Nor would moving the others once the rows are many, so then all are held.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.definition import VariancePrior
from dpcmpi.models.dpc.layered.inference.pilot import Pilot

PINNED = 0.05
"""The posterior sd of a log sd under which the data pin it."""
TIED = 0.5
"""A pinned sd still moves if it is so correlated with a loose one, which it would pin too."""
MOST_ROWS = 50_000
"""With more, a loose sd belongs to a layer that adds little, or whose coefficients are pinned."""


class Partition(NamedTuple):
    """The log sds, as indices of theta."""

    free: NDArray[np.intp]
    held: NDArray[np.intp]
    root: NDArray[np.floating]
    """Of the covariance of the held ones, in the normal approximation to their posterior."""

    @classmethod
    def of(cls, pilot: Pilot, prior: VariancePrior, rows: int) -> Self:
        sds = slice(prior.sds)
        covariance = np.linalg.inv((pilot.information + prior.curvature(pilot.theta))[sds, sds])
        spread = np.sqrt(covariance.diagonal())
        correlation = np.abs(covariance / np.outer(spread, spread))
        moves = (correlation[:, spread > PINNED] > TIED).any(axis=1)
        moves[spread.argmax()] = True
        moves &= rows <= MOST_ROWS
        held = np.flatnonzero(~moves)
        # The mode comes from a few probes, and from a search that was stopped near it.
        doubt = covariance[np.ix_(held, held)] * (1 + 1 / (LANES - 1))
        doubt += np.diag(pilot.last_step[held] ** 2)
        return cls(np.flatnonzero(moves), held, np.linalg.cholesky(doubt))

    def to_report(self, theta: NDArray, rng: np.random.Generator) -> NDArray[np.float64]:
        """A chain's theta, with the held sds drawn from their normal approximation."""
        reported = theta.copy()
        reported[self.held] += (self.root * rng.standard_normal(self.held.size)).sum(axis=1)
        return reported
