"""The posterior of the layered model, as the moves and the pilot see it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.coarse import TwoLevel, budget
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.solver import Solver
from dpcmpi.models.dpc.layered.algebra.strips import Strip, in_every_lane
from dpcmpi.models.dpc.layered.algebra.vecchia import Vecchia
from dpcmpi.models.dpc.layered.definition import Priors, VariancePrior
from dpcmpi.models.dpc.layered.geometry.design import Training
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.parallel.communicator import Communicator

SMALLEST_ERROR = 0.003
"""Of any row, on the study's scale, lest repeated values seem exact."""


@dataclass
class Posterior:
    """One rank's data, and the means to solve with their covariance."""

    strip: Strip
    value: NDArray[np.float64]
    """(row, lane)"""
    error: NDArray[np.float64]
    covariance: Covariance
    solver: Solver
    priors: Priors
    prior: VariancePrior
    outliers: bool

    @classmethod
    def of(
        cls,
        training: Training,
        records: Records,
        team: Communicator,
        outliers: bool,
        priors: Priors,
    ) -> Self:
        """From all the records, in strip order. Collective."""
        basis, strip = training.basis, Strip(team, records.key.size)
        own = records.subset(strip.numbers)
        error = np.fmax(own.error_variance.astype(np.float64), SMALLEST_ERROR**2)
        covariance = Covariance(training, strip, error)
        solver = Solver(
            covariance, TwoLevel(covariance, Vecchia(basis, strip, records.coordinates))
        )
        prior = VariancePrior(basis.layers, basis.amplitude_knots.size, priors)
        return cls(
            strip, in_every_lane(own.value), error, covariance, solver, priors, prior, outliers
        )

    def amplitude(self, theta: NDArray) -> NDArray[np.float64]:
        """At the strip's rows, for one theta."""
        return self.covariance.own_amplitude(self.covariance.variances(in_every_lane(theta)))[:, 0]

    def misfit(self, theta: NDArray, size: NDArray | float = 1.0) -> float:
        """The geometric mean, over the rows, of the sd of noise and local layers, over `size`."""
        basis, strip = self.covariance.basis, self.strip
        local = np.array([layer.local for layer in basis.layers]) @ basis.variances(theta)
        local += math.exp(2 * theta[len(basis.layers)])
        variance = (self.error + local * self.amplitude(theta) ** 2) / size**2
        return math.exp(strip.sums(np.log(variance)[None])[0] / (2 * strip.total_rows))

    @property
    def inflation(self) -> NDArray[np.float64]:
        return self.covariance.error - self.error

    def inflate(self, inflation: NDArray) -> None:
        """Add this to the stated error variances of the strip's rows, in place of the last."""
        self.covariance.error = self.error + inflation

    def precondition(self, theta: NDArray, effort: float = 1.0) -> None:
        """Make the solver quick near one theta; with less effort, for a few solves. Collective."""
        self.solver.preconditioner.fit(theta, int(effort * budget(self.strip.total_rows)))
