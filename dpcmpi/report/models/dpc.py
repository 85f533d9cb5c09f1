"""Figures of the main model's atlas, and its part of the page."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.products import vertical
from dpcmpi.report import style
from dpcmpi.report.models.dpc_checks import at_depth
from dpcmpi.report.models.dpc_questions import sign_in_doubt
from dpcmpi.report.models.dpc_totals import Totals
from dpcmpi.report.parts import Map, MonthlyRows, Panel, Section, Table, Viewer
from dpcmpi.report.plots import described
from dpcmpi.report.style import Scale

_JULYS = slice(6, None, 12)
"""A row that has only a year is dated in its middle, and that month's maps stand for the year."""
_COMPARED = {"climatology": "value", "anomaly": "change", "trend": "change"}
_COMPARED |= {"unresolved_sd": "spread"}
_LAYERED_CAPTIONS = {
    "coverage": "Where the observations are.",
    "unresolved_sd": "The scatter of observations about the field, beyond their stated errors and "
    "offsets. The maps' intervals leave it out, and predictions of new observations include it.",
    "extremes": "Observations with a p-value beyond 0.005 or 0.995. They were used in the fit, so "
    "a sound model has well under 1%. Clusters mark faulty cruises.",
    "trend": "The model's linear trend term, which leaves out what slow anomalies explain. It is "
    "hatched where its 95% interval includes zero.",
}


def _without_seasons(cycle: Viewer) -> Viewer:
    """The one map that stands for all twelve months."""
    return replace(
        cycle,
        title=cycle.title.replace("Climatology", "Mean of all years").rstrip(","),
        atlas=cycle.atlas.isel(month=_JULYS.start),
        start=0,
        call=cycle.call.replace("{at}", "7"),
    )


def _by_year(series: Viewer) -> Viewer:
    """A stop for each year, in place of each month."""
    atlas = series.atlas.isel(time=_JULYS)

    def rows() -> MonthlyRows:
        assert series.rows
        counts, boxes = series.rows()
        return MonthlyRows(counts[_JULYS], boxes[_JULYS])

    return replace(
        series,
        atlas=atlas,
        start=series.start // 12,
        labels=atlas["time"].dt.year.values.astype(str).tolist(),
        call=series.call.replace("{at}", "{at}-07"),
        rows=rows,
        period="year",
    )


class Figures(Totals):
    """The figures of a run of `fit`. A water column's maps take one of its mapped depths."""

    @property
    def _busiest(self) -> int:
        """The month with most observations."""
        return int(self._atlas["n_observations_by_time"].values.argmax())

    @property
    def _fullest_month(self) -> int:
        """The calendar month with most observations."""
        return int(self._atlas["n_observations_by_time"].values.reshape(-1, 12).sum(0).argmax()) + 1

    @property
    def _first_month(self) -> int:
        known = self._level(None)["climatology"].notnull()
        return int(known.any(("lat", "lon")).values.argmax()) + 1

    def _anomaly_map(
        self, name: str, time: Any, depth: float | None = None
    ) -> tuple[xr.DataArray, str]:
        time = self._atlas["time"].values[self._busiest] if time is None else time
        values = self._map(name, time=f"{time}-15" if len(str(time)) == 7 else time, depth=depth)
        date = values["time"].dt
        month = "" if self._yearly else f"{style.MONTHS[int(date.month) - 1]} "
        return values, f"{month}{int(date.year)}"

    @described("map")
    def climatology(self, month: int | None = None, depth: float | None = None) -> Map:
        """The mean of one calendar month over the base period, with all years weighted alike."""
        month = self._first_month if month is None else month
        values = self._map("climatology", month=month, depth=depth)
        name = "Mean" if self._yearly else style.MONTHS[int(values["month"]) - 1]
        title = f"{name}, {self._atlas.attrs['base_period']}"
        return self._field(values, "value", title.replace("-", "–"), self._variable())

    @described("map")
    def anomaly(self, time: Any = None, depth: float | None = None) -> Map:
        """One month's field less its climatology.

        `time` is like "2012-07"; by default it is the month with most observations.
        """
        values, date = self._anomaly_map("anomaly", time, depth)
        rows = self._atlas["n_observations_by_time"].sel(time=values["time"])
        if self._yearly:
            rows = self._atlas["n_observations_by_time"].sel(time=date).sum()
        empty = f", a {'year' if self._yearly else 'month'} with no rows"
        title = f"Anomaly in {date}" + empty * bool(rows == 0)
        return self._field(values, "change", title, "anomaly")

    @described("map")
    def trend(self, depth: float | None = None) -> Map:
        """The linear trend. It is hatched where its 95% interval includes zero."""
        self._need(self._has("trend"), "trend")
        values = self._map("trend", depth=depth)
        doubtful = sign_in_doubt(self._level(depth)["trend_prob_positive"])
        title = f"Trend{' term' * self._layered} of {self._variable()}"
        return self._field(values, "change", title, "trend", doubtful=doubtful)

    @described("map")
    def field_trend(self, depth: float | None = None) -> Map:
        """The least-squares slope of the whole field, anomalies included: the change that happened
        over the period. It is hatched where its 95% interval includes zero."""
        title = f"Slope of the {self._step} {self._variable()}"
        values = self._map("field_trend", depth=depth)
        lower, upper = (
            self._level(depth)[f"field_trend_{end}"].values for end in ("lower", "upper")
        )
        return self._field(values, "change", title, "slope", doubtful=np.minimum(-lower, upper))

    @described("map")
    def trend_sd(self, depth: float | None = None) -> Map:
        """The posterior standard deviation of the trend."""
        self._need(self._has("trend"), "trend")
        return self._spread(self._map("trend_sd", depth=depth), "Uncertainty of the trend")

    @described("map")
    def climatology_sd(self, month: int | None = None, depth: float | None = None) -> Map:
        """The posterior standard deviation of the climatology, averaged over the months.

        Or in one `month`.
        """
        values = self._level(depth)["climatology_sd"].mean("month", keep_attrs=True)
        values = values if month is None else self._map("climatology_sd", month=month, depth=depth)
        return self._spread(values, "Uncertainty of the climatology")

    @described("map")
    def anomaly_sd(self, time: Any = None, depth: float | None = None) -> Map:
        """The posterior standard deviation of a month's anomaly, averaged over the record.

        Or at one `time`.
        """
        if time is None:
            mapped = np.isfinite(self._level(None)["climatology"].values).any(axis=(1, 2))
            every = self._level(depth)["anomaly_sd"]
            months = np.flatnonzero(np.resize(mapped, every.sizes["time"]))
            values = every[0].copy(data=sum(every.values[at] for at in months) / months.size)
            return self._spread(values.drop_vars("time"), f"Uncertainty of a {self._step} anomaly")
        values, date = self._anomaly_map("anomaly_sd", time, depth)
        return self._spread(values, f"Uncertainty of the anomaly in {date}")

    @functools.cached_property
    def _truth(self) -> xr.Dataset:
        """The simulated truth, on the atlas's grid and months."""
        truth, atlas = self._run.truth, self._atlas
        self._need(truth is not None, "simulated truth")
        if self._depths:
            raise InputError("--truth: a simulated truth is of one level, and this run has several")
        assert truth is not None
        if not set(_COMPARED) <= set(truth) or not truth["time"].equals(atlas["time"]):
            raise InputError(
                "--truth: not a file of `dpcmpi simulate --truth` for the run's period"
            )
        if truth["lon"].equals(atlas["lon"]) and truth["lat"].equals(atlas["lat"]):
            return truth
        return truth.interp(lon=atlas["lon"], lat=atlas["lat"])

    def _beside(self, name: str, true: bool) -> Map:
        if name not in _COMPARED:
            raise InputError(f"name '{name}': give one of {', '.join(_COMPARED)}")
        truth, found, title = (
            self._truth[name],
            self._map(name),
            name.replace("_sd", " variability"),
        )
        if name == "climatology":
            month = self._fullest_month - 1
            truth, found, title = truth[month], found[month], f"{style.MONTHS[month]} climatology"
        elif name == "anomaly":
            found, date = self._anomaly_map(name, None)
            truth, title = truth[self._busiest], f"anomaly in {date}"
        legend = {"climatology": self._variable(), "unresolved_sd": "standard deviation"}.get(
            name, name
        )
        kind: Any = _COMPARED[name]
        scale = Scale.of([truth.values, found.values], kind, legend)
        title = f"{'True' if true else 'Recovered'} {title}"
        if true:
            return Map(truth.rename(None), kind, title, legend, truth.attrs.get("units"), scale)
        return self._field(found, kind, title, legend, scale=scale)

    @described("map")
    def truth(self, name: str = "climatology") -> Map:
        """The field that the data were simulated from."""
        return self._beside(name, true=True)

    @described("map")
    def recovered(self, name: str = "climatology") -> Map:
        """The posterior mean, on the same scale."""
        return self._beside(name, true=False)

    def _recovery(self) -> Section:
        rows = []
        for name in ("climatology", "anomaly", "trend")[: 2 + self._has("trend")]:
            truth, found, sd = self._truth[name], self._atlas[name], self._atlas[f"{name}_sd"]
            known = np.isfinite(truth.values + found.values)
            true, mean, spread = (each.values[known].astype(float) for each in (truth, found, sd))
            error, name = mean - true, style.label(name, found.attrs.get("units"))
            covered = np.mean(np.abs(error) <= 1.96 * spread)
            rows.append((name, true.std(), np.sqrt(np.mean(error**2)), 100 * covered))
        columns = "", "SD of the truth", "RMS error", "Within 1.96 SD (%)"
        note = (
            "Intervals describe a field as smooth as the knots, so they miss the truth more often "
            "where it has finer detail, as the climatology has at the Gulf Stream."
        )
        note = "" if self._layered else note
        table = Table(
            "Over all sea points and months", columns, rows, note, decimals={columns[3]: 0}
        )
        pairs = [
            Panel(side, {"name": name}) for name in _COMPARED for side in ("truth", "recovered")
        ]
        text = "The truth is a formula, not a draw from the model."
        return Section("Truth and recovery", [*pairs, table], text)

    @property
    def _shown_depths(self) -> list[float]:
        """A water column's shallowest, its middle one and its deepest, of those with water."""
        if not self._depths:
            return []
        climatology = self._atlas["climatology"].sel(depth=self._depths)
        known = climatology.notnull().any(("month", "lat", "lon")).values
        return vertical.fewer(np.array(self._depths)[known], 3).tolist()

    def _viewers(self) -> list[Viewer]:
        """Anomalies take most of the page's bytes, so two depths at most get them."""
        month, variable, found = self._fullest_month, self._variable(), []
        for number, depth in enumerate(self._shown_depths or [None]):
            level = self._level(depth)
            where, keyword = (
                (f"{at_depth(level)},", f", depth={depth:g}") if self._depths else ("", "")
            )
            call = f"run.plot.{{name}}(month={{at}}{keyword})"
            cycle = Viewer(
                f"Climatology{where}", level, "climatology", "value", variable, month - 1
            )
            cycle = replace(cycle, call=call)
            found.append(_without_seasons(cycle) if self._yearly else cycle)
            if number < 2:
                call = f"run.plot.{{name}}(time='{{at}}'{keyword})"
                rows = functools.partial(self._monthly_rows, depth)
                series = Viewer(
                    f"Anomaly{where}", level, "anomaly", "change", "anomaly", self._busiest
                )
                series = replace(series, call=call, rows=rows)
                found.append(_by_year(series) if self._yearly else series)
        if self._depths:
            title = "Mean at" if self._yearly else f"{style.MONTHS[month - 1]} climatology at"
            call = f"run.plot.{{name}}(month={month}, depth={{at}})"
            column = self._atlas.sel(month=month)
            found.append(Viewer(title, column, "climatology", "value", variable, call=call))
        return found

    def _area_means(self) -> list[Panel]:
        """At each depth shown, where the atlas holds them."""
        if self._depths and "area_mean_anomaly" in self._atlas:
            return [Panel("area_mean", {"depth": depth}) for depth in self._shown_depths]
        return [Panel("area_mean")]

    def _column(self) -> list[Section]:
        spread = "The posterior standard deviation of that section."
        month = {"month": self._fullest_month}
        panels = [
            Panel("climatology_section", month),
            Panel("climatology_section", month | {"part": "sd"}, spread),
        ]
        text = (
            "`dpcmpi transect` and `dpcmpi profile` give any other line or place. Depth is drawn "
            "on a square-root scale."
        )
        return [Section("The water column", panels, text)] if self._depths else []

    def sections(self) -> list[Section]:
        atlas = self._atlas
        base = atlas.attrs["base_period"].replace("-", "–")
        about = (
            f"Monthly means of {base}, with all years weighted alike, and each month's departure."
        )
        if self._yearly:
            about = f"The mean of {base} and each year's departure. The rows have no dates."

        def panels(*names: str) -> list[Panel]:
            captions = _LAYERED_CAPTIONS if self._layered else {}
            return [Panel(name, caption=captions.get(name, "")) for name in names]

        slope = ["field_trend"] * self._layered
        deeper = [
            Panel("trend", {"depth": x}, _LAYERED_CAPTIONS["trend"]) for x in self._shown_depths[1:]
        ]
        effects = [Panel("effect", {"name": name}) for name in self._run.summary.get("effects", ())]
        has_noise = "family" not in self._run.summary.get("transform", {})
        misfit: list[Panel | Table] = [
            *panels(*["unresolved_sd"] * has_noise, "extremes", "outliers", "offsets"),
            *self._misfit_tables(),
        ]
        return [
            *([] if self._run.truth is None else [self._recovery()]),
            Section("Climatology and anomalies", self._viewers(), about),
            *self._column(),
            Section("Effects", effects),
            Section("Change", self._area_means() + panels(*slope, "trend", "trend_sd") + deeper),
            *self._totals_sections(),
            Section("Uncertainty", panels("climatology_sd", "anomaly_sd")),
            Section(
                "Scales and calibration",
                [
                    *panels("variance", "calibration", "variogram", "variogram_in_time"),
                    *self._local_calibration(),
                ],
            ),
            Section("Data", panels("coverage", "coverage_in_time")),
            Section("Structure", panels("kernels", "discount")),
            Section("Misfit", misfit),
        ]

    def stills(self) -> list[Panel]:
        months = [Panel("climatology", {"month": month}) for month in (1, 7)]
        return [*months, Panel("anomaly"), Panel("section"), Panel("profile")]
