"""One Python function for each model's command.

Keywords are the command's options, with underscores: `spacing=4`, `force=True`, `config=...`.
Under mpirun every rank makes the same call, and every rank gets the finished run.
"""

from os import PathLike
from typing import Any, Unpack

from dpcmpi.observations.read import Source
from dpcmpi.workflow import spreading
from dpcmpi.workflow.keywords import FitKeywords
from dpcmpi.workflow.run import Run


def fit(
    source: Source,
    out: str | PathLike[str],
    *,
    force: bool = False,
    resume: bool = False,
    config: str | PathLike[str] | None = None,
    ranks: int | None = None,
    **options: Unpack[FitKeywords],
) -> Run:
    """Fit the main model: monthly climatology, anomalies and trend.

    It runs on `ranks` processes of this machine: by default, as many as its cores, its memory and
    the data allow. The draws are the same on any number.
    """
    given = {"force": force, "resume": resume, "config": config, **options}
    return spreading.fit("dpc", source, out, ranks, **given)


def joint_ts(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Fit Sahu and Challenor's joint model of temperature and salinity."""
    return spreading.fit("joint-ts", source, out, options.pop("ranks", None), **options)


def mrf(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Fit Lavine and Lozier's space-time Markov random field."""
    return spreading.fit("mrf", source, out, options.pop("ranks", None), **options)


def objmap(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Make an objective map."""
    return spreading.fit("objmap", source, out, options.pop("ranks", None), **options)


def cov3d(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Fit Salvaña and Jun's three-dimensional covariance of temperature and salinity."""
    return spreading.fit("cov3d", source, out, options.pop("ranks", None), **options)
