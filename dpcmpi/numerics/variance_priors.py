"""Priors of a variance, with their Gibbs steps."""

import math
from typing import NamedTuple

import numpy as np


class InverseGamma(NamedTuple):
    """The prior of a variance."""

    shape: float
    rate: float

    def given(self, count: float, squares: float, rng: np.random.Generator) -> float:
        """A draw after seeing `count` zero-mean normals with this sum of squares."""
        return (self.rate + squares / 2) / rng.gamma(self.shape + count / 2)

    def update(
        self, variance: float, count: float, squares: float, rng: np.random.Generator
    ) -> float:
        """`given`, in the form that `HalfT` needs."""
        return self.given(count, squares, rng)

    def log_density(self, variance: float) -> float:
        """Of the log variance, less a constant."""
        return -self.shape * math.log(variance) - self.rate / variance


class HalfT(NamedTuple):
    """The prior of a variance whose square root is half Student's t.

    Unlike an inverse gamma with a small rate it has no spike near zero, which would split the
    posterior of a weakly identified field between smooth and rough.
    """

    scale: float
    freedom: float = 2.0

    def update(
        self, variance: float, count: float, squares: float, rng: np.random.Generator
    ) -> float:
        """A Gibbs step. The prior is a mixture of inverse gammas, so first draw the component."""
        mixing = rng.gamma((self.freedom + 1) / 2) / (self.freedom / variance + self.scale**-2)
        return InverseGamma(self.freedom / 2, self.freedom * mixing).given(count, squares, rng)

    def log_density(self, variance: float) -> float:
        """Of the log variance, less a constant."""
        tail = (self.freedom + 1) * math.log1p(variance / (self.freedom * self.scale**2))
        return (math.log(variance) - tail) / 2
