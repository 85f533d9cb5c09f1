"""`plan`, from files or tables."""

from os import PathLike
from typing import Any, Unpack

from dpcmpi.errors import InputError
from dpcmpi.models.dpc import plan as planner
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.registry import MODELS
from dpcmpi.observations.read import Source, read_share
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.world import world
from dpcmpi.workflow.fetching import fetch_inputs
from dpcmpi.workflow.fitting import configure
from dpcmpi.workflow.keywords import FitKeywords


def plan(
    source: Source,
    ranks: int = 1,
    *,
    config: str | PathLike[str] | None = None,
    **options: Unpack[FitKeywords],
) -> dict[str, Any]:
    """Estimate the memory, disk space and time of a fit, without running it.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    ranks : int
        The number of processes to plan for.
    config : str or path, optional
        A TOML file of options, such as a run's config.toml. Keywords override it.
    **options
        Those of the intended `fit`.

    Returns
    -------
    dict
        What `dpcmpi plan --json` prints, including `strips`, `megabytes_per_rank`,
        `megabytes_on_disk` and `sampling_seconds`.

    Examples
    --------
    >>> dpcmpi.plan(casts, ranks=2, spacing=3)["rows"]
    400
    """
    if ranks < 1:
        raise InputError(f"--ranks {ranks}: should be at least 1")
    source, values, _ = configure(MODELS["dpc"], source, dict(options), config, world())
    settings = FitOptions.parse(values, str(config or ""))
    source, values, _ = fetch_inputs(MODELS["dpc"], source, values, world())
    settings = settings.replace(**values)
    readers = world() if settings.layered else Communicator()
    return planner.plan(read_share(source, settings, readers), settings, ranks, readers)
