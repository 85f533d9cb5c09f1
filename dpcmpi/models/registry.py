"""The models by name. Their code is imported on first use."""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from dpcmpi.observations.options import Selection


class Model(NamedTuple):
    """A model as the command line and the run folder know it."""

    name: str
    command: str
    package: str
    options_class: str
    distributed: bool = False

    def module(self, name: str) -> ModuleType:
        return import_module(f"dpcmpi.models.{self.package}.{name}")

    @property
    def options(self) -> type[Selection]:
        """The options' class, whose docstring is the command's help."""
        return getattr(self.module("options"), self.options_class)


MODELS = {
    model.name: model
    for model in (
        Model("dpc", "fit", "dpc", "FitOptions", distributed=True),
        Model("joint-ts", "joint-ts", "joint_ts", "JointOptions"),
        Model("mrf", "mrf", "mrf", "MrfOptions"),
        Model("objmap", "objmap", "objmap", "ObjmapOptions"),
        Model("cov3d", "cov3d", "cov3d", "Cov3dOptions"),
    )
}
