"""What a model gives the rest of the program.

A model is a package with three modules:

- `options`, with a class that extends `Selection` and imports nothing heavy;
- `fit`, with `fit(job: Job) -> Result | None`, called on every rank, None off the root;
- `predict`, with `predict(folder, options, points, variable, latent) -> Predictive`. `points` has
  the standard columns of `Observations.frame`, any of which may hold NaN.

`fit` is also how a run is resumed or merged: the engine finds the chains already in the folder.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import xarray as xr

from dpcmpi.observations.options import Selection
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.folder import RunFolder

ModelOptions = TypeVar("ModelOptions", bound=Selection)


@dataclass
class Job(Generic[ModelOptions]):
    """One fit. Only a distributed model gets a share of the observations; others get them all."""

    observations: Observations
    options: ModelOptions
    folder: RunFolder
    ranks: Communicator
    record: Callable[[ModelOptions], None]
    notes: dict[str, Any] = field(default_factory=dict)
    """Keys of summary.json that a resumed run could not work out again. `settle` saves them."""

    def settle(self, **choices: Any) -> None:
        """Fix the options that the model chose for itself, so that config.toml repeats the run.

        Collective. Call it before sampling.
        """
        self.options = self.options.replace(**choices)
        self.record(self.options)


@dataclass
class Result:
    """What goes into atlas.nc, summary.json and posterior.nc.

    `summary` adds to the keys that every run has; its `warnings` are sentences that say what to do.
    """

    atlas: xr.Dataset
    summary: dict[str, Any] = field(default_factory=dict)
    posterior: xr.DataTree | None = None
