"""What only a run of the main model can answer. `Run` inherits these methods.

Keywords are the options of the command of the same name. An answer is a Dataset with `mean`, `sd`
and the 95% interval `lower` to `upper`, which `out` also writes as .nc or .csv.
"""

import functools
import logging
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.observations.cell_table import read_cells
from dpcmpi.observations.sources import Source, input_files
from dpcmpi.options import Options
from dpcmpi.results.atlas import write_atlas
from dpcmpi.results.conventions import identified
from dpcmpi.results.outputs import replacing
from dpcmpi.results.tables import as_text, write_table
from dpcmpi.runs.stored import StoredRun, files_in

if TYPE_CHECKING:
    from dpcmpi.models.dpc.products.joint import JointDraws

log = logging.getLogger(__name__)

Out = str | PathLike[str] | None
Question = Callable[["JointDraws", Any], xr.Dataset]
_NETCDF, _CSV = (".nc", ".nc4"), (".csv", ".csv.gz")


def as_table(answer: xr.Dataset) -> pd.DataFrame:
    """An answer's series or map, a row a point. Its single numbers and its land are left out."""
    table = answer[[name for name in answer.data_vars if answer[name].ndim]].to_dataframe()
    table = table.dropna() if "lat" in table.index.names else table
    names = [name for name in answer.coords if name in table] + list(table.columns)
    return table[list(dict.fromkeys(names))].reset_index()


def _write(path: Path, answer: xr.Dataset, command: str) -> None:
    with replacing(path, command) as scratch:
        if path.suffix.lower() in _NETCDF:
            write_atlas(scratch, answer)
        else:
            write_table(scratch, as_table(answer))


class RunProducts(StoredRun):
    """Averages with joint intervals, ensembles, other grids, and the tables of rows and offsets."""

    def _main_model_only(self) -> None:
        self._one_level_only()
        if self.summary["model"] != "dpc":
            raise InputError(
                f"{self.path}: is a run of {self.summary['model']}; this needs one of `dpcmpi fit`"
            )

    def joint_draws(self) -> "JointDraws":
        """The stored draws of the field, with all that is needed to evaluate them."""
        from dpcmpi.engine.draws import Draws
        from dpcmpi.models.dpc import samplers
        from dpcmpi.models.dpc.products.joint import JointDraws
        from dpcmpi.models.dpc.study.fitted import Quantity

        self._main_model_only()
        options: Any = self.options
        return JointDraws(
            samplers.load(self.folder),
            Draws.of(self.folder),
            Quantity(options.variable, self.summary["units"].get(options.variable)),
            Region.of(*options.region),
            options.resolution,
            options.base_period,
        )

    def _asked_of(self, options: Options, cells: Source | None = None) -> "JointDraws":
        """The draws, with the covariates that a question gives by `hold` or in a table of cells."""
        from dpcmpi.models.dpc.products import covariates

        draws = covariates.holding(self.joint_draws(), getattr(options, "hold", {}))
        if cells is None:
            return draws
        needed = [axis.name for axis in draws.fitted.setting.held]
        return covariates.on_cells(draws, read_cells(cells, needed, self.options))

    def _answer(
        self,
        question: Question,
        options: Options,
        out: Out,
        endings: Sequence[str] = (*_CSV, *_NETCDF),
        cells: Source | None = None,
    ) -> xr.Dataset:
        from dpcmpi.models.dpc.products import support

        inputs = files_in(getattr(options, key, None) for key in ("polygon", "mask"))
        inputs += [] if cells is None else input_files(cells)
        path = out and self._output(out, *endings, inputs=inputs)
        draws = self._asked_of(options, cells)
        answer = question(draws, options)
        if held := getattr(options, "hold", None):
            answer.attrs["held"] = ", ".join(f"{name}={value:g}" for name, value in held.items())
        support.warn_if_large(answer)
        return self._delivered(answer, draws, path, question.__name__.replace("_", "-"))

    def _over_area(
        self, question: Question, kind: type[asked.OverArea], options: dict[str, Any], out: Out
    ) -> xr.Dataset:
        """A `grid` is any source of a table, so it may be in memory, as no option can be."""
        cells = options.pop("grid", None)
        return self._answer(question, kind.parse(options), out, cells=cells)

    def _delivered(
        self, answer: xr.Dataset, draws: "JointDraws", path: Out, command: str
    ) -> xr.Dataset:
        """An answer, once its warnings are given and its file is written."""
        from dpcmpi.models.dpc.products.support import depth_gaps, held_covariates

        self.warn_if_unconverged()
        setting = draws.fitted.setting
        for warning in held_covariates(setting) + depth_gaps(setting) * ("depth" in answer.dims):
            log.warning("%s", warning)
        if path:
            _write(Path(path), answer, command)
        return answer

    def area_mean(self, *, out: Out = None, **options: Any) -> xr.Dataset:
        """The area-weighted mean of the field through time, and its rate of change.

        Parameters
        ----------
        out : str or path, optional
            A .csv or .nc file to write the answer to.
        **options
            The options of `dpcmpi area-mean`. The area is the run's region, or a `region`, a
            `polygon` file or a `mask` file. `grid` is a table of cells, as a file or a DataFrame,
            with `lon`, `lat`, `area_km2` and a column for each covariate that has no map; or
            `hold={"name": value}` gives such a covariate one value. `annual`, `months`, `anomaly`
            and `base_period` choose the times. A water column takes `depth` or
            `between=(top, bottom)`.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd` and the 95% interval `lower` to `upper`, along `time` or `year`.
            `field_trend` is the least-squares slope of that series per decade, and `trend` is the
            area mean of the model's trend term.

        Examples
        --------
        >>> summers = run.area_mean(annual=True, months=(6, 7, 8))
        >>> summers["mean"].dims
        ('year',)
        """
        from dpcmpi.models.dpc.products.averages import area_mean

        return self._over_area(area_mean, asked.AreaMeanOptions, options, out)

    def total(self, *, out: Out = None, **options: Any) -> xr.Dataset:
        """The integral of the field over an area, or the area in which it is beyond a threshold.

        The integral is in the data's units times km2, so a density in kg/km2 gives a survey index
        in kg. It is computed within each joint draw, and then summarised.

        Parameters
        ----------
        out : str or path, optional
            A .csv or .nc file to write the answer to.
        **options
            Those of `area_mean`, and the thresholds `above` and `below`. With either, the answer
            is the area in km2 in which the field is beyond it; with both, between them.

        Returns
        -------
        xarray.Dataset
            Along `time` or `year`: `mean`, `sd`, the 95% interval `lower` to `upper`, the
            coefficient of variation `cv`, the centre of gravity `centre_lon` and `centre_lat` with
            their intervals, and `n_observations`, which is 0 where there was no survey.
            `area_km2` is the whole area.

        Examples
        --------
        >>> warm = run.total(above=20, annual=True, months=(7, 8, 9))
        >>> bool((warm["upper"] <= warm["area_km2"]).all())
        True
        """
        from dpcmpi.models.dpc.products.totals import total

        return self._over_area(total, asked.TotalOptions, options, out)

    def exceedance(self, *, out: Out = None, **options: Any) -> xr.Dataset:
        """Maps of the probability that each month's mean field is beyond a threshold.

        Parameters
        ----------
        out : str or path, optional
            A .nc file to write the maps to.
        **options
            The options of `dpcmpi exceedance`. Give `above`, `below` or both. With `anomaly=True`
            the threshold is for the departure from the climatology of `base_period`. `period`,
            `months` and `annual` choose the times; `region`, `polygon`, `mask`, `resolution` and
            `depth` the places. `hold={"name": value}` gives a covariate one value.

        Returns
        -------
        xarray.Dataset
            `probability`, along `time` or `year`, `lat` and `lon`.

        Examples
        --------
        >>> heatwave = run.exceedance(anomaly=True, above=1.5, months=8)
        >>> heatwave["probability"].dims
        ('time', 'lat', 'lon')
        """
        from dpcmpi.models.dpc.products.exceedance import exceedance

        return self._answer(exceedance, asked.ExceedanceOptions.parse(options), out, _NETCDF)

    def transect(
        self, start: asked.Place, end: asked.Place, *, out: Out = None, **options: Any
    ) -> xr.Dataset:
        """The mean field along a line, or a section through a water column.

        Parameters
        ----------
        start, end : (float, float)
            The longitude and latitude of each end. The line is straight in those coordinates.
        out : str or path, optional
            A .csv or .nc file to write the answer to.
        **options
            The `months` and `period` to average over, the number of `points`, and one `depth` of a
            water column.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd` and the 95% interval `lower` to `upper`, along `distance` in km. A section
            also has `depth`.

        Examples
        --------
        >>> run.transect((-69, 35), (-61, 39), months=8, points=20)["mean"].shape
        (20,)
        """
        from dpcmpi.models.dpc.products.sections import transect

        options |= {"start": start, "end": end}
        return self._answer(transect, asked.TransectOptions.parse(options), out)

    def profile(self, at: asked.Place, *, out: Out = None, **options: Any) -> xr.Dataset:
        """The mean field down a water column at one place.

        Parameters
        ----------
        at : (float, float)
            The longitude and latitude.
        out : str or path, optional
            A .csv or .nc file to write the answer to.
        **options
            The `months` and `period` to average over.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd` and the 95% interval `lower` to `upper`, along `depth`.

        Examples
        --------
        >>> deep = casts[:40].merge(pd.DataFrame({"depth": [0, 100]}), how="cross")
        >>> deep["temperature"] -= deep["depth"] / 25
        >>> column = dpcmpi.fit(deep, "column", depths=[0, 100], resolution=2, spacing=4, draws=2)
        >>> column.profile((-65, 37))["mean"].dims
        ('depth',)
        """
        from dpcmpi.models.dpc.products.sections import profile

        return self._answer(profile, asked.ProfileOptions.parse(options | {"at": at}), out)

    def seasonal_cycle(self, at: asked.Place, *, out: Out = None, **options: Any) -> xr.Dataset:
        """The twelve monthly means at one place.

        Parameters
        ----------
        at : (float, float)
            The longitude and latitude.
        out : str or path, optional
            A .csv or .nc file to write the answer to.
        **options
            The `period` to average over, and the `depth` in a water column.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd` and the 95% interval `lower` to `upper`, along `month`.

        Examples
        --------
        >>> cycle = run.seasonal_cycle((-65, 37))["mean"]
        >>> bool(cycle.sel(month=8) > cycle.sel(month=2))
        True
        """
        from dpcmpi.models.dpc.products.sections import seasonal_cycle

        options |= {"at": at}
        return self._answer(seasonal_cycle, asked.SeasonalCycleOptions.parse(options), out)

    def difference(
        self, before: asked.Years, after: asked.Years, *, out: Out = None, **options: Any
    ) -> xr.Dataset:
        """Map the change in the mean field from one span of years to another.

        Parameters
        ----------
        before, after : (int, int)
            The first and last year of each span.
        out : str or path, optional
            A .csv or .nc file to write the answer to.
        **options
            `months`, `region`, `resolution`, and the `depth` in a water column.

        Returns
        -------
        xarray.Dataset
            Maps of `mean`, `sd` and the 95% interval `lower` to `upper`, and of `prob_positive`.
            `area_mean` is the change over the whole area.

        Examples
        --------
        >>> run.difference((1981, 1982), (1984, 1985))["prob_positive"].dims
        ('lat', 'lon')
        """
        from dpcmpi.models.dpc.products.averages import difference

        options |= {"before": before, "after": after}
        return self._answer(difference, asked.DifferenceOptions.parse(options), out)

    def ensemble(self, *, out: Out = None, **options: Any) -> xr.Dataset:
        """Joint draws of the whole field, to carry its uncertainty into other work.

        Parameters
        ----------
        out : str or path, optional
            A .nc file to write the draws to.
        **options
            The options of `dpcmpi ensemble`: the number of `members`; `period` and `months` for
            the times; `region`, `polygon`, `mask`, `resolution` and `depth` for the places; and
            `hold={"name": value}` to give a covariate one value.

        Returns
        -------
        xarray.Dataset
            Along `member`: the monthly `field`, the `climatology` and the `trend`.

        Examples
        --------
        >>> julys = run.ensemble(members=4, months=7)
        >>> julys["field"].dims
        ('member', 'time', 'lat', 'lon')
        """
        from dpcmpi.models.dpc.products.ensembles import ensemble

        return self._answer(ensemble, asked.EnsembleOptions.parse(options), out, _NETCDF)

    def remap(self, *, out: Out = None, **options: Any) -> xr.Dataset:
        """Make the atlas on another grid or for another base period, without refitting.

        Parameters
        ----------
        out : str or path, optional
            A .nc file to write the atlas to.
        **options
            `resolution`, `region`, `base_period`, and one `depth` of a water column.

        Returns
        -------
        xarray.Dataset
            The variables of `atlas`.

        Examples
        --------
        >>> run.remap(resolution=2, base_period=(1981, 1983)).attrs["base_period"]
        '1981-1983'
        """
        from dpcmpi.models.dpc.products.ensembles import remap

        path, settings = out and self._output(out, *_NETCDF), asked.RemapOptions.parse(options)
        draws = self.joint_draws()
        atlas = identified(remap(draws, settings, self.used_rows), self.options, self.summary)
        return self._delivered(atlas, draws, path, "remap")

    @functools.cached_property
    def rows(self) -> pd.DataFrame:
        """Each observation used, in input order, with its fit, p-value and outlier probability.

        Stray rows, if there were any, have no fit, and their reason in a column `dropped`.
        """
        self._main_model_only()
        path = self.folder / "rows.parquet"
        try:
            with path.open("rb") as stream:
                rows = pd.read_parquet(stream).sort_values(["source", "row"], ignore_index=True)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: missing or damaged ({error})") from None
        codes, names = pd.factorize(pd.Index(self.summary["sources"] or [""]))
        return rows.assign(source=pd.Categorical.from_codes(codes[rows["source"]], names))

    @property
    def used_rows(self) -> pd.DataFrame:
        """The table `rows`, without the stray rows."""
        return self.rows[self.rows["dropped"].isna()] if "dropped" in self.rows else self.rows

    def save_rows(self, out: str | PathLike[str], outliers: bool = False) -> int:
        """Write the table `rows`, of each observation and its fit, as CSV.

        Parameters
        ----------
        out : str or path
            The file to write.
        outliers : bool
            Write only the probable outliers and the stray rows.

        Returns
        -------
        int
            The number of rows written.

        Examples
        --------
        >>> run.save_rows("rows.csv")
        400
        """
        path, rows = self._output(out, *_CSV), self.rows
        rows = rows[rows["outlier_probability"].fillna(1) > 0.5] if outliers else rows
        self.warn_if_unconverged()
        with replacing(path, "rows") as scratch:
            write_table(scratch, rows)
        return len(rows)

    @functools.cached_property
    def offsets(self) -> pd.DataFrame:
        """Each platform's offset, with no `day`, and its daily offsets, which add to it."""
        self._main_model_only()
        if not getattr(self.options, "platform_offsets", False):
            raise InputError(f"{self.path}: this run has no platform offsets")
        path = self.folder / "offsets.csv"
        try:
            table = pd.read_csv(path, dtype={"platform": str, "day": str}, keep_default_na=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: missing or damaged ({error})") from None
        names = self.joint_draws().fitted.platforms.tolist()  # as they were before made harmless
        platform = table["platform"].map({as_text(name): name for name in names})
        return table.assign(platform=platform, day=table["day"].to_numpy(str).astype("M8[s]"))
