"""Successive correction, as in the World Ocean Atlas.

Each pass adds the mean of the misfits within a radius R, weighted by exp(-4 r^2 / R^2). Months are
analysed apart, and observations are first averaged in boxes, as the atlas's are. The scheme has no
error of its own, so its error map is the cross-validated error at a like density of data.
"""

from collections import Counter
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array

from dpcmpi.models.objmap.points import Estimate, Floats, Indices, Points
from dpcmpi.numerics.neighbours import build_tree

ATLAS_RADII = (892.0, 669.0, 446.0)
BOXES_PER_RADIUS = 8
FOLDS, MAX_VALIDATED, ERROR_CLASSES = 5, 20_000, 8
_TARGETS_AT_ONCE = 2000


def default_radii(points: Points) -> list[float]:
    """The atlas's, shrunk in proportion for data that span less than 6,000 km."""
    return [round(radius * min(1.0, points.extent() / 6000), 2) for radius in ATLAS_RADII]


class Barnes(NamedTuple):
    """`boxes` are in km, with the month as a distant fourth axis. Each pass has its `misfits`."""

    radii: Floats
    folded: bool
    boxes: Floats
    misfits: Floats
    errors: Floats
    """Two rows: the sum of the first pass's weights, and the mean squared error at that sum."""
    noise: float = 0.0
    prior: float = 1.0

    @classmethod
    def fit(cls, points: Points, values: Floats, radii: Floats, folded: bool, noise: float) -> Self:
        blank = cls(radii, folded, np.empty(0), np.empty(0), np.empty(0), noise)
        places, folds, checks = blank._places(points), points.folds(FOLDS), []
        for fold in np.unique(folds):
            rows = np.flatnonzero(folds == fold)
            rows = rows[:: -(-rows.size * FOLDS // MAX_VALIDATED)]
            rest = blank._corrected(places[folds != fold], values[folds != fold])
            mean, support = rest._analyse(places[rows])
            checks.append(np.column_stack([support, (mean - values[rows]) ** 2]))
        prior = max(float(np.mean(values**2)), 1e-300)
        errors = _error_curve(np.concatenate(checks), prior)
        return blank._corrected(places, values)._replace(errors=errors, prior=prior)

    def __call__(self, targets: Points, remedies: Counter[str]) -> Estimate:
        mean, support = self._analyse(self._places(targets))
        return Estimate.validated(mean, np.interp(support, *self.errors), self.noise, self.prior)

    def _places(self, points: Points) -> Floats:
        return np.column_stack([points.km(), 2 * self.radii.max() * points.months(self.folded)])

    def _corrected(self, places: Floats, values: Floats) -> Self:
        box = _box_of(places, self.radii.min() / BOXES_PER_RADIUS)
        *axes, misfit = (np.bincount(box, each) / np.bincount(box) for each in (*places.T, values))
        boxes, misfits = np.column_stack(axes), [misfit]
        for radius in self.radii[:-1]:
            misfits.append(misfits[-1] - _smooth(boxes, misfits[-1], boxes, radius)[0])
        return self._replace(boxes=boxes, misfits=np.array(misfits))

    def _analyse(self, places: Floats) -> tuple[Floats, Floats]:
        passes = zip(self.misfits, self.radii, strict=True)
        found = np.array([_smooth(self.boxes, misfit, places, radius) for misfit, radius in passes])
        return found[:, 0].sum(axis=0), found[0, 1]


def _box_of(places: Floats, side: float) -> Indices:
    cells = np.floor(places / side)
    order = np.lexsort(cells.T)
    box = np.empty(len(places), np.intp)
    box[order] = np.cumsum(np.diff(cells[order], axis=0, prepend=cells[order[:1]]).any(axis=1))
    return box


def _smooth(boxes: Floats, values: Floats, targets: Floats, radius: float) -> Floats:
    """The weighted mean at each target, zero with nothing in reach, and the sum of the weights."""
    tree, columns, sums = build_tree(boxes), np.column_stack([values, np.ones(len(boxes))]), []
    for part in np.array_split(targets, -(-len(targets) // _TARGETS_AT_ONCE)):
        pairs = build_tree(part).sparse_distance_matrix(tree, radius, output_type="ndarray")
        weights = np.exp(-4 * (pairs["v"] / radius) ** 2)
        sums.append(coo_array((weights, (pairs["i"], pairs["j"])), (len(part), tree.n)) @ columns)
    total, weight = np.concatenate(sums).T
    return np.array([total / np.maximum(weight, 1e-300), weight])


def _error_curve(checks: Floats, prior: float) -> Floats:
    """Means in classes of equal size. With no data in reach the error is the first guess's."""
    checks = checks[checks[:, 0] > 0]
    count = int(np.clip(len(checks) // 100, len(checks) > 0, ERROR_CLASSES))
    classes = np.array_split(checks[np.argsort(checks[:, 0])], count) if count else []
    return np.array([(0.0, prior), *(each.mean(axis=0) for each in classes)]).T
