"""A finished run, as Python sees it."""

import functools
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.models.registry import MODELS
from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import Source, read_points
from dpcmpi.results import scores
from dpcmpi.results.atlas import read_netcdf
from dpcmpi.results.folder import RunFolder
from dpcmpi.workflow.config import PROVENANCE, read_config


class Run:
    """The maps, draws and predictions of a run folder."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.folder = RunFolder(self.path)
        self.summary = self.folder.read_summary()
        self.model = MODELS[self.summary["model"]]

    @functools.cached_property
    def options(self) -> Selection:
        """Every option, as the run resolved it."""
        values = read_config(self.folder / "config.toml")
        values.pop(PROVENANCE, None)
        return self.model.options.parse(values, str(self.folder / "config.toml"))

    @functools.cached_property
    def atlas(self) -> xr.Dataset:
        """The maps."""
        return read_netcdf(self.folder / "atlas.nc")

    @functools.cached_property
    def posterior(self) -> xr.DataTree:
        """The draws, in ArviZ's layout."""
        if not (self.folder / "posterior.nc").exists():
            raise InputError(f"{self.path}: this run has no draws")
        return xr.load_datatree(self.folder / "posterior.nc", engine="netcdf4")

    def _predict(
        self, source: Source, latent: bool, reading: dict[str, Any]
    ) -> tuple[pd.DataFrame, pd.Series | None, scores.Prediction]:
        variables = self.summary["variables"]
        variable = reading.get("variable") or variables[0]
        if variable not in variables:
            raise InputError(f"--variable {variable}: {self.path} maps {' and '.join(variables)}")
        original, points = read_points(source, self.options.replace(**reading))
        predict = self.model.module("predict").predict
        prediction = predict(self.folder, self.options, points, variable, latent)
        return original, points.get(variable), prediction

    def predict(self, points: Source, *, latent: bool = False, **reading: Any) -> pd.DataFrame:
        """The rows of `points`, with the mean, sd and 95% interval of a new observation at each.

        `latent` leaves out the noise. Other keywords are reading options, such as `variable`.
        """
        original, _, prediction = self._predict(points, latent, reading)
        added = pd.DataFrame(prediction._asdict(), index=original.index)
        clashes = {name: f"{name}_input" for name in added if name in original}
        return pd.concat([original.rename(columns=clashes), added], axis=1)

    def score(self, test: Source, *, latent: bool = False, **reading: Any) -> dict[str, float]:
        """RMSE, MAE, CRPS and 95% coverage on every finite value of `test`, unscreened."""
        _, observed, prediction = self._predict(test, latent, reading)
        values = np.nan if observed is None else observed.to_numpy(np.float64)
        if not np.isfinite(values + prediction.mean).any():
            name = test if isinstance(test, str | PathLike) else "the test data"
            raise InputError(
                f"{name}: no row both has a value and lies in the region and period of {self.path}"
            )
        return scores.score(prediction, np.asarray(values))


def open_run(path: str | PathLike[str]) -> Run:
    """Open a finished run."""
    return Run(path)
