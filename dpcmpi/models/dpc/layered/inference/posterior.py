"""The posterior of the layered model, as the moves and the pilot see it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.residuals import SmoothPart
from dpcmpi.models.dpc.layered.algebra.schwarz import Schwarz
from dpcmpi.models.dpc.layered.algebra.solver import Solver
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, in_every_lane
from dpcmpi.models.dpc.layered.algebra.variances import Variances
from dpcmpi.models.dpc.layered.definition import Priors, VariancePrior
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.rows import Footing
from dpcmpi.models.dpc.layered.geometry.sd_fields import SdFields
from dpcmpi.models.dpc.layered.inference.propagation import Bounds, Likelihood, Readings
from dpcmpi.models.dpc.study.records import Records

SMALLEST_ERROR = 0.003
"""Of any row, on the study's scale, lest repeated values seem exact."""
DRAW_TOLERANCE = 1e-3
"""A row, of the residual's squared size: a draw is exact for data that are moved by a thirtieth of
the sd with which their neighbours predict them."""
ENERGY_TOLERANCE = 0.1
"""In all: about twice the error that the solves leave in a log acceptance ratio."""


class Preconditioned(NamedTuple):
    """What a preconditioner was built for."""

    theta: NDArray[np.float64]
    fields: SdFields
    inflation: NDArray[np.float64]
    effort: float


_NEVER = Preconditioned(np.zeros(0), SdFields.flat(), np.zeros(0), 0.0)


def as_lanes(values: NDArray) -> NDArray[np.float64]:
    """A view with the same values in every lane."""
    return np.broadcast_to(values[:, None], (values.size, LANES))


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
    likelihood: Likelihood
    observed: NDArray[np.float64]
    """`value` is this, but for the shifts of the rows that are not normal."""
    preconditioned: Preconditioned = _NEVER

    @classmethod
    def of(
        cls,
        basis: Basis,
        region: Region,
        own: Records,
        strip: Strip,
        outliers: bool,
        priors: Priors,
        likelihood: Likelihood | None = None,
    ) -> Self:
        """From a strip's records, which by default are normal or bounds. Collective."""
        error = np.fmax(own.error_variance.astype(np.float64), SMALLEST_ERROR**2)
        covariance = Covariance(Footing(basis, own.coordinates), strip, error)
        solver = Solver(covariance, Schwarz(covariance.share, region))
        observed = own.value.astype(np.float64)
        return cls(
            strip=strip,
            value=as_lanes(observed),
            error=error,
            covariance=covariance,
            solver=solver,
            priors=priors,
            prior=basis.prior(priors),
            outliers=outliers,
            likelihood=likelihood or Bounds(own.bound),
            observed=observed,
        )

    @property
    def tolerance(self) -> float:
        """Of a solve for the data."""
        return min(ENERGY_TOLERANCE, DRAW_TOLERANCE * self.strip.total_rows / 100)

    @property
    def fields(self) -> SdFields:
        return self.covariance.basis.fields

    def take_fields(self, fields: SdFields) -> None:
        self.covariance.take_fields(fields)

    def at(self, theta: NDArray) -> Variances:
        """What one theta means, in every lane."""
        return self.covariance.variances(in_every_lane(theta))

    def amplitude(self, theta: NDArray) -> NDArray[np.float32]:
        """At the strip's rows, for one theta."""
        return self.at(theta).amplitude[:, 0]

    def misfit(self, theta: NDArray, size: NDArray | float = 1.0) -> float:
        """The geometric mean, over the rows, of the sd of noise and local layers, over `size`."""
        basis, strip = self.covariance.basis, self.strip
        local = np.array([layer.local for layer in basis.layers]) @ basis.variances(theta)
        at = self.at(theta).lane(0)
        variance = (self.error + at.unresolved + local * at.amplitude**2) / size**2
        return math.exp(strip.sums(np.log(variance)[None])[0] / (2 * strip.total_rows))

    @property
    def inflation(self) -> NDArray[np.float64]:
        return self.covariance.error - self.error

    def inflate(self, inflation: NDArray) -> None:
        """Add this to the stated error variances of the strip's rows, in place of the last."""
        self.covariance.error = self.error + inflation

    @property
    def shift(self) -> NDArray[np.float64]:
        return self.value[:, 0] - self.observed

    def shift_by(self, shift: NDArray) -> None:
        """Add this to the values of the strip's rows, in place of the last."""
        self.value = as_lanes(self.observed + shift)

    @property
    def readings(self) -> Readings:
        return Readings(self.shift, self.inflation)

    def take_readings(self, readings: Readings, parameters: NDArray) -> None:
        """With the likelihood's parameters that they are for."""
        self.shift_by(readings.shift)
        self.inflate(readings.inflation)
        self.likelihood = self.likelihood.at(parameters)

    def precondition(self, theta: NDArray, effort: float = 1.0) -> None:
        """Make the solver quick near one theta; with less effort, for a few solves. Collective.

        It also sets `cavity`: about the variance of each row given the others, less its inflation.
        """
        inverse = self.solver.preconditioner
        inverse.fit(self.covariance, theta, effort)
        self.cavity = inverse.local_variance() - self.inflation
        self.preconditioned = Preconditioned(theta, self.fields, self.inflation, effort)
        self.__dict__.pop("smooth_part", None)

    def precondition_for(self, wanted: Preconditioned) -> None:
        """Unless that is done already. It leaves the fields and the inflation to be set again."""
        if wanted is not self.preconditioned:
            self.inflate(wanted.inflation)
            self.take_fields(wanted.fields)
            self.precondition(wanted.theta, wanted.effort)
            self.preconditioned = wanted

    @cached_property
    def smooth_part(self) -> SmoothPart:
        """Of residuals, where the preconditioner was built. Collective."""
        return SmoothPart(self.covariance, self.preconditioned.theta, self.preconditioned.effort)

    def free_tables(self) -> None:
        """Those that only the pilot needs. They are made again if they are asked for."""
        self.covariance.amplitudes.free_table()
        self.solver.preconditioner.free_tables()

    def reweighing(self, inflation: NDArray) -> float:
        """The root mean square change of the rows' log variances, from the preconditioner's."""
        cavity = np.maximum(self.cavity, self.error)
        change = np.log((cavity + inflation) / (cavity + self.preconditioned.inflation))
        return math.sqrt(self.strip.sums(change[None] ** 2)[0] / self.strip.total_rows)
