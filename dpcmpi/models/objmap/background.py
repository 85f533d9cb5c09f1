"""The first guess: one regression over all the data, and local regressions on what it leaves.

A local regression has the form of Roemmich and Gilson's: a quadratic in position and seasonal
harmonics, with tricube weights on the nearest observations. They are fitted about anchors, which
are as dense as the data, and blended.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dpcmpi.models.objmap.functions import Functions, exponents, tangents
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Floats, Indices, Points
from dpcmpi.numerics.jit import jit
from dpcmpi.numerics.neighbours import blend, build_tree, nearest, shuffled

QUADRATIC = exponents(2, 2)
OVERLAP = 10  # local regressions that an observation takes part in
RIDGE = 1.0  # in observations
BLENDED = 6
_ROWS_AT_ONCE = 50_000


class Background(NamedTuple):
    """An anchor is a position and a radius, in km. Each has a row of `local` weights."""

    functions: Functions
    weights: Floats
    anchors: Floats
    local: Floats

    @classmethod
    def fit(cls, points: Points, values: Floats, options: ObjmapOptions) -> Self:
        if options.mean in ("zero", "constant"):
            level = np.array([values.mean() if options.mean == "constant" else 0.0])
            return cls(Functions.over(points, 0), level, np.empty((0, 4)), np.empty((0, 0)))
        degree, harmonics = options.degree or 0, options.harmonics or 0
        functions = Functions.over(points, degree, harmonics, trend=not options.climatology)
        rows = shuffled(points.size)[:_ROWS_AT_ONCE]
        weights = _regress(functions.at(points.take(rows)), values[rows], np.ones(rows.size), 1e-3)
        overall = cls(functions, weights, np.empty((0, 4)), np.empty((0, 0)))
        if options.mean == "polynomial" or points.size <= options.mean_neighbours:
            return overall
        return overall._with_local(points, values - overall.at(points), options.mean_neighbours)

    def _with_local(self, points: Points, residuals: Floats, count: int) -> Self:
        km, least_radius = points.km(), points.extent() / 1000
        centres = np.unique(km[shuffled(points.size)[: OVERLAP * points.size // count]], axis=0)
        tree, (times, monomials) = build_tree(km), self.functions.pairs(QUADRATIC)
        of_time, radii, local = self.functions.of_time(points.days), [], []
        for centre, axes in zip(centres, tangents(centres), strict=True):
            gaps, rows = (each[0] for each in nearest(tree, centre[None], count))
            radii.append(max(gaps[-1], least_radius))
            x, y = axes @ km[rows].T / radii[-1]
            of_space = np.column_stack([np.ones(count), y, x, y * y, x * y, x * x])
            near = (1 - (gaps / (1.001 * radii[-1])) ** 3) ** 3
            terms = of_time[rows][:, times] * of_space[:, monomials]
            local.append(_regress(terms, residuals[rows], near, RIDGE))
        return self._replace(anchors=np.column_stack([centres, radii]), local=np.array(local))

    def at(self, points: Points) -> Floats:
        result, tree = np.empty(points.size), build_tree(self.anchors[:, :3])
        axes, pairs = tangents(self.anchors[:, :3]), np.array(self.functions.pairs(QUADRATIC))
        for start in range(0, points.size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = points.take(rows)
            result[rows] = self.functions.at(part) @ self.weights
            if self.local.size:
                km, of_time = part.km(), self.functions.of_time(part.days)
                shares, near = blend(tree, km, BLENDED)
                values = _evaluate(self.anchors, axes, self.local, pairs, km, of_time, near)
                result[rows] += np.sum(shares * values, axis=1)
        return result


def _regress(terms: Floats, values: Floats, weights: Floats, ridge: float) -> Floats:
    """Weighted least squares, with a ridge on all but the constant."""
    weighted = terms.T * weights
    penalty = np.diag(ridge * (np.arange(terms.shape[1]) > 0))
    return np.linalg.solve(weighted @ terms + penalty, weighted @ values).astype(float)


@jit
def _evaluate(
    anchors: Floats,
    axes: Floats,
    local: Floats,
    pairs: Indices,
    km: Floats,
    of_time: Floats,
    near: Indices,
) -> Floats:
    """Each near regression's value. Beyond its radius, that at the radius."""
    values = np.zeros(near.shape)
    for row in range(len(km)):
        for slot in range(near.shape[1]):
            anchor, x, y = near[row, slot], 0.0, 0.0
            for k in range(3):
                x += axes[anchor, 0, k] * km[row, k]
                y += axes[anchor, 1, k] * km[row, k]
            reach = max(anchors[anchor, 3], math.sqrt(x * x + y * y))
            x, y = x / reach, y / reach
            of_space = (1.0, y, x, y * y, x * y, x * x)
            for term in range(pairs.shape[1]):
                product = of_time[row, pairs[0, term]] * of_space[pairs[1, term]]
                values[row, slot] += local[anchor, term] * product
    return values
