"""The mean of raw profiles: a local regression whose coefficients are splines of pressure.

Regressions are fitted about anchors that cover the data, and blended. No profile is interpolated.
"""

from typing import NamedTuple, Self

import numpy as np

from dpcmpi.geo.distance import east_and_north
from dpcmpi.models.cov3d.levels import Floats, Levels
from dpcmpi.models.cov3d.model import spline_basis
from dpcmpi.numerics.neighbours import blend, build_tree, spread_out

YEAR_DAYS = 365.25
MAX_KNOTS = 18
LEAST_PROFILES = 40  # a regression widens until it reaches this many
PROFILES_PER_TERM = 6
# Terms join as profiles allow: level; slopes; annual cycle; curvature; semiannual cycle.
_STAGES = np.array([1, 3, 3, 5, 5, 8, 8, 8, 10, 10])
_SEASONAL = np.array([0, 0, 0, 1, 1, 0, 0, 0, 1, 1], bool)


class Mean(NamedTuple):
    """An anchor is a lon, lat and radius. `weights` is (anchor, term, spline, quantity)."""

    anchors: Floats
    knots: Floats
    weights: Floats

    @classmethod
    def fit(cls, data: Levels, radius: float) -> Self:
        count = int(np.clip(np.sqrt(data.size) / 2, 2, MAX_KNOTS))
        knots = np.unique(np.quantile(data.pressure, np.linspace(0, 1, count)))
        grams, moments = [], []
        for rows in data.profiles():  # each has the same weight, however finely it was sampled
            splines = spline_basis(knots, data.pressure[rows])
            grams.append(splines.T @ splines / rows.size)
            moments.append(splines.T @ data.values[rows] / rows.size)
        tops, sums = data.tops(), (np.array(grams), np.array(moments))
        positions, anchors, weights = tops.km(), [], []
        for row in spread_out(positions, radius / 2):
            gaps = np.linalg.norm(positions - positions[row], axis=1)
            reach = max(radius, np.sort(gaps)[:LEAST_PROFILES][-1])
            anchors.append(np.array([tops.lon[row], tops.lat[row], reach]))
            weights.append(_regress(tops, anchors[-1], np.exp(-((gaps / reach) ** 2)), *sums))
        return cls(np.array(anchors), knots, np.array(weights))

    @property
    def seasonal(self) -> bool:
        return bool(self.weights[:, _SEASONAL].any())

    def at(self, targets: Levels) -> Floats:
        """Both quantities at each level; where the time is unknown, the annual mean."""
        tops, result = targets.tops(), np.empty((targets.size, 2))
        centres = Levels.columns(self.anchors[:, 0], self.anchors[:, 1], np.zeros(1)).km()
        shares, near = blend(build_tree(centres), tops.km(), 6)
        curves = np.zeros((tops.size, *self.weights.shape[2:]))
        for index in np.unique(near):
            rows, slots = np.nonzero(near == index)
            terms = shares[rows, slots, None] * _terms(tops.take(rows), self.anchors[index])
            curves[rows] += np.tensordot(terms, self.weights[index], 1)
        splines = spline_basis(self.knots, targets.pressure)
        for rows, curve in zip(targets.profiles(), curves, strict=True):
            result[rows] = splines[rows] @ curve
        return result


def _terms(tops: Levels, anchor: Floats) -> Floats:
    east, north = east_and_north(anchor[0], anchor[1])
    x, y = (np.clip(tops.km() @ axis / anchor[2], -2, 2) for axis in (east, north))
    turn = 2 * np.pi * tops.days / YEAR_DAYS
    cycles = np.nan_to_num([np.cos(turn), np.sin(turn), np.cos(2 * turn), np.sin(2 * turn)])
    return np.column_stack(
        [np.ones(tops.size), x, y, *cycles[:2], x * x, x * y, y * y, *cycles[2:]]
    )


def _covers_the_year(days: Floats) -> bool:
    phases = np.sort(days % YEAR_DAYS)
    return bool(np.diff(phases, append=phases[0] + YEAR_DAYS).max() < YEAR_DAYS / 4)


def _regress(tops: Levels, anchor: Floats, near: Floats, grams: Floats, moments: Floats) -> Floats:
    """Weighted least squares, with a light ridge and light smoothing from spline to spline."""
    used = max(1, near.sum() ** 2 / (near @ near) / PROFILES_PER_TERM) >= _STAGES
    if np.isnan(tops.days).any() or not _covers_the_year(tops.days[near > 0.1]):
        used &= ~_SEASONAL
    terms, count = _terms(tops, anchor)[:, used], grams.shape[1]
    products = near[:, None, None] * terms[:, :, None] * terms[:, None, :]
    normal = np.tensordot(products, grams, (0, 0)).transpose(0, 2, 1, 3)
    normal = normal.reshape(used.sum() * count, -1)
    steps = np.diff(np.eye(count), axis=0)
    normal += np.kron(np.eye(used.sum()), 1e-3 * steps.T @ steps / count)
    normal += np.diag(np.repeat(np.arange(used.sum()) > 0, count) * 0.05 / count)
    right = np.tensordot(near[:, None] * terms, moments, (0, 0)).reshape(-1, 2)
    weights = np.zeros((used.size, count, 2))
    weights[used] = np.linalg.solve(normal, right).reshape(-1, count, 2)
    return weights
