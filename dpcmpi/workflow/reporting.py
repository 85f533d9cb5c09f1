"""The report at the end of a run, whose failure never costs the run."""

import contextlib
import logging
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import xarray as xr

from dpcmpi.workflow.run import Run

log = logging.getLogger(__name__)

SKIP = "DPCMPI_NO_REPORT"
"""Set to 1 in the environment, this leaves reports to `dpcmpi report`."""
_postponed = ContextVar("postponed", default=False)


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """For a caller that will write the report itself."""
    token = _postponed.set(True)
    try:
        yield
    finally:
        _postponed.reset(token)


def report_on(path: Path, atlas: xr.Dataset | None = None) -> None:
    """Write a finished run's report. `atlas` saves reading a second copy of the maps."""
    try:
        (path / "report.html").unlink(missing_ok=True)
        if _postponed.get() or os.environ.get(SKIP, "0") not in ("", "0"):
            return
        run = Run(path)
        if atlas is not None:
            run.atlas = atlas
        log.info("Wrote %s", run.report())
    except Exception as error:
        log.warning(
            "The run is complete, but its report could not be written (%s: %s). "
            "`dpcmpi report %s` tries again.",
            *(type(error).__name__, error, path),
        )
