"""A finished run, as Python sees it."""

import functools
import html
import logging
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dpcmpi.downloads.addresses import shown
from dpcmpi.errors import InputError
from dpcmpi.observations.ledger import name_some
from dpcmpi.observations.read import Source, input_files, read_points
from dpcmpi.report.verdict import verdict
from dpcmpi.results import scores
from dpcmpi.results.atlas import read_netcdf
from dpcmpi.results.outputs import is_same, replacing
from dpcmpi.results.tables import write_table
from dpcmpi.runs import blanks
from dpcmpi.runs.products import RunProducts

if TYPE_CHECKING:
    from dpcmpi.report.plots import Plots

log = logging.getLogger(__name__)


class Run(RunProducts):
    """A finished run: its maps, draws, predictions and figures.

    `fit` and the other models return one, and `open_run` opens a stored one.

    Parameters
    ----------
    path : str or path
        The run folder.

    Examples
    --------
    >>> august = run.atlas["climatology"].sel(month=8)
    >>> august.attrs["units"]
    'degree_Celsius'
    >>> run.summary["n_used"]
    400
    """

    def _facts(self) -> tuple[str, list[str]]:
        found = verdict(self)
        facts = [f"{name.capitalize()}: {text}" for name, text in found.facts.items()]
        lines = [found.model, *facts, found.headline, *found.sentences, *found.warnings]
        return f"Run {self.path}: {found.title}", lines

    def __repr__(self) -> str:
        title, lines = self._facts()
        return "\n  ".join([f"<{title}>", *lines])

    def _repr_html_(self) -> str:
        title, lines = self._facts()
        items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
        columns = ["mean", "sd", "lower", "upper", "rhat", "ess"]
        table = self.parameters.reindex(columns=columns)
        listed = table.to_html(max_rows=20, float_format="{:.4g}".format) if len(table) else ""
        return f"<div><b>{html.escape(title)}</b><ul>{items}</ul>{listed}</div>"

    @functools.cached_property
    def plot(self) -> "Plots":
        """The figures, such as `run.plot.trend()`. `run.plot.names` lists them."""
        name = "levels" if "levels" in self.summary else self.model.package
        return import_module(f"dpcmpi.report.models.{name}").Figures(self)

    def report(
        self, out: str | PathLike[str] | None = None, *, truth: str | PathLike[str] | None = None
    ) -> Path:
        """Write the report, a single web page that needs no network.

        Parameters
        ----------
        out : str or path, optional
            The .html file to write. By default it is report.html in the run.
        truth : str or path, optional
            The true maps from `simulate`, to show beside the recovered ones.

        Returns
        -------
        pathlib.Path
            The page.

        Examples
        --------
        >>> run.report("atlas.html").name
        'atlas.html'
        """
        from dpcmpi.report.page import Page

        if truth is not None:
            try:
                self.truth = read_netcdf(Path(truth).resolve())
            except (OSError, ValueError) as error:
                raise InputError(f"--truth {truth}: cannot be read as netCDF: {error}") from None
            self.__dict__.pop("plot", None)
        path = own = self.folder / "report.html"
        if out is not None:
            path = self._output(out, ".html", ".htm")
        if is_same(path, own):
            Page(self, self.plot).write(path)
        else:
            with replacing(path, "report") as scratch:
                Page(self, self.plot).write(scratch)
        return path

    def save_figures(self, folder: str | PathLike[str], ending: str = "png") -> list[Path]:
        """Write each figure of the report as a file.

        Parameters
        ----------
        folder : str or path
            Where to write them.
        ending : str
            The format: "png", "pdf" or "svg".

        Returns
        -------
        list of pathlib.Path
            The files.

        Examples
        --------
        >>> "trend.svg" in [path.name for path in run.save_figures("figures", "svg")]
        True
        """
        from dpcmpi.report.page import save_figures

        self.warn_if_unconverged()
        return save_figures(self, self.plot, Path(folder), ending)

    def _predict(
        self, source: Source, latent: bool, reading: dict[str, Any]
    ) -> tuple[pd.DataFrame, pd.Series | None, scores.Predictive, str]:
        """The rows, their values, the prediction, and an account of the rows that got none."""
        if "levels" in self.summary and "runs" in self.summary["levels"]:
            runs = ", ".join(str(self.path / run) for run in self.summary["levels"]["runs"])
            raise InputError(f"{self.path}: a stack holds only maps; use a level's own run: {runs}")
        self._one_level_only()
        variables = self.summary["variables"]
        variable = reading.get("variable") or variables[0]
        if variable not in variables:
            raise InputError(f"--variable {variable}: {self.path} maps {' and '.join(variables)}")
        original, points = read_points(source, self.options.replace(**reading), not latent)
        predict = self.model.module("predict").predict
        prediction = predict(self.folder, self.options, points, variable, latent)
        self.warn_if_unconverged()
        blank = np.isnan(prediction.mean)
        account = blanks.account(points, blank, self.options, self.summary) if blank.any() else ""
        observed = points.get(variable)
        if observed is not None and "bound" in points:
            observed = observed.where(points["bound"] == 0)
        return original, observed, prediction, account

    def predict(self, points: Source, *, latent: bool = False, **reading: Any) -> pd.DataFrame:
        """Predict a new observation at each of some places and times.

        Parameters
        ----------
        points : path, DataFrame or Dataset
            Positions and times, with any depth or covariate that the run needs.
        latent : bool
            Predict the field alone, without the noise of a new observation.
        **reading
            Options for reading the table, such as `column` or `variable`. By default they are the
            run's own.

        Returns
        -------
        pandas.DataFrame
            The rows of `points`, in order, with `mean`, `median`, `sd` and the 95% interval `lower`
            to `upper`. Rows that cannot be predicted have NaN, and a warning counts them.

        Examples
        --------
        >>> station = pd.DataFrame({"lon": [-65], "lat": [37], "time": ["1983-08-15"]})
        >>> predicted = run.predict(station).iloc[0]
        >>> bool(predicted["lower"] < predicted["mean"] < predicted["upper"])
        True
        """
        original, _, prediction, account = self._predict(points, latent, reading)
        if account:
            log.warning("%s", account)
        return _joined(original, prediction)

    def save_predictions(
        self, points: Source, out: str | PathLike[str], *, latent: bool = False, **reading: Any
    ) -> None:
        """Write the result of `predict` as CSV.

        Parameters
        ----------
        points : path, DataFrame or Dataset
            As for `predict`.
        out : str or path
            The file to write.
        latent : bool
            Predict the field alone, without the noise of a new observation.
        **reading
            Options for reading the table, such as `column` or `variable`. By default they are the
            run's own.

        Raises
        ------
        InputError
            If no row can be predicted.

        Examples
        --------
        >>> run.save_predictions(casts[:3], "predicted.csv")
        >>> len(pd.read_csv("predicted.csv"))
        3
        """
        path = self._output(out, inputs=(files := input_files(points)))
        original, _, prediction, account = self._predict(points, latent, reading)
        account = account and f"{name_some([str(file) for file in files])}: {account}"
        if np.isnan(prediction.mean).all():
            raise InputError(account)
        if account:
            log.warning("%s", account)
        with replacing(path, "predict") as scratch:
            write_table(scratch, _joined(original, prediction))

    def score(self, test: Source, *, latent: bool = False, **reading: Any) -> dict[str, float]:
        """Score the run's predictions of observations that it has not seen.

        Parameters
        ----------
        test : path, DataFrame or Dataset
            The observations. Every finite value is scored, without screening. Censored values, such
            as <0.3, are skipped.
        latent : bool
            Predict the field alone, without the noise of a new observation.
        **reading
            Options for reading the table, such as `column` or `variable`. By default they are the
            run's own.

        Returns
        -------
        dict
            `n`, `n_skipped`, `rmse`, `mae` (of the median), `crps` and `coverage95`.

        Examples
        --------
        >>> unseen = dpcmpi.simulate(n=50, seed=1, region=(-69, -61, 35, 39), period=(1981, 1985))
        >>> run.score(unseen)["n"]
        50
        """
        _, observed, prediction, account = self._predict(test, latent, reading)
        values = np.nan if observed is None else observed.to_numpy(np.float64)
        if not np.isfinite(values + prediction.mean).any():
            name = shown(str(test)) if isinstance(test, str | PathLike) else "the test data"
            raise InputError(
                f"{name}: no row both has a value and lies in the region and period of {self.path}"
            )
        if account:
            log.warning("%s", account)
        return scores.score(prediction, np.asarray(values))


def _joined(original: pd.DataFrame, prediction: scores.Predictive) -> pd.DataFrame:
    added = pd.DataFrame(
        {each: getattr(prediction, each) for each in scores.COLUMNS}, original.index
    )
    clashes = {name: f"{name}_input" for name in added if name in original}
    return pd.concat([original.rename(columns=clashes), added], axis=1)


def open_run(path: str | PathLike[str]) -> Run:
    """Open a finished run, of this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The run folder.

    Returns
    -------
    Run
        Its files are read when they are first needed.

    Examples
    --------
    >>> dpcmpi.open_run("run").summary["variables"]
    ['temperature']
    """
    return Run(path)
