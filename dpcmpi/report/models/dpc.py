"""Figures of the main model's atlas, and its part of the page."""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, MultipleLocator

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.products import averages
from dpcmpi.models.dpc.products.options import AreaMeanOptions
from dpcmpi.report import style
from dpcmpi.report.maps import Chart
from dpcmpi.report.models.dpc_layers import Layers
from dpcmpi.report.parts import Panel, Section, Table, Viewer
from dpcmpi.report.plots import add_legend, annotate, band, figure
from dpcmpi.report.style import Scale

_SERIES_VALUES = 200_000_000
"""The default series reads about this many stored values at most, but 40 draws at least."""
_COMPARED = {"climatology": "value", "anomaly": "change", "trend": "change"}
_COMPARED |= {"unresolved_sd": "spread"}
_LAYERED_CAPTIONS = {
    "coverage": "Where the observations are.",
    "unresolved_sd": "How far observations stray from the field at their place and date, beyond "
    "their stated errors and offsets. The maps' intervals leave it out; predictions of new "
    "observations include it.",
    "extremes": "Observations with a p-value beyond 0.005 or 0.995. The fit has seen them and "
    "leans towards them, so a sound model has well under 1%. Clusters mark faulty cruises.",
    "trend": "The trend term: the steady change beneath the anomalies. It is hatched where its "
    "sign is uncertain: where its interval holds zero.",
}


def _parts(answer: xr.Dataset) -> list[np.ndarray]:
    return [answer[name].values for name in ("mean", "lower", "upper")]


def _mark_years(ax: Axes, years: np.ndarray) -> None:
    """Ticks at whole years or, for a short monthly series, at quarters."""
    if np.ptp(years) < 3 and (years % 1).any():
        ax.xaxis.set_major_locator(MultipleLocator(0.25))
        ax.xaxis.set_major_formatter(
            lambda year, _: f"{style.MONTHS[round(year % 1 * 12) % 12][:3]}\n{int(year)}"
        )
    else:
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        )


def _mark_unsupported(ax: Axes, answer: xr.Dataset, x: np.ndarray) -> None:
    """Dots behind the stretches of a line that are mostly unsupported."""
    if "unsupported" in answer and (lacking := answer["unsupported"].values > 0.5).any():
        half = np.gradient(x) / 2
        edges = np.column_stack([x - half, x + half]).ravel()
        look: dict[str, Any] = {"facecolor": "none", "edgecolor": "#b4bac2", "linewidth": 0}
        look |= {"hatch": "...", "label": "Unsupported", "transform": ax.get_xaxis_transform()}
        ax.fill_between(edges, 0, 1, np.repeat(lacking, 2).tolist(), zorder=0, **look)
        add_legend(ax)


def _sign_in_doubt(probability: xr.DataArray) -> np.ndarray:
    return 0.475 - np.abs(probability.values - 0.5)


class Figures(Layers):
    """The figures of a run of `fit`."""

    @property
    def _busiest(self) -> int:
        """The month with most observations."""
        return int(self._atlas["n_observations_by_time"].values.argmax())

    @property
    def _first_month(self) -> int:
        return int(self._atlas["climatology"].notnull().any(("lat", "lon")).values.argmax()) + 1

    def _anomaly_map(self, name: str, time: Any) -> tuple[xr.DataArray, str]:
        time = self._atlas["time"].values[self._busiest] if time is None else time
        values = self._map(name, time=f"{time}-15" if len(str(time)) == 7 else time)
        date = values["time"].dt
        return values, f"{style.MONTHS[int(date.month) - 1]} {int(date.year)}"

    @figure("map")
    def climatology(self, ax: Axes, month: int | None = None) -> None:
        """The mean of one calendar month over the base period, with all years weighted alike."""
        values = self._map("climatology", month=self._first_month if month is None else month)
        title = f"{style.MONTHS[int(values['month']) - 1]}, {self._atlas.attrs['base_period']}"
        self._shade(ax, values, "value", title.replace("-", "–"), self._variable())

    @figure("map")
    def anomaly(self, ax: Axes, time: Any = None) -> None:
        """One month's field less its climatology.

        `time` is like "2012-07"; by default it is the month with most observations.
        """
        values, date = self._anomaly_map("anomaly", time)
        self._shade(ax, values, "change", f"Anomaly in {date}", "anomaly")

    @figure("map")
    def trend(self, ax: Axes) -> None:
        """The linear trend. It is hatched where its sign is uncertain: where its interval holds
        zero."""
        self._need(self._has("trend"), "trend")
        self._shade(ax, self._map("trend"), "change", f"Trend of {self._variable()}", "trend")
        self.chart.hatch(ax, _sign_in_doubt(self._atlas["trend_prob_positive"]))

    @figure("map")
    def field_trend(self, ax: Axes) -> None:
        """The least-squares slope of the whole field over the period, anomalies included: what did
        happen, be it steady or not. It is hatched where its interval holds zero."""
        title = f"Slope of the monthly {self._variable()}"
        self._shade(ax, self._map("field_trend"), "change", title, "slope")
        lower, upper = (self._atlas[f"field_trend_{end}"].values for end in ("lower", "upper"))
        self.chart.hatch(ax, np.minimum(-lower, upper))

    @figure("map")
    def trend_sd(self, ax: Axes) -> None:
        """The posterior standard deviation of the trend."""
        self._need(self._has("trend"), "trend")
        self._spread(ax, self._map("trend_sd"), "Uncertainty of the trend")

    @figure("map")
    def climatology_sd(self, ax: Axes, month: int | None = None) -> None:
        """The posterior standard deviation of the climatology, averaged over the months.

        Or in one `month`.
        """
        values = self._atlas["climatology_sd"].mean("month", keep_attrs=True)
        values = values if month is None else self._map("climatology_sd", month=month)
        self._spread(ax, values, "Uncertainty of the climatology")

    @figure("map")
    def anomaly_sd(self, ax: Axes, time: Any = None) -> None:
        """The posterior standard deviation of a month's anomaly, averaged over the record.

        Or at one `time`.
        """
        if time is None:
            mapped = np.isfinite(self._atlas["climatology"].values).any(axis=(1, 2))
            every = self._atlas["anomaly_sd"]
            months = np.flatnonzero(np.resize(mapped, every.sizes["time"]))
            values = every[0].copy(data=sum(every.values[at] for at in months) / months.size)
            self._spread(ax, values.drop_vars("time"), "Uncertainty of a monthly anomaly")
        else:
            values, date = self._anomaly_map("anomaly_sd", time)
            self._spread(ax, values, f"Uncertainty of the anomaly in {date}")

    @functools.cached_property
    def _series(self) -> xr.Dataset:
        posterior = self._run.joint_draws()
        each = posterior.fitted.draw_size + 100 * self.chart.lon.size * self.chart.lat.size
        limited = dataclasses.replace(posterior, most=max(40, _SERIES_VALUES // each))
        return averages.area_mean(limited, AreaMeanOptions(anomaly=True))

    @figure("wide")
    def area_mean(self, ax: Axes, **question: Any) -> None:
        """The area-weighted mean of the anomaly, with its interval from the joint draws.

        Keywords are those of `Run.area_mean`.
        """
        question = {"anomaly": True} | question
        series = self._series if question == {"anomaly": True} else self._run.area_mean(**question)
        if "year" in series.dims:
            years, look = series["year"].values, {"marker": "o", "markersize": 3}
        else:
            time, look = series["time"].dt, {"linewidth": 1}
            years = time.year.values + (time.month.values - 0.5) / 12
        band(ax, years, *_parts(series), **look)
        if question["anomaly"]:
            ax.axhline(0, color=style.INK, linewidth=0.5, zorder=0)
        if "trend" in series:
            line = (
                series["mean"].values.mean() + float(series["trend"]) * (years - years.mean()) / 10
            )
            ax.plot(years, line, color=style.RED, label=style.literal(f"Trend: {_trend(series)}"))
            add_legend(ax)
        ax.margins(x=0.005)
        _mark_years(ax, years)
        name = "anomaly" if question["anomaly"] else None
        share = float(series["unsupported"].mean()) if "unsupported" in series else 0
        lacking = f" ({share:.0%} of the area is unsupported)" * (share >= 0.005)
        annotate(ax, f"Area mean of {self._variable()}{lacking}", "Year", self._label(name=name))

    @figure("half")
    def seasonal_cycle(self, ax: Axes, **question: Any) -> None:
        """The monthly means at one place, with their intervals.

        Keywords are those of `Run.seasonal_cycle`, which needs `at`.
        """
        cycle = self._run.seasonal_cycle(**question)
        band(ax, cycle["month"].values, *_parts(cycle), marker="o", markersize=3)
        _mark_unsupported(ax, cycle, cycle["month"].values)
        ax.set_xticks(range(1, 13), [month[:3] for month in style.MONTHS])
        annotate(ax, f"Seasonal cycle at {_place(cycle)}", y=self._label())

    @figure("half")
    def transect(self, ax: Axes, **question: Any) -> None:
        """The mean field along a line, with its interval.

        Keywords are those of `Run.transect`, which needs `start` and `end`.
        """
        line = self._run.transect(**question)
        band(ax, line["distance"].values, *_parts(line))
        _mark_unsupported(ax, line, line["distance"].values)
        first, last = (_place(line.isel(distance=end)) for end in (0, -1))
        annotate(ax, f"From {first} to {last}", "Distance (km)", self._label())

    @figure("map")
    def difference(self, ax: Axes, **question: Any) -> None:
        """One period less another, hatched where the sign is uncertain.

        Keywords are those of `Run.difference`, which needs `before` and `after`.
        """
        change = self._run.difference(**question)
        chart, values = Chart.of(change, mask=self.chart.mask), change["mean"].values
        title = "{}–{} less {}–{}".format(*question["after"], *question["before"])
        chart.shade(ax, values, Scale.of(values, "change"), title, self._label(name="change"))
        chart.hatch(ax, _sign_in_doubt(change["prob_positive"]))
        if "unsupported" in change:
            chart.stipple(ax, 1 - change["unsupported"].values)

    @functools.cached_property
    def _truth(self) -> xr.Dataset:
        """The simulated truth, on the atlas's grid and months."""
        truth, atlas = self._run.truth, self._atlas
        self._need(truth is not None, "simulated truth")
        assert truth is not None
        if not set(_COMPARED) <= set(truth) or not truth["time"].equals(atlas["time"]):
            raise InputError(
                "--truth: not a file of `dpcmpi simulate --truth` for the run's period"
            )
        if truth["lon"].equals(atlas["lon"]) and truth["lat"].equals(atlas["lat"]):
            return truth
        return truth.interp(lon=atlas["lon"], lat=atlas["lat"])

    def _beside(self, ax: Axes, name: str, true: bool) -> None:
        if name not in _COMPARED:
            raise InputError(f"name '{name}': give one of {', '.join(_COMPARED)}")
        truth, found, title = (
            self._truth[name],
            self._map(name),
            name.replace("_sd", " variability"),
        )
        if name == "climatology":
            month = self._first_month - 1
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
        self._shade(ax, truth if true else found, kind, title, legend, scale=scale, known=true)

    @figure("map")
    def truth(self, ax: Axes, name: str = "climatology") -> None:
        """The field that the data were simulated from."""
        self._beside(ax, name, true=True)

    @figure("map")
    def recovered(self, ax: Axes, name: str = "climatology") -> None:
        """The posterior mean, on the same scale."""
        self._beside(ax, name, true=False)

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

    def sections(self) -> list[Section]:
        atlas, variable = self._atlas, self._variable()
        viewer = functools.partial(Viewer, supported=atlas.get("supported"))
        viewers = [
            viewer("Climatology", atlas, "climatology", "value", variable, self._first_month - 1),
            viewer("Anomaly", atlas, "anomaly", "change", "anomaly", self._busiest),
        ]
        base = atlas.attrs["base_period"].replace("-", "–")
        about = (
            f"Monthly means of {base}, with all years weighted alike, and each month's departure."
        )

        def panels(*names: str) -> list[Panel]:
            captions = _LAYERED_CAPTIONS if self._layered else {}
            return [Panel(name, caption=captions.get(name, "")) for name in names]

        slope = ["field_trend"] * self._layered
        misfit: list[Panel | Table] = [
            *panels("unresolved_sd", "extremes", "outliers", "offsets"),
            *self._misfit_tables(),
        ]
        return [
            *([] if self._run.truth is None else [self._recovery()]),
            Section("Climatology and anomalies", viewers, about),
            Section("Change", panels("area_mean", "trend", "trend_sd", *slope)),
            Section("Uncertainty", panels("climatology_sd", "anomaly_sd")),
            Section("Scales and calibration", panels("variance", "calibration")),
            Section("Data", panels("coverage", "coverage_in_time")),
            Section("Structure", panels("kernels", "discount")),
            Section("Misfit", misfit),
        ]

    def stills(self) -> list[Panel]:
        return [*(Panel("climatology", {"month": month}) for month in (1, 7)), Panel("anomaly")]


def _place(point: xr.Dataset) -> str:
    return f"{style.latitude(float(point['lat']))} {style.longitude(float(point['lon']))}"


def _trend(series: xr.Dataset) -> str:
    mean, lower, upper = (float(series[f"trend{end}"]) for end in ("", "_lower", "_upper"))
    digits = int(np.clip(1 - np.floor(np.log10(max(upper - lower, 1e-9))), 0, 9))
    units = style.spell(series["trend"].attrs.get("units")) or "per decade"
    text = f"{mean:+.{digits}f} {units} ({lower:+.{digits}f} to {upper:+.{digits}f})"
    return text.replace("-", "−")
