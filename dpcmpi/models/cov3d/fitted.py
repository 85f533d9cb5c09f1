"""A fitted model with its data, in the quantities' own units: what model.h5 holds."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dpcmpi.models.cov3d.cokriging import Cokriging
from dpcmpi.models.cov3d.empirical import Smoother
from dpcmpi.models.cov3d.levels import Floats, Levels
from dpcmpi.models.cov3d.mean import Mean
from dpcmpi.models.cov3d.model import Model
from dpcmpi.models.cov3d.options import EXACT_LEVELS, Cov3dOptions
from dpcmpi.results.arrays import load_arrays, save_arrays


@dataclass
class Fitted:
    """`data` holds residuals from `mean`, divided by `scales`."""

    options: Cov3dOptions
    model: Model
    data: Levels
    scales: Floats
    mean: Mean | None

    def save(self, path: Path) -> None:
        arrays = {"knots": self.model.knots, "parameters": self.model.parameters}
        if self.mean is not None:
            arrays |= {f"mean_{name}": array for name, array in self.mean._asdict().items()}
        save_arrays(path, {**arrays, **self.data._asdict(), "scales": self.scales})

    @classmethod
    def load(cls, path: Path, options: Cov3dOptions) -> Self:
        arrays = load_arrays(path)
        choices = options.smoothness, bool(options.nugget), options.plain_term
        model = Model(options.family, arrays["knots"], arrays["parameters"], *choices)
        data, mean = Levels(*(arrays[name] for name in Levels._fields)), None
        if "mean_knots" in arrays:
            mean = Mean(*(arrays[f"mean_{name}"] for name in Mean._fields))
        return cls(options, model, data, arrays["scales"], mean)

    @functools.cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.data, self.options.bandwidths)

    @functools.cached_property
    def cokriging(self) -> Cokriging:
        exact = self.options.likelihood == "exact" or self.data.size <= EXACT_LEVELS
        smoother = self.smoother if self.model.empirical else None
        return Cokriging(self.model, self.data, smoother, exact)

    def background(self, targets: Levels) -> Floats:
        return np.zeros((targets.size, 2)) if self.mean is None else self.mean.at(targets)

    def predict(self, targets: Levels, latent: bool) -> tuple[Floats, Floats]:
        """Mean and standard deviation of both quantities, given the targets' finite values."""
        background = self.background(targets)
        residuals = (targets.values - background) / self.scales
        mean, variance, noise = self.cokriging.predict(targets._replace(values=residuals))
        sd = np.sqrt(variance if latent else variance + noise)
        return background + self.scales * mean, self.scales * sd
