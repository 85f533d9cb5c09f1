"""The files that a run of any model has."""

import functools
import json
import logging
import os
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.geo.gridnames import GridName
from dpcmpi.models.registry import MODELS
from dpcmpi.observations.options import Selection
from dpcmpi.results.atlas import read_netcdf
from dpcmpi.results.config import PROVENANCE, read_config
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.outputs import spare, spare_runs
from dpcmpi.results.replacement import REPLACEMENT

log = logging.getLogger(__name__)


class StoredRun:
    """A run folder's summary, options, maps and draws."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        """The run folder."""
        self.folder = RunFolder(self.path)
        self.summary = self.folder.read_summary()
        """The content of summary.json."""
        self.model = MODELS[self.summary["model"]]
        if self.folder.latest().is_replacement:
            log.warning(
                "%s is still the old run. The one that --force began is unfinished: finish it "
                "with %s, or give it up by deleting %s",
                *(self.path, self.folder.resume_command, self.path / REPLACEMENT),
            )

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
        """The maps of atlas.nc, read into memory. For a large atlas, use `open_atlas`."""
        return read_netcdf(self.folder / "atlas.nc")

    def open_atlas(self) -> xr.Dataset:
        """Open the maps without reading them into memory.

        Returns
        -------
        xarray.Dataset
            Its values are read as they are used. Close it afterwards.

        Examples
        --------
        >>> with run.open_atlas() as atlas:
        ...     atlas["anomaly"].sel(time="1983").sizes["time"]
        12
        """
        path = self.folder / "atlas.nc"
        try:
            return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: missing or damaged ({error})") from None

    def was_chosen(self, option: str) -> bool:
        """Say whether the run chose an option's value from the data.

        Parameters
        ----------
        option : str
            The option's name, with underscores.

        Returns
        -------
        bool
            False if the value was given, or is a fixed default.

        Examples
        --------
        >>> run.was_chosen("region"), run.was_chosen("spacing")
        (True, False)
        """
        record = read_config(self.folder / "config.toml").get(PROVENANCE, {}).get("record", "{}")
        return option in json.loads(record).get("asked", {})

    @functools.cached_property
    def posterior(self) -> xr.DataTree:
        """The draws, in ArviZ's layout."""
        if not (self.folder / "posterior.nc").exists():
            raise InputError(f"{self.path}: this run has no draws")
        with xr.open_datatree(self.folder / "posterior.nc", engine="netcdf4") as tree:
            return tree.load()

    @functools.cached_property
    def truth(self) -> xr.Dataset | None:
        """The maps that the demo's data were simulated from. None for other runs."""
        path = self.folder / "truth.nc"
        return read_netcdf(path) if self.summary.get("simulated") and path.exists() else None

    def warn_if_unconverged(self) -> None:
        """Log a warning if the chains have not converged."""
        if not self.summary["converged"]:
            log.warning(
                "%s has not converged, so these results may be off. The warnings in its report and "
                "its summary.json say what to do.",
                self.path,
            )

    def _one_level_only(self) -> None:
        if levels := self.summary.get("levels"):
            example = os.path.normpath(self.path / levels["runs"][0])
            raise InputError(f"{self.path}: is a stack; use one level's run, such as {example}")

    def _inputs(self) -> list[Path]:
        """The files that the run was fitted to, and those of its levels if it is a stack."""
        runs = [self.path / run for run in self.summary.get("levels", {}).get("runs", [])]
        found: list[Path] = []
        for config in (run / "config.toml" for run in (self.path, *runs)):
            if config.is_file():
                values = read_config(config)
                inputs = values.get(PROVENANCE, {}).get("inputs", {})
                found += [config.parent / name for name in inputs]
                lists = [each if isinstance(each, list) else [each] for each in values.values()]
                found += files_in(text for each in lists for text in each if isinstance(text, str))
        return found

    def _output(self, out: str | PathLike[str], *endings: str, inputs: Iterable[Path] = ()) -> Path:
        """A path that has one of the endings, if any are given, and that may be written."""
        path = Path(out)
        if endings and not path.name.lower().endswith(endings):
            raise InputError(f"-o {path}: end the name with {' or '.join(endings)}")
        spare_runs(path)
        spare(path, inputs)
        if os.path.lexists(path):
            spare(path, self._inputs(), f"the run {self.path}")
        return path


def files_in(texts: Iterable[str | None]) -> list[Path]:
    """The files that some options name, as FILE or as FILE:VARIABLE."""
    names = [name for text in texts if text for name in GridName.parse(text).files()]
    return [Path(name) for name in names if os.path.isfile(name)]  # noqa: PTH113  (never raises)
