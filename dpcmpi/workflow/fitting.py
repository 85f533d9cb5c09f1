"""Fit any model: claim the folder, read, call the model, write what it returns."""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from dpcmpi.engine.progress import reporting
from dpcmpi.engine.stopping import STOP
from dpcmpi.models.contract import Job, Result
from dpcmpi.models.registry import MODELS, Model
from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import Source, input_files, read_share
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.world import world
from dpcmpi.results.atlas import write_atlas, write_netcdf
from dpcmpi.results.files import checksum
from dpcmpi.results.folder import RunFolder
from dpcmpi.workflow.config import PROVENANCE, read_config, write_config
from dpcmpi.workflow.run import Run

log = logging.getLogger(__name__)


@contextlib.contextmanager
def holding(folder: RunFolder, ranks: Communicator, force: bool = True) -> Iterator[None]:
    """Check the folder and lock it, on the root, for the length of a job."""
    with STOP.job(), reporting(ranks.is_root), contextlib.ExitStack() as stack:
        with ranks.together():
            if ranks.is_root:
                folder.check_free(force)
                stack.enter_context(folder.locked())
        yield


def fit_model(
    name: str,
    source: Source,
    out: str | PathLike[str],
    *,
    force: bool = False,
    config: str | PathLike[str] | None = None,
    **values: Any,
) -> Run:
    """Fit a model into a new run folder. Collective. Keywords win over the `config` file."""
    model, ranks, folder = MODELS[name], world(), RunFolder(Path(out))
    if config is not None:
        saved = read_config(Path(config))
        inputs = saved.pop(PROVENANCE, {}).get("inputs", {})
        source = list(inputs) if source is None else source
        values = saved | values
    options = model.options.parse(values, str(config or ""))
    with holding(folder, ranks, force):
        with ranks.together():
            files = input_files(source)
            inputs = {str(p.resolve()): checksum(p) for p in files} if ranks.is_root else {}
        carry_out(model, source, options, folder, inputs, fresh=True)
    return Run(folder.path)


def carry_out(
    model: Model,
    source: Source,
    options: Selection,
    folder: RunFolder,
    inputs: Mapping[str, str],
    fresh: bool,
) -> None:
    """Read, fit and write, in a folder that is already held. Collective."""
    ranks = world()

    def record(settled: Selection) -> None:
        with ranks.together():
            if ranks.is_root:
                write_config(folder / "config.toml", model.name, settled, inputs)

    observations = read_share(source, options, ranks if model.distributed else Communicator())
    used = sum(ranks.allgather(len(observations))) if model.distributed else len(observations)
    common = {
        "model": model.name,
        "variables": observations.variables,
        "units": observations.units,
        "sources": observations.sources,
        "n_used": used,
        "dropped": observations.dropped,
        "ranks": ranks.size,
        "strips": 1,
        "converged": True,
        "warnings": [],
        "parameters": {},
    }
    if fresh and ranks.is_root:
        folder.clear()
    record(options)
    job = Job(observations, options, folder, ranks, record)
    del observations
    result = model.module("fit").fit(job)
    with ranks.together():
        if ranks.is_root:
            _write_results(folder, result, common | result.summary)


def _write_results(folder: RunFolder, result: Result, summary: dict[str, Any]) -> None:
    write_atlas(folder / "atlas.nc", result.atlas)
    if result.posterior is not None:
        write_netcdf(folder / "posterior.nc", result.posterior)
    folder.write_summary(summary)
    for warning in summary["warnings"]:
        log.warning("%s", warning)
    log.info("Wrote %s", folder.path)
