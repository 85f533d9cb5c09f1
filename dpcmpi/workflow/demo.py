"""The whole program on a small simulated ocean, whose truth is known."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

from dpcmpi.parallel.world import world
from dpcmpi.workflow import reporting, spreading
from dpcmpi.workflow.fitting import fit_model
from dpcmpi.workflow.run import Run
from dpcmpi.workflow.simulation import simulate

log = logging.getLogger(__name__)

OCEAN: dict[str, Any] = {"region": (-76, -40, 32, 56), "period": (1976, 1990), "resolution": 0.5}
OBSERVATIONS = spreading.DEMO_ROWS


def demo(
    out: str | PathLike[str] = "demo",
    *,
    force: bool = False,
    ranks: int | None = None,
    **options: Any,
) -> Run:
    """Simulate the Gulf Stream region, fit it, and report the result beside the truth.

    Parameters
    ----------
    out : str or path
        The run folder to write. It also gets observations.csv and truth.nc.
    force : bool
        Replace an existing run.
    ranks : int, optional
        How many processes to use on this machine. By default, as many as its cores, its memory and
        the data allow. The result is the same on any number.
    **options
        Those of `fit`.

    Returns
    -------
    Run
        The finished run, with the true maps in `.truth`.

    Examples
    --------
    >>> demo = dpcmpi.demo("demo", spacing=6, resolution=2, draws=4)
    >>> demo.truth["climatology"].dims
    ('month', 'lat', 'lon')
    """
    return spreading.demo(out, ranks, force=force, **options)


def demo_here(out: str | PathLike[str], *, force: bool, **options: Any) -> Run:
    """On the ranks that there are. Collective."""
    path, ranks = Path(out), world()
    log.info(
        "Simulating %s observations. A first run also compiles, for a minute.", f"{OBSERVATIONS:,}"
    )
    table = simulate(n=OBSERVATIONS, **OCEAN)
    with reporting.postponed():
        run = fit_model("dpc", table, path, force=force, **OCEAN | options)
    simulate(path / "observations.csv", truth=path / "truth.nc", n=OBSERVATIONS, **OCEAN)
    run.summary |= {"simulated": True, "sources": ["observations.csv"]}
    with ranks.together():
        if ranks.is_root:
            run.folder.write_summary(run.summary)
    if reporting.write_report(path, None, ranks):
        log.info("Open %s", (path / "report.html").resolve())
    return run
