"""The toy model's entry in the registry, apart from its code so that it imports quickly."""

from importlib import import_module

from dpcmpi.engine.options import Sampling
from dpcmpi.models.registry import Model
from dpcmpi.observations.options import Selection
from dpcmpi.options import option
from dpcmpi.results.options import MapOptions


class ToyOptions(MapOptions, Sampling, Selection):
    """A toy."""

    strips: int | None = option(None, "Ranks to a chain.", "Toy", "N")
    mask: str | None = option(None, "A file that is never read.", "Toy", "FILE")
    covariate: list[str] = option([], "More such files, or other words.", "Toy", "FILE")


class ToyModel(Model):
    def module(self, name):
        return import_module(__name__ if name == "options" else "tests.engine.toy")


TOY = ToyModel("toy", "toy", "toy", "ToyOptions", distributed=True)
