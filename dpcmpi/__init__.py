"""Ocean atlases with honest uncertainty. The public names load on first use."""

from importlib import import_module
from typing import Any

from dpcmpi.parallel.ending import guard_script as _guard_script

_guard_script()

_HOMES = {
    "InputError": "errors",
    "StoppedEarly": "errors",
    "Observations": "observations.table",
    "read": "observations.read",
    "Run": "workflow.run",
    "open_run": "workflow.run",
    "resume": "workflow.resuming",
    "merge": "workflow.merging",
    "simulate": "workflow.simulation",
    "plan": "workflow.planning",
    "fit": "workflow.api",
    "joint_ts": "workflow.api",
    "mrf": "workflow.api",
    "objmap": "workflow.api",
    "cov3d": "workflow.api",
    "compare": "workflow.comparison",
    "cross_validate": "workflow.comparison",
    "demo": "workflow.demo",
}

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dpcmpi.{_HOMES[name]}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("dpcmpi")
    raise AttributeError(f"module 'dpcmpi' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
