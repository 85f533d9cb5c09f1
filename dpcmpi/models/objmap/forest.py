"""A random forest on position, season, time and denser quantities (Giglio and others, 2018).

scikit-learn grows the trees. They are kept as plain arrays, so a run opens without it.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from dpcmpi.errors import InputError
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import YEAR_DAYS, Floats, Points
from dpcmpi.numerics.jit import jit

TREES, LEAF_SIZE, ROWS_PER_TREE = 60, 3, 50_000


def features_of(points: Points, predictors: Floats, options: ObjmapOptions) -> NDArray[np.float32]:
    """In single precision, in which scikit-learn compares them."""
    turn = 2 * np.pi * points.days / YEAR_DAYS
    times = [np.cos(turn), np.sin(turn), points.days][: 2 if options.climatology else 3]
    columns = [points.km(), predictors, *([] if options.static else times)]
    return np.column_stack(columns).astype(np.float32)


class Forest(NamedTuple):
    """The nodes of all trees. `links` has each one's feature and two children, -1 at a leaf."""

    roots: NDArray[np.int32]
    links: NDArray[np.int32]
    numbers: Floats
    """A branch's threshold, or a leaf's value."""
    calibration: Floats
    """The squared error, as a straight line in the variance among the trees."""

    @classmethod
    def fit(cls, features: NDArray[np.float32], values: Floats, held: NDArray[np.bool_]) -> Self:
        """Calibrate the error on the `held` rows, with a forest of the others. Then use all."""
        mean, spread = _walk(*_grow(features[~held], values[~held]), features[held])
        squares = (mean - values[held]) ** 2
        calibration = np.array([squares.mean(), 0.0])
        for _ in range(4):  # the scatter of a squared error is in proportion to its mean
            weights = 1 / (calibration[0] + calibration[1] * spread + 0.1 * squares.mean() + 1e-100)
            calibration = nnls(np.column_stack([weights, weights * spread]), weights * squares)[0]
        return cls(*_grow(features, values), calibration)

    def __call__(self, features: NDArray[np.float32]) -> tuple[Floats, Floats]:
        """The estimate and its expected squared error."""
        mean, spread = _walk(self.roots, self.links, self.numbers, features)
        return mean, self.calibration[0] + self.calibration[1] * spread


def _grow(features: NDArray[np.float32], values: Floats) -> tuple[NDArray, NDArray, Floats]:
    try:
        from sklearn.ensemble import RandomForestRegressor
    except ImportError:
        raise InputError("--method forest needs scikit-learn: pip install scikit-learn") from None
    forest = RandomForestRegressor(
        TREES,
        min_samples_leaf=LEAF_SIZE,
        max_features=0.7,
        max_samples=min(ROWS_PER_TREE, values.size),
        random_state=0,
    )
    trees = [each.tree_ for each in forest.fit(features, values).estimators_]
    roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]], dtype=np.int32)
    links = [np.column_stack([t.feature, t.children_left, t.children_right]) for t in trees]
    numbers = [np.where(t.children_left < 0, t.value[:, 0, 0], t.threshold) for t in trees]
    return roots, np.concatenate(links).astype(np.int32), np.concatenate(numbers)


@jit
def _walk(
    roots: NDArray, links: NDArray, numbers: Floats, features: NDArray
) -> tuple[Floats, Floats]:
    """The mean and variance of the trees' answers."""
    mean, squares = np.zeros(len(features)), np.zeros(len(features))
    for count, root in enumerate(roots):
        for row in range(len(features)):
            node = root
            while links[node, 1] >= 0:
                node = (
                    root + links[node, 1 if features[row, links[node, 0]] <= numbers[node] else 2]
                )
            step = numbers[node] - mean[row]
            mean[row] += step / (count + 1)
            squares[row] += step * (numbers[node] - mean[row]) / roots.size
    return mean, squares
