"""Figures of `mrf`, after those of Lavine and Lozier."""

import dataclasses
import functools
import itertools

import numpy as np
from matplotlib.axes import Axes

from dpcmpi.geo.region import Region
from dpcmpi.report import style
from dpcmpi.report.maps import Chart
from dpcmpi.report.parts import Map, Panel, Section, Table, Viewer
from dpcmpi.report.plots import Plots, add_legend, annotate, band, described, figure, note_numbers

_MOST_DOTS, _TRANSECT_RINGS = 5000, 60
_WHERE = {"transect": "along the transect", "box": "in the box", "region": "over the region"}


class Figures(Plots):
    """The figures of a run of `mrf`."""

    @functools.cached_property
    def chart(self) -> Chart:
        box = Region(*self._stored["region"].tolist())
        return dataclasses.replace(Chart.of(self._atlas), box=box, binned=True)

    @property
    def _periods(self) -> list[str]:
        """In years where they are whole, and otherwise in decimal years."""
        bounds = np.round(self._run.summary["period_bounds"], 2)
        whole = not (bounds % 1).any()
        spans = (dict.fromkeys((start, end - whole)) for start, end in itertools.pairwise(bounds))
        return ["–".join(f"{year:g}" for year in span) for span in spans]

    @described("map")
    def field(self, year: int | None = None) -> Map:
        """The posterior mean in one period, by default the last."""
        bounds = np.array(self._run.summary["period_bounds"])
        year = int(bounds[-1]) - 1 if year is None else year
        self._need(bounds[0] <= year < bounds[-1], f"map for {year}")
        period = np.searchsorted(bounds, year + 0.5, "right") - 1
        title = self._periods[period]
        return self._field(self._atlas["field"][period], "value", title, self._variable())

    @described("map")
    def climatology(self) -> Map:
        """The mean over periods, all weighted alike."""
        return self._field(self._map("climatology"), "value", "Climatology", self._variable())

    @described("map")
    def climatology_sd(self) -> Map:
        """Its posterior standard deviation."""
        title = "Uncertainty of the climatology"
        return self._field(self._map("climatology_sd"), "spread", title, "standard deviation")

    @described("map")
    def coverage(self) -> Map:
        """The observations in each bin, over all periods. A line of rings is the transect."""
        shown = self._counts(self._atlas["n_observations"].sum("time"), "Observations")
        if (transect := getattr(self._run.options, "transect", None)) is None:
            return shown
        along = np.linspace(*self.chart.box[:2], _TRANSECT_RINGS)
        return dataclasses.replace(shown, marked=(along, np.full(along.size, transect)))

    @figure("half")
    def series(self, ax: Axes) -> None:
        """The average in each period, with its interval. Local regressions, which have no bins,
        are a check on it."""
        summary = self._run.summary
        name, bounds = summary["series_of"], np.array(summary["period_bounds"])
        years = (bounds[:-1] + bounds[1:]) / 2
        mean, lower, upper = (self._atlas[name + end].values for end in ("", "_lower", "_upper"))
        band(ax, years, mean, lower, upper, marker="o", markersize=3, label="Random field")
        checks = {f"local_{kind}": x["series"] for kind, x in summary["local_regression"].items()}
        note_numbers(ax, year=years, mean=mean, lower=lower, upper=upper, **checks)
        for (kind, check), dashes in zip(
            summary["local_regression"].items(), ("--", ":"), strict=False
        ):
            ax.plot(
                years, check["series"], dashes, color=style.INK, linewidth=1, label=f"Local {kind}"
            )
        ax.legend(ncols=3, loc="upper left")
        ax.margins(y=0.15)
        annotate(ax, f"Mean {self._variable()} {_WHERE.get(name, name)}", "Year", self._label())

    def _change_title(self) -> str:
        self._need("contrast" in self._run.summary, "--contrast")
        return "Change from {} to {}".format(*self._run.summary["contrast"]["years"])

    @figure("half")
    def contrast(self, ax: Axes) -> None:
        """The posterior of that average's change between two periods. The darker part is its
        interval."""
        title, found = self._change_title(), self._run.summary["contrast"]
        draws = np.ravel(self._run.posterior["posterior"].dataset["contrast"].values)
        density, edges = np.histogram(draws, int(np.clip(draws.size**0.5, 5, 40)), density=True)
        ax.stairs(density, edges, fill=True, color="#c6d7e8")
        inside = edges.clip(found["lower"], found["upper"])
        ax.stairs(density, inside, fill=True, color=style.BLUE)
        ax.axvline(0, color=style.INK, linewidth=0.6)
        title += f": {found['mean']:+.2g} ± {found['sd']:.2g}".replace("-", "−")
        title += f", P(rise) = {found['prob_positive']:.2f}"
        annotate(ax, title, self._label(name="change"), "Posterior density")
        note_numbers(ax, start=edges[:-1], end=edges[1:], density=density)

    @described("map")
    def change(self) -> Map:
        """The change in each bin. Rings mark where its sign is uncertain."""
        title = self._change_title()
        rows, columns = np.nonzero(np.abs(self._atlas["change_prob_positive"].values - 0.5) < 0.475)
        doubtful = self.chart.lon[columns], self.chart.lat[rows]
        return self._field(self._map("change"), "change", title, "change", marked=doubtful)

    @figure("half")
    def residuals(self, ax: Axes) -> None:
        """Residuals against distance from the bin's centre. If they grow with it, the bins are too
        coarse for the field's gradients."""
        distance, residual = self._stored["observed_distance"], self._stored["observed_residual"]
        some, table = (
            slice(None, None, distance.size // _MOST_DOTS + 1),
            self._run.summary["residuals"],
        )
        ax.scatter(distance[some], np.abs(residual[some]), 4, style.GREY, alpha=0.5, linewidths=0)
        medians = table["distance_km"], table["median_absolute"]
        ax.plot(*medians, "o-", color=style.RED, markersize=4, label="Median of each fifth")
        ax.set_ylim(0, 1.5 * np.percentile(np.abs(residual), 98) or None)
        annotate(
            ax, "Residuals", "Distance from the centre (km)", self._label(name="absolute residual")
        )
        add_legend(ax)
        note_numbers(ax, distance_km=distance[some], residual=residual[some])

    def _sensitivity(self) -> Table:
        rows = [
            (
                row["variant"],
                row.get("sigma_data"),
                *map(row.get("contrast", {}).get, ("mean", "sd")),
            )
            for row in self._run.summary["sensitivity"]
        ]
        return Table("Sensitivity", ("Variant", "Noise SD", "Change", "Its SD"), rows)

    def sections(self) -> list[Section]:
        counts = self._atlas["n_observations"].sum(("lat", "lon")).values
        start = int(counts.argmax())
        viewer = Viewer(
            "Field", self._atlas, "field", "value", self._variable(), start, self._periods
        )
        return [
            Section(
                "Maps", [viewer, Panel("climatology"), Panel("climatology_sd"), Panel("coverage")]
            ),
            Section("Change", [Panel("series"), Panel("contrast"), Panel("change")]),
            Section("Checks", [Panel("residuals"), self._sensitivity()]),
        ]

    def stills(self) -> list[Panel]:
        return [Panel("field")]
