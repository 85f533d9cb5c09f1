"""Keep a fitted first guess from running astray where there are no data, and say how wrong it is.

A regression is trusted within `reach` of an observation. Beyond that it fades into Shepard's
weighted mean of its own values at the nearest data, which is level far from them. What the field
does on the way is unknown, and its size is taken from the first guess's gradient among the data.
"""

from typing import NamedTuple, Self

import numpy as np

from dpcmpi.models.objmap.background import Background
from dpcmpi.models.objmap.functions import tangents
from dpcmpi.models.objmap.points import YEAR_DAYS, Floats, Points
from dpcmpi.numerics.neighbours import build_tree, nearest, shuffled

REACH_SHARE = 0.02
"""Of the data's extent. By cross-validation: twice this scores alike, and covers less."""
SHEPARD_SITES = 48
_GRADIENT_ROWS = 2000
_ROWS_AT_ONCE = 4096


class Restraint(NamedTuple):
    """`sites` are the data's positions, thinned. Lengths are in km."""

    sites: Floats
    series: Floats
    """The first guess at each site, as weights of its functions of time."""
    reach: float
    gradient: float
    """The root mean square of the first guess's, per km."""
    lowest: float
    highest: float
    """Within the range of the data, and of the first guess at the data."""
    largest_sd: float
    """That of the difference between two unrelated observations."""

    @classmethod
    def fit(cls, background: Background, points: Points, values: Floats, guess: Floats) -> Self:
        """`guess` is the first guess at the data."""
        km, cell = points.km(), REACH_SHARE * points.extent() / np.sqrt(3)
        cells = ((km - km.min(axis=0)) // cell).astype(np.intp)
        _, rows = np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_index=True)
        apart = nearest(build_tree(km[rows]), km[rows], 2)[0][:, -1]
        return cls(
            km[rows],
            _series(background, points.take(rows)),
            float(max(cell * np.sqrt(3), 2 * np.median(apart))),
            _gradient(background, points.take(shuffled(points.size)[:_GRADIENT_ROWS]), cell),
            float(max(values.min(), guess.min())),
            float(min(values.max(), guess.max())),
            float(np.sqrt(2) * values.std()),
        )

    def bounded(self, guess: Floats) -> Floats:
        return np.clip(guess, self.lowest, self.highest)

    def first_guess(self, background: Background, targets: Points) -> tuple[Floats, Floats]:
        """The restrained first guess, and the error variance that it adds."""
        km, tree, guess = targets.km(), build_tree(self.sites), background.at(targets)
        beyond = np.maximum(nearest(tree, km, 1)[0][:, 0] - self.reach, 0)
        far = np.flatnonzero(beyond)
        for start in range(0, far.size, _ROWS_AT_ONCE):
            rows = far[start : start + _ROWS_AT_ONCE]
            gaps, near = nearest(tree, km[rows], SHEPARD_SITES)
            weights = (1 / gaps - 1 / gaps[:, -1:]) ** 2 + 1e-30  # Franke and Little's
            of_time = background.functions.of_time(targets.days[rows])
            level = np.average(np.einsum("ijk,ik->ij", self.series[near], of_time), 1, weights)
            trust = np.exp(-((beyond[rows] / self.reach) ** 2))
            guess[rows] = level + trust * (guess[rows] - level)
        return self.bounded(guess), np.minimum(self.gradient * beyond, self.largest_sd) ** 2


def _series(background: Background, sites: Points) -> Floats:
    """Exact, since at one place the first guess is a sum of its functions of time."""
    functions = background.functions
    first, last = functions.span
    year = np.linspace(0, YEAR_DAYS, 2 * functions.harmonics + 1, endpoint=False)
    days = np.append(first + year, last)
    values = [background.at(sites._replace(days=np.full(sites.size, day))) for day in days]
    return np.linalg.lstsq(functions.of_time(days), np.array(values))[0].T.astype(float)


def _gradient(background: Background, points: Points, step: float) -> float:
    km, here = points.km(), background.at(points)
    moved = (km + step * direction for direction in np.moveaxis(tangents(km), 1, 0))
    changes = [background.at(Points.beneath(each, points.days)) - here for each in moved]
    return float(np.sqrt(np.square(changes).sum(axis=0).mean()) / step)
