"""Predictions from the draws of a run (the paper's section 4.1)."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from dpcmpi.errors import InputError
from dpcmpi.models.joint_ts.design import SALINITY, TEMPERATURE, Design, Sites
from dpcmpi.models.joint_ts.options import VARIABLES, JointOptions
from dpcmpi.results.arrays import Arrays, load_arrays
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Prediction

_SITES_AT_ONCE = 250


class Posterior(NamedTuple):
    """Draws of the unknowns and of the three standard deviations, one a row."""

    design: Design
    unknowns: NDArray
    sigmas: NDArray

    def arrays(self) -> Arrays:
        return self.design.arrays() | {"unknowns": self.unknowns, "sigmas": self.sigmas}

    @classmethod
    def load(cls, folder: RunFolder) -> Self:
        arrays = load_arrays(folder / "model.h5")
        return cls(Design.from_arrays(arrays), arrays["unknowns"], arrays["sigmas"])

    @property
    def quadratic(self) -> tuple[NDArray, NDArray]:
        """Salinity's coefficients of temperature and of its square."""
        return self.unknowns[:, -2], self.unknowns[:, -1]

    def means(self, variable: int, sites: Sites) -> NDArray:
        """The variable's mean at each site (rows) in each draw (columns)."""
        return self.design.matrix(variable, sites) @ self.unknowns[:, self.design.block(variable)].T

    def at(self, sites: Sites, variable: int, latent: bool = False) -> Prediction:
        """A new observation, or its expectation. Salinity uses the temperatures that are known."""
        result = np.empty((4, sites.size))
        blind = ~np.isfinite(sites.temperature) & (variable == SALINITY)
        for rows, method in ((~blind, self._linear), (blind, self._salinity_alone)):
            index = np.flatnonzero(rows)
            for at in range(0, index.size, _SITES_AT_ONCE):
                part = index[at : at + _SITES_AT_ONCE]
                result[:, part] = method(sites.take(part), variable, latent)
        return Prediction(*result)

    def _linear(self, sites: Sites, variable: int, latent: bool) -> Prediction:
        means = self.means(variable, sites)
        noise = 0.0 if latent else np.mean(self.sigmas[:, variable] ** 2)
        return Prediction.normal(means.mean(axis=1), np.sqrt(means.var(axis=1) + noise))

    def _salinity_alone(self, sites: Sites, variable: int, latent: bool) -> Prediction:
        """Integrates out T = m + e, with e ~ N(0, s^2), from S = base + b T + c T^2 + noise.

        That is S = (base + b m + c m^2) + (b + 2 c m) e + c e^2 + noise, whose moments are exact.
        It is skewed, so its interval comes from a lattice of values of e and of the noise.
        """
        (linear, square), (spread, noise, _) = self.quadratic, self.sigmas.T
        field = self.means(TEMPERATURE, sites)
        base = self.means(variable, sites._replace(temperature=np.zeros(sites.size)))
        centre = base + (linear + square * field) * field
        slope, bend = (linear + 2 * square * field) * spread, square * spread**2
        mean, variance = (centre + bend).mean(axis=1), (centre + bend).var(axis=1)
        if latent:
            return Prediction.normal(mean, np.sqrt(variance))
        variance += np.mean(slope**2 + 2 * bend**2 + noise**2, axis=1)
        draw, first, second = _normal_lattice(len(spread))
        values = centre[:, draw] + slope[:, draw] * first + bend[draw] * first**2
        lower, upper = np.quantile(values + noise[draw] * second, [0.025, 0.975], axis=1)
        return Prediction(mean, np.sqrt(variance), lower, upper)


def _normal_lattice(draws: int) -> tuple[NDArray, NDArray, NDArray]:
    """Draw numbers, each with a point of a Fibonacci lattice mapped to two standard normals."""
    points, stride = 10_946, 6765
    index = np.arange(points)
    first, second = (ndtri((index * step % points + 0.5) / points) for step in (1, stride))
    return index * 1009 % points * draws // points, first, second


def predict(
    folder: RunFolder, options: JointOptions, points: pd.DataFrame, variable: str, latent: bool
) -> Prediction:
    """Predict at any date, past or future, inside the run's region."""
    if "time" not in points:
        raise InputError("the points have no dates; name their column with --column time=NAME")
    posterior, sites = Posterior.load(folder), Sites.of(points)
    known = posterior.design.lattice.region.contains(sites.lon, sites.lat)
    known &= points["time"].notna().to_numpy()
    result = np.full((4, sites.size), np.nan)
    result[:, known] = posterior.at(sites.take(known), VARIABLES.index(variable), latent)
    return Prediction(*result)
