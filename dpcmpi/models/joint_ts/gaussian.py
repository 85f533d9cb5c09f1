"""Given its three variances the model is Gaussian, and needs only the data's Gram matrices.

Variances always come in the order temperature, salinity, latent.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular

from dpcmpi.errors import InputError
from dpcmpi.models.joint_ts.design import SALINITY, TEMPERATURE, Design, Sites

_VALUES_AT_ONCE = 2_000_000
_MAX_ITERATIONS = 40


class Gram(NamedTuple):
    """A'A, A'z, z'z and the number of rows, for one variable's design A and values z."""

    cross: NDArray
    response: NDArray
    total: float
    rows: int

    @classmethod
    def of(cls, matrix: NDArray, values: NDArray) -> "Gram":
        return cls(matrix.T @ matrix, matrix.T @ values, float(values @ values), values.size)

    def plus(self, other: "Gram", sign: int = 1) -> "Gram":
        """With the other's rows added, or taken away if `sign` is -1."""
        return Gram._make(mine + sign * its for mine, its in zip(self, other, strict=True))  # type: ignore[operator]

    def squared_error(self, unknowns: NDArray) -> float:
        return max(float(self.total + unknowns @ (self.cross @ unknowns - 2 * self.response)), 0.0)


def pooled(grams: Iterable[Gram]) -> Gram:
    return functools.reduce(Gram.plus, grams)


def gram(design: Design, variable: int, sites: Sites) -> Gram:
    """One variable's sums, in bounded memory."""
    step = _VALUES_AT_ONCE // design.size
    parts = (sites.take(slice(at, at + step)) for at in range(0, sites.size, step))
    return pooled(Gram.of(design.matrix(variable, part), part.value(variable)) for part in parts)


class Priors(NamedTuple):
    """The latent values' precision at unit variance; IG(shape, scale); the coefficients' sd."""

    latent_precision: NDArray
    shape: float
    scale: float
    coefficient_sd: float = 1000.0


class Conditional(NamedTuple):
    """The unknowns' distribution, from the Cholesky factor L of its precision."""

    factor: NDArray
    whitened: NDArray
    """L' times the mean."""

    def at(self, normals: NDArray | float = 0.0) -> NDArray:
        """The mean, or a draw if given standard normals."""
        shifted = self.whitened + normals
        return solve_triangular(self.factor, shifted, lower=True, trans="T", check_finite=False)

    @property
    def log_integral(self) -> float:
        """The log of the integral of exp(-u'Qu / 2 + b'u), up to a constant."""
        return float(self.whitened @ self.whitened / 2 - np.log(np.diag(self.factor)).sum())

    def covariance(self) -> NDArray:
        lower = np.tril(lapack.dpotri(self.factor, lower=1)[0])
        return lower + np.tril(lower, -1).T


@dataclass(frozen=True)
class Problem:
    """A design, its priors and the data."""

    design: Design
    priors: Priors
    grams: tuple[Gram, Gram]

    @classmethod
    def of(cls, design: Design, priors: Priors, sites: Sites) -> "Problem":
        return cls(
            design, priors, (gram(design, TEMPERATURE, sites), gram(design, SALINITY, sites))
        )

    @property
    def counts(self) -> NDArray:
        """How many terms each variance governs."""
        return np.array([self.grams[0].rows, self.grams[1].rows, self.design.lattice.size])

    def squares(self, unknowns: NDArray) -> NDArray:
        """The sum of squares that each variance governs."""
        latent = unknowns[self.design.latent]
        errors = [g.squared_error(unknowns[self.design.block(v)]) for v, g in enumerate(self.grams)]
        return np.array([*errors, latent @ self.priors.latent_precision @ latent])

    def conditional(self, variances: NDArray) -> Conditional:
        """All coefficients and latent values together, given the variances."""
        design = self.design
        precision, linear = np.zeros((design.size, design.size)), np.zeros(design.size)
        np.fill_diagonal(precision, self.priors.coefficient_sd**-2)
        precision[design.latent, design.latent] = self.priors.latent_precision / variances[2]
        for variable, sums in enumerate(self.grams):
            block = design.block(variable)
            precision[block, block] += sums.cross / variances[variable]
            linear[block] += sums.response / variances[variable]
        factor, failed = lapack.dpotrf(precision.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise InputError(
                "the regressors and kernels cannot be told apart on these data; use fewer "
                "--knots, faster --decay rates or --interaction none"
            )
        return Conditional(factor, solve_triangular(factor, linear, lower=True, check_finite=False))

    def likely_variances(self, start: NDArray | None = None, tolerance: float = 0.02) -> NDArray:
        """The mode of the log variances' marginal posterior, by MacKay's fixed point.

        Each variance is its sum of squares over the degrees of freedom that the fit leaves it.
        """
        variances = np.ones(3) if start is None else start
        blocks = self.design.block(TEMPERATURE), self.design.block(SALINITY), self.design.latent
        forms = self.grams[0].cross, self.grams[1].cross, self.priors.latent_precision
        for _ in range(_MAX_ITERATIONS):
            given = self.conditional(variances)
            spread = given.covariance()
            taken = [
                np.einsum("ij,ij", f, spread[b, b]) for f, b in zip(forms, blocks, strict=True)
            ]
            freedom = np.maximum(self.counts - taken / variances, 0) + 2 * self.priors.shape
            before, variances = (
                variances,
                (self.squares(given.at()) + 2 * self.priors.scale) / freedom,
            )
            if np.abs(np.log(variances / before)).max() < tolerance:
                break
        return variances
