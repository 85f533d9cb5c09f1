"""The one place where the entry points meet a sampler. A new one is a line of `_LAYOUTS`."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from dpcmpi.engine.chains import Outcome
from dpcmpi.engine.disk import Footprint
from dpcmpi.engine.draws import Draws
from dpcmpi.errors import InputError
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.fitted import FittedModel
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.validation.holdout import Refittable
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results import pieces
from dpcmpi.results.arrays import Arrays, DamagedFile
from dpcmpi.results.folder import RunFolder

_LAYOUTS = {"lattice": "LatticeLayout", "layered": "LayeredLayout"}
"""Each sampler's package, and the class in its module `model`."""


class Layout(Refittable, Protocol):
    """A model laid out for a study, by `cls(study, records, options, ranks)`. That is collective,
    as is every method but `load`."""

    default_warmup: int
    choices: list[Choice]
    """Those that it made and announced. Each names an option, which the run then records."""
    footprint: Footprint
    """Of a chain on disk. `scatter` and `plan` work it out, at least on the root."""

    def scatter(
        self, records: Records
    ) -> Callable[[FitOptions, RunFolder], tuple[FittedModel, Outcome]]:
        """Send the rows to their ranks, so that the caller can free them. The function that it
        returns runs the chains, and gives every rank the fitted model."""

    def plan(self, records: Records, ranks: int) -> dict[str, Any]:
        """What a fit on that many ranks would do."""

    @staticmethod
    def load(arrays: Arrays, draws: Draws) -> FittedModel:
        """The inverse of `FittedModel.to_arrays`."""


def _name(options: FitOptions) -> str:
    return "layered" if options.layered else "lattice"


def _layout_class(name: str) -> Any:
    return getattr(import_module(f"dpcmpi.models.dpc.{name}.model"), _LAYOUTS[name])


def lay_out(study: Study, records: Records, options: FitOptions, ranks: Communicator) -> Layout:
    """The preset's model. Collective."""
    return _layout_class(_name(options))(study, records, options, ranks)


def save(fitted: FittedModel, options: FitOptions, folder: RunFolder) -> None:
    """Write model.h5, with the name of the sampler that reads it."""
    name = np.array([_name(options)])
    pieces.save(folder / "model.h5", fitted.to_arrays() | {"sampler": name})


def load(folder: RunFolder) -> FittedModel:
    """A finished run's model. A file that names no sampler is the single lattice's."""
    arrays = pieces.load(folder / "model.h5")
    name = str(arrays.get("sampler", ["lattice"])[0])
    if name not in _LAYOUTS:
        raise InputError(
            f"{folder / 'model.h5'}: this release has no '{name}' sampler; upgrade dpcmpi"
        )
    try:
        return _layout_class(name).load(arrays, Draws.of(folder))
    except KeyError as error:
        raise DamagedFile(f"{folder / 'model.h5'}: {error} is missing; fit the run again") from None
