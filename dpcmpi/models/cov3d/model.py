"""The seven families, as choices of which parameters are free."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from dpcmpi.geo.distance import east_and_north
from dpcmpi.models.cov3d import kernel as columns
from dpcmpi.models.cov3d.empirical import Smoother
from dpcmpi.models.cov3d.kernel import Kernel, bessel_table
from dpcmpi.models.cov3d.levels import Floats, Indices, Levels

# A vector of parameters starts with these four, and goes on with a row for each quantity.
RANGE, VERTICAL_RANGE, CORRELATION, OWN, COMMON = range(5)
NORTH, EAST, AMPLITUDE, NOISE, SPLINE = range(5)
UNIT_KM, UNIT_DBAR = 100.0, 200.0
LEAST_NOISE = 1e-8  # equal values at one point would otherwise drive a nugget to zero


def spline_basis(knots: Floats, pressure: Floats) -> Floats:
    """Cubic B-splines, two more than the knots, constant beyond the end ones."""
    padded = np.pad(knots, 3, mode="edge")
    return BSpline.design_matrix(np.clip(pressure, knots[0], knots[-1]), padded, 3).toarray()


@dataclass(frozen=True)
class Model:
    """A family with values for its parameters, for quantities scaled to unit variance.

    The parameters are unbounded. Amplitudes are held as multiples of range^smoothness, the
    combination that close levels determine, which straightens the likelihood's main ridge.
    """

    family: str
    knots: Floats
    parameters: Floats
    smoothness: float = 1.0
    nugget: bool = False
    plain_term: bool = False

    @classmethod
    def start(
        cls, family: str, knots: Floats, smoothness: float, nugget: bool, plain_term: bool
    ) -> Self:
        """With unit variances, ranges of 100 km and 200 dbar, and no correlation."""
        parameters = np.zeros(COMMON + 2 * (SPLINE + len(knots) + 2))
        model = cls(family, knots, parameters, smoothness, nugget, plain_term)
        if model.operator:
            model.rows[:, [NORTH, EAST, AMPLITUDE]] = 0.1, 0.1, 0.1 * plain_term
            model.rows[:, SPLINE:] = 1
        else:
            model.rows[:, AMPLITUDE] = 1
        if nugget:
            parameters[OWN], model.rows[:, NOISE] = 0.5, 0.03
        return model

    @property
    def bivariate(self) -> bool:
        return self.family[0] == "B"

    @property
    def empirical(self) -> bool:
        return self.family[1] == "2"

    @property
    def operator(self) -> bool:
        return self.family[1] in "34"

    @property
    def rows(self) -> Floats:
        """A view of each quantity's own parameters."""
        return self.parameters[COMMON:].reshape(2, -1)

    @property
    def free(self) -> NDArray[np.bool_]:
        """Which parameters the family estimates."""
        row = np.full(self.rows.shape[1], self.operator)
        row[AMPLITUDE] = self.plain_term if self.operator else not self.empirical
        row[NOISE] = self.nugget
        return np.concatenate([[True, True, self.family in ("B1", "B4"), self.nugget], row, row])

    def moved(self, free_values: Floats) -> Self:
        """With other values for the free parameters."""
        parameters = self.parameters.copy()
        parameters[self.free] = free_values
        return replace(self, parameters=parameters)

    def with_range(self, km: float) -> Self:
        """With another horizontal range."""
        return replace(self, parameters=np.append(np.log(km / UNIT_KM), self.parameters[1:]))

    def refined(self) -> Self:
        """The same covariance, with a knot added between each two."""
        knots = np.union1d(self.knots, (self.knots[1:] + self.knots[:-1]) / 2)
        probes = np.interp(np.linspace(0, len(knots) - 1, 4 * len(knots)), range(len(knots)), knots)
        curves = spline_basis(self.knots, probes) @ self.rows[:, SPLINE:].T
        weights = np.linalg.lstsq(spline_basis(knots, probes), curves)[0]
        rows = np.column_stack([self.rows[:, :SPLINE], weights.T])
        return replace(self, knots=knots, parameters=np.append(self.parameters[:COMMON], rows))

    @property
    def ranges(self) -> Floats:
        """In km and dbar."""
        return np.exp(self.parameters[:CORRELATION]) * (UNIT_KM, UNIT_DBAR)

    @property
    def kernel(self) -> Kernel:
        table = bessel_table(self.smoothness, self.smoothness + self.operator)
        fixed = self.family in ("B2", "B3")
        correlation = 1.0 if fixed else float(np.tanh(self.parameters[CORRELATION]))
        return Kernel(table, correlation, float(1 / (1 + self.parameters[OWN] ** 2)))

    @property
    def _power(self) -> float:
        return 0.0 if self.empirical else self.smoothness

    @property
    def coefficients(self) -> Floats:
        """Each quantity's a, b, amplitude, noise variance and spline weights."""
        values = self.rows * np.exp(self._power * self.parameters[VERTICAL_RANGE])
        values[:, NOISE] = self.rows[:, NOISE] ** 2 + self.nugget * LEAST_NOISE
        return values

    def chain(self, gradients: Floats) -> Floats:
        """From rows of derivatives as `Design.gradient` gives them, those by free parameters."""
        kernel, coefficients = self.kernel, self.coefficients
        rows = np.full(self.rows.shape, np.exp(self._power * self.parameters[VERTICAL_RANGE]))
        rows[:, NOISE], coefficients[:, NOISE] = 2 * self.rows[:, NOISE], 0
        common = 1, 1, 1 - kernel.correlation**2, -2 * self.parameters[OWN] * kernel.shared**2
        result = gradients * np.append(common, rows)
        result[:, VERTICAL_RANGE] += self._power * gradients[:, COMMON:] @ coefficients.ravel()
        return result[:, self.free]


class Setting(NamedTuple):
    """A model's parameters in the form that makes features quickly."""

    kernel: Kernel
    stretch: Floats
    multipliers: Floats


class Design:
    """The linear map from a model's coefficients to the features of some levels' sites."""

    def __init__(self, model: Model, levels: Levels, smoother: Smoother | None = None) -> None:
        self.fixed = np.zeros((2 * levels.size, columns.FEATURES))
        place = np.column_stack([levels.km(), levels.pressure])
        self.fixed[:, : columns.DIRECTION] = np.repeat(place, 2, axis=0)
        self.fixed[1::2, columns.VARIABLE] = 1
        self.fixed[:, columns.PROFILE] = np.repeat(levels.profile, 2)
        east, north = east_and_north(levels.lon, levels.lat)
        east *= np.cos(np.radians(levels.lat))[:, None]
        splines = spline_basis(model.knots, levels.pressure)
        constants = np.broadcast_to([1.0, 0.0, 1.0], (levels.size, 3))
        self.terms = np.repeat(np.column_stack([north, east, constants, splines]), 2, axis=0)
        if model.empirical:
            assert smoother is not None
            self.terms[:, 6:8] = smoother.loadings(levels, model.bivariate)
        count, horizontal = splines.shape[1], [columns.DIRECTION + k for k in range(3)]
        self.source = np.array(
            [*[NORTH] * 3, *[EAST] * 3, AMPLITUDE, AMPLITUDE, NOISE, *range(SPLINE, SPLINE + count)]
        )
        own = [columns.LOADING, columns.LOADING + 1, columns.NOISE]
        self.target = np.array([*horizontal * 2, *own, *[columns.DIRECTION + 3] * count])
        self._to_features = np.eye(columns.FEATURES)[self.target]
        self._to_coefficients = np.eye(SPLINE + count)[self.source]

    def setting(self, model: Model) -> Setting:
        stretch = np.ones(columns.FEATURES)
        stretch[: columns.DIRECTION] = 1 / model.ranges[[0, 0, 0, 1]]
        return Setting(model.kernel, stretch, model.coefficients[:, self.source])

    def features(self, setting: Setting, sites: Indices) -> Floats:
        """The table that the kernel takes."""
        varying = (self.terms[sites] * setting.multipliers[sites % 2]) @ self._to_features
        return self.fixed[sites] * setting.stretch + varying

    def gradient(
        self, setting: Setting, sites: Indices, features: Floats, weights: Floats
    ) -> Floats:
        """Of sum(weights * covariance) / 2, from the weights' lower triangle in Fortran order."""
        by_feature = np.zeros_like(features)
        common = columns.contract(setting.kernel, features, weights.T, by_feature)
        by_term = np.eye(2)[:, sites % 2] @ (by_feature[:, self.target] * self.terms[sites])
        return np.append(common, by_term @ self._to_coefficients)
