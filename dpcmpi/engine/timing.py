"""The wall time of each stage of a job on this rank, for summary.json."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar

from dpcmpi.engine.stopping import STOP

_stages: ContextVar[dict[str, float]] = ContextVar("stages")
_within = ContextVar("within", default="")


@contextlib.contextmanager
def timing() -> Iterator[None]:
    """Keep the stages of one job. All that it has done so far was its start-up."""
    token = _stages.set({"start_up": STOP.elapsed})
    try:
        yield
    finally:
        _stages.reset(token)


@contextlib.contextmanager
def timed(stage: str) -> Iterator[None]:
    """Add a block's time to a stage. Within `fit`, the stage `maps` is named `fit.maps`."""
    name, stages, began = _within.get() + stage, _stages.get({}), time.monotonic()
    stages.setdefault(name, 0.0)
    token = _within.set(f"{name}.")
    try:
        yield
    finally:
        _within.reset(token)
        stages[name] += time.monotonic() - began


def stage_seconds() -> dict[str, float]:
    """The stages in the order that they began, and the job's total so far."""
    stages = _stages.get({}) | {"total": STOP.elapsed}
    return {name: round(seconds, 3) for name, seconds in stages.items()}
