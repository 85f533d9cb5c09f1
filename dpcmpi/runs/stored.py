"""The files that a run of any model has."""

import functools
import os
from os import PathLike
from pathlib import Path

import pandas as pd
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.models.registry import MODELS
from dpcmpi.observations.options import Selection
from dpcmpi.results.atlas import read_netcdf
from dpcmpi.results.config import PROVENANCE, read_config
from dpcmpi.results.folder import RUN_FILES, RunFolder


class StoredRun:
    """A run folder's summary, options, maps and draws."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.folder = RunFolder(self.path)
        self.summary = self.folder.read_summary()
        self.model = MODELS[self.summary["model"]]

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each sampled parameter, with its interval and diagnostics."""
        return pd.DataFrame.from_dict(self.summary["parameters"], orient="index", dtype=float)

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

    @functools.cached_property
    def truth(self) -> xr.Dataset | None:
        """The maps that the demo's data were simulated from. None for other runs."""
        path = self.folder / "truth.nc"
        return read_netcdf(path) if self.summary.get("simulated") and path.exists() else None

    def _one_level_only(self) -> None:
        if levels := self.summary.get("levels"):
            example = os.path.normpath(self.path / levels["runs"][0])
            raise InputError(f"{self.path}: is a stack; use one level's run, such as {example}")

    def _output(self, out: str | PathLike[str], *endings: str) -> Path:
        path = Path(out)
        if not path.name.lower().endswith(endings):
            raise InputError(f"-o {path}: end the name with {' or '.join(endings)}")
        is_own = path.name in RUN_FILES and path.name != "report.html"
        if is_own and (path.parent / "summary.json").exists():
            raise InputError(f"-o {path}: that is one of a run's own files; choose another name")
        return path
