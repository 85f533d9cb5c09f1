"""One Python function for each model's command.

Keywords are the command's options, with underscores: `spacing=4`, `force=True`, `config=...`.
Under mpirun every rank makes the same call, and every rank gets the finished run.
"""

from os import PathLike
from typing import Any, Unpack

from dpcmpi.observations.read import Source
from dpcmpi.workflow.fitting import fit_model
from dpcmpi.workflow.keywords import FitKeywords
from dpcmpi.workflow.run import Run


def fit(
    source: Source,
    out: str | PathLike[str],
    *,
    force: bool = False,
    resume: bool = False,
    config: str | PathLike[str] | None = None,
    **options: Unpack[FitKeywords],
) -> Run:
    """Fit the main model: monthly climatology, anomalies and trend."""
    return fit_model("dpc", source, out, force=force, resume=resume, config=config, **options)


def joint_ts(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Fit Sahu and Challenor's joint model of temperature and salinity."""
    return fit_model("joint-ts", source, out, **options)


def mrf(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Fit Lavine and Lozier's space-time Markov random field."""
    return fit_model("mrf", source, out, **options)


def objmap(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Make an objective map."""
    return fit_model("objmap", source, out, **options)


def cov3d(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Fit Salvaña and Jun's three-dimensional covariance of temperature and salinity."""
    return fit_model("cov3d", source, out, **options)
