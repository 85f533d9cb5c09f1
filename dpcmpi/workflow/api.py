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
    """Fit the main model, and map the monthly climatology, the anomalies and the trend.

    No option is needed: the region, the period and the scales are chosen from the data, and
    sampling continues until the maps have converged.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    out : str or path
        The run folder to write.
    force : bool
        Replace an existing run, once the new one is finished.
    resume : bool
        Continue the run in `out`, if this call has already begun it.
    config : str or path, optional
        A TOML file of options, such as a run's config.toml. Keywords override it.
    ranks : int, optional
        How many processes to use on this machine. By default, as many as its cores, its memory and
        the data allow. The result is the same on any number.
    **options
        The options of `dpcmpi fit`, with underscores, such as `variable`, `region`, `period`,
        `depth` and `resolution`.

    Returns
    -------
    Run
        The finished run.

    Raises
    ------
    InputError
        If the data or the options cannot be used.
    StoppedEarly
        If `max_time` or a signal stopped the run at a checkpoint.

    Examples
    --------
    The other examples use this `casts` and this `run`. Leave out `spacing` and `draws` for real
    work.

    >>> casts = dpcmpi.simulate(n=400, region=(-70, -60, 34, 40), period=(1981, 1985))
    >>> run = dpcmpi.fit(casts, "run", resolution=1, spacing=3, draws=4)
    >>> run.atlas["climatology"].dims
    ('month', 'lat', 'lon')
    """
    given = {"force": force, "resume": resume, "config": config, **options}
    return spreading.fit("dpc", source, out, ranks, **given)


def joint_ts(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Map temperature and salinity together, by Sahu and Challenor's (2007) model.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    out : str or path
        The run folder to write.
    **options
        The options of `dpcmpi joint-ts`, with underscores, such as `layer`, `knots` and `decay`.
        `force`, `config` and `ranks` are as for `fit`.

    Returns
    -------
    Run
        Its atlas has `temperature` and `salinity` by day, their annual means, and the standard
        deviations of each.

    Examples
    --------
    >>> both = casts.assign(salinity=34 + 0.1 * casts["temperature"] + 0.01 * casts["lon"] % 0.1)
    >>> quick = {"layer": "surface", "knots": (3, 3, 3), "warmup": 10, "draws": 20}
    >>> joint = dpcmpi.joint_ts(both, "joint", period=(1981, 1981), resolution=2, **quick)
    >>> joint.atlas["annual_salinity"].dims
    ('year', 'lat', 'lon')
    """
    return spreading.fit("joint-ts", source, out, options.pop("ranks", None), **options)


def mrf(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Map one surface period by period, by Lavine and Lozier's (1999) Markov random field.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    out : str or path
        The run folder to write.
    **options
        The options of `dpcmpi mrf`, with underscores, such as `bins`, `transect` and `contrast`.
        `force`, `config` and `ranks` are as for `fit`.

    Returns
    -------
    Run
        Its atlas has each period's `field` and the `climatology`, with their intervals.

    Examples
    --------
    >>> binned = dpcmpi.mrf(casts, "binned", bins=(3, 4, 5), contrast=(1981, 1985), draws=50)
    >>> 0 <= binned.summary["contrast"]["prob_positive"] <= 1
    True
    """
    return spreading.fit("mrf", source, out, options.pop("ranks", None), **options)


def objmap(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Make an objective map and its error map, by kriging or a related method.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    out : str or path
        The run folder to write.
    **options
        The options of `dpcmpi objmap`, with underscores, such as `method`, `date` and `covariance`.
        `force`, `config` and `ranks` are as for `fit`.

    Returns
    -------
    Run
        Its atlas has the `estimate`, its standard error `estimate_sd`, and the `normalised_error`.

    Examples
    --------
    >>> quick = dpcmpi.objmap(casts, "quick", date=["1983-08-15"], resolution=1)
    >>> quick.atlas["estimate"].dims
    ('time', 'lat', 'lon')
    """
    return spreading.fit("objmap", source, out, options.pop("ranks", None), **options)


def cov3d(source: Source, out: str | PathLike[str], **options: Any) -> Run:
    """Cokrige temperature and salinity profiles, by Salvaña and Jun's (2022) covariances.

    Parameters
    ----------
    source : path, list of paths, DataFrame, Dataset or Observations
        The data, as for `read`.
    out : str or path
        The run folder to write.
    **options
        The options of `dpcmpi cov3d`, with underscores, such as `family`, `nugget` and `level`.
        `force`, `config` and `ranks` are as for `fit`.

    Returns
    -------
    Run
        Its atlas has both quantities and their standard errors at each pressure.

    Examples
    --------
    >>> profiles = casts[:20].merge(pd.DataFrame({"pressure": [10, 50, 100, 200]}), how="cross")
    >>> noise = np.random.default_rng(0).normal(size=(2, len(profiles)))
    >>> profiles = profiles.assign(temperature=noise[0], salinity=noise[1])
    >>> fitted = dpcmpi.cov3d(profiles, "profiles", family="B1", level=[100], resolution=2)
    >>> fitted.atlas["salinity"].dims
    ('pressure', 'lat', 'lon')
    """
    return spreading.fit("cov3d", source, out, options.pop("ranks", None), **options)
