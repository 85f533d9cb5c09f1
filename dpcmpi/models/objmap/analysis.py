"""A trained method with its data: what model.h5 holds, and what maps and predictions come from."""

import functools
import typing
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dpcmpi.models.objmap.background import Background
from dpcmpi.models.objmap.barnes import Barnes
from dpcmpi.models.objmap.covariance import Covariance
from dpcmpi.models.objmap.estimation import Binned
from dpcmpi.models.objmap.forest import Forest, features_of
from dpcmpi.models.objmap.function_fit import FunctionFit
from dpcmpi.models.objmap.functions import Functions
from dpcmpi.models.objmap.kriging import Exact, Moving
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Data, Estimate, Floats, Points
from dpcmpi.models.objmap.restraint import Restraint
from dpcmpi.results.arrays import Arrays, load_arrays, save_arrays

TARGETS_AT_ONCE = 4096


class Windows(NamedTuple):
    """The centres, in km, and covariance values of `--method local`."""

    centres: Floats
    values: Floats


class Observed(NamedTuple):
    """Departures from the first guess, and the variances of their stated errors."""

    residuals: Floats
    errors: Floats


_PARTS = {
    "points": Points,
    "observed": Observed,
    "background": Background,
    "covariance": Covariance,
    "binned": Binned,
    "windows": Windows,
    "function_fit": FunctionFit,
    "barnes": Barnes,
    "forest": Forest,
    "restraint": Restraint,
}


@dataclass
class Analysis:
    """The parts that a method does not have are None."""

    options: ObjmapOptions
    points: Points
    observed: Observed
    background: Background
    covariance: Covariance
    binned: Binned | None = None
    windows: Windows | None = None
    function_fit: FunctionFit | None = None
    barnes: Barnes | None = None
    forest: Forest | None = None
    restraint: Restraint | None = None
    remedies: Counter[str] = field(default_factory=Counter)
    """What had to be done so far to get an answer, and at how many points."""

    def save(self, path: Path) -> None:
        arrays: Arrays = {}
        for name in _PARTS:
            if (part := getattr(self, name)) is not None:
                arrays |= _flatten(name, part)
        if self.binned is not None:
            arrays["binned.fitted"] = self.covariance.at(self.binned.km, self.binned.days)
        save_arrays(path, arrays)

    @classmethod
    def load(cls, path: Path, options: ObjmapOptions) -> Self:
        arrays = load_arrays(path)
        stored = {name.partition(".")[0] for name in arrays}
        return cls(options, **{name: _rebuild(name, _PARTS[name], arrays) for name in stored})

    @functools.cached_property
    def data(self) -> Data:
        return Data(self.points.coordinates(self.options), *self.observed)

    @functools.cached_property
    def kriging(self) -> Exact | Moving:
        options, neighbours = self.options, self.options.neighbours or self.points.size
        degree = {"unbiased": 0, "le-traon": options.degree}.get(options.method)
        if neighbours < self.points.size or self.windows is not None:
            return Moving(self.data, self.covariance, neighbours, degree, self.windows)
        functions = None if degree is None else Functions.over(self.points, degree)
        return Exact(self.data, self.covariance, functions)

    def estimate(self, targets: Points) -> tuple[Estimate, Floats]:
        """The estimate, and the first guess that it includes."""
        starts = range(0, targets.size, TARGETS_AT_ONCE)
        parts = [self._departures(targets.take(slice(at, at + TARGETS_AT_ONCE))) for at in starts]
        mean, variance, noise, prior = np.concatenate(parts, axis=1)
        background, error = self._first_guess(targets)
        if self.forest is None or self.options.predictor:
            mean, variance, prior = mean + background, variance + error, prior + error
        return Estimate(mean, variance, noise, prior), background

    def _first_guess(self, targets: Points) -> tuple[Floats, Floats]:
        """With its error variance. A constant has no restraint, nor has a run of format 1."""
        if self.restraint is None:
            return self.background.at(targets), np.zeros(targets.size)
        return self.restraint.first_guess(self.background, targets)

    def _departures(self, targets: Points) -> Estimate:
        if self.forest is not None and not self.options.predictor:
            return self.by_forest(targets, np.empty((targets.size, 0)))
        if (direct := self.function_fit or self.barnes) is not None:
            return direct(targets, self.remedies)
        return self.kriging(targets.coordinates(self.options), self.remedies)

    def by_forest(self, targets: Points, predictors: Floats) -> Estimate:
        """The quantity itself, not its departure."""
        assert self.forest is not None
        mean, error = self.forest(features_of(targets, predictors, self.options))
        noise = self.covariance.noise
        return Estimate.validated(mean, error, noise, noise + self.covariance.variance)


def _flatten(prefix: str, part: Any) -> Arrays:
    if not isinstance(part, tuple):
        return {prefix: np.asarray(part)}
    fields = part._asdict().items()  # type: ignore[attr-defined]
    return {
        key: it for name, each in fields for key, it in _flatten(f"{prefix}.{name}", each).items()
    }


def _rebuild(prefix: str, kind: Any, arrays: Arrays) -> Any:
    if prefix in arrays:
        return arrays[prefix] if arrays[prefix].ndim else arrays[prefix].item()
    hints = typing.get_type_hints(kind)
    return kind(*(_rebuild(f"{prefix}.{name}", hint, arrays) for name, hint in hints.items()))
