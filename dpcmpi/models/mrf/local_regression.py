"""The cross-check of the paper's section 5.3: the same averages by loess, which has no bins."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.mrf.bins import Bins, Readings
from dpcmpi.models.mrf.sampler import Averages

MAX_ROWS = 10_000
_MOST_PLACES = 30
_RESIDUALS = 400


class Loess(NamedTuple):
    """Least squares on a polynomial, with tricube weights on the nearest `span` of the rows."""

    inputs: NDArray
    """(3, rows), each of unit variance."""
    degree: int
    span: float

    def weights(self, target: NDArray, without: int | None = None) -> NDArray:
        """What each row's value is multiplied by in the fit at `target`."""
        offsets = self.inputs - target[:, None]
        distance = np.sqrt(np.sum(offsets**2, axis=0))
        nearest = math.ceil(self.span * distance.size) - 1
        reach = np.partition(distance, nearest)[nearest] * (1 + 1e-6) + 1e-12
        scaled = np.minimum(distance / reach, 1)
        closeness = 1 - scaled * scaled * scaled
        kernel = closeness * closeness * closeness
        if without is not None:
            kernel[without] = 0
        pairs = itertools.combinations_with_replacement(offsets, 2) if self.degree == 2 else ()
        terms = np.array([np.ones(distance.size), *offsets, *(a * b for a, b in pairs)])
        weighted = terms * kernel
        normal = weighted @ terms.T
        ridge = np.full(len(terms), 1e-9 * normal[0, 0])  # for terms that the rows cannot fix
        ridge[0] = 1e-300
        return np.linalg.solve(normal + np.diag(ridge), np.eye(len(terms))[0]) @ weighted

    def residual_sd(self, values: NDArray) -> float:
        """From leaving out, in turn, each of a sample of the rows."""
        rows = np.random.default_rng(0).permutation(values.size)[:_RESIDUALS]
        errors = [values[row] - self.weights(self.inputs[:, row], row) @ values for row in rows]
        return float(np.sqrt(np.mean(np.square(errors))))


def _places(bins: Bins, weights: NDArray) -> list[tuple[float, float, float]]:
    """Longitude, latitude and weight of the bins in an average, or of a systematic sample."""
    chosen = np.flatnonzero(weights)
    share = weights[chosen]
    if chosen.size > _MOST_PLACES:
        chosen = np.searchsorted(weights.cumsum(), (np.arange(_MOST_PLACES) + 0.5) / _MOST_PLACES)
        share = np.full(_MOST_PLACES, 1 / _MOST_PLACES)
    lon, lat = bins.places()
    return list(zip(lon[chosen], lat[chosen], share, strict=True))


def cross_check(points: Readings, bins: Bins, questions: Averages, span: float) -> dict[str, Any]:
    """The main average's series and contrast, from locally linear and locally quadratic fits.

    Each is a weighted sum of the observations, so its standard error follows from those weights.
    """
    rows = np.random.default_rng(0).permutation(points.value.size)[:MAX_ROWS]
    inputs = np.array([bins.region.unwrap(points.lon), points.lat, points.year])[:, rows]
    scale, values = np.maximum(inputs.std(axis=1), 1e-6), points.value[rows]
    places, checks = _places(bins, questions.averages[questions.main]), {}
    for name, degree in (("linear", 1), ("quadratic", 2)):
        loess = Loess(inputs / scale[:, None], degree, span)
        weights = np.zeros((values.size, bins.periods))
        for period, year in enumerate(bins.centres("year")):
            for lon, lat, share in places:
                weights[:, period] += share * loess.weights(np.array([lon, lat, year]) / scale)
        sd = loess.residual_sd(values)
        check: dict[str, Any] = {"residual_sd": sd, "series": values @ weights}
        check["series_se"] = sd * np.linalg.norm(weights, axis=0)
        if questions.periods:
            change = questions.change(weights)
            check["contrast"] = {"mean": values @ change, "se": sd * np.linalg.norm(change)}
        checks[name] = check
    return checks
