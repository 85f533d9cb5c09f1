"""Figures that only a layered run has: its variances, its effects and its calibration."""

from typing import Any

import numpy as np
import pandas as pd
from cmocean import cm
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import KM_PER_DEGREE
from dpcmpi.models.dpc.validation.calibration import at_95
from dpcmpi.report import style
from dpcmpi.report.models.dpc_checks import Checks
from dpcmpi.report.plots import annotate, band, figure, note_numbers


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _plain_numbers(axis: Axis, decades: float) -> None:
    """Ticks such as 0.5, 1 and 2 on a logarithmic axis."""
    steps = [1.0] if decades > 3 else [1.0, 2.0, 5.0]
    few = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    axis.set_major_locator(ticker.LogLocator(subs=steps) if decades > 0.9 else few)
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_locator(ticker.NullLocator())


class Layers(Checks):
    """A run on a single lattice has none of these."""

    @property
    def _layered(self) -> bool:
        return "layers" in self._run.summary

    @property
    def _traced(self) -> list[str]:
        """Not each layer's sd, which the terms' sum up."""
        return [name for name in super()._traced if not name.startswith("layer_sd[")]

    def _variances(self) -> pd.DataFrame:
        """Posterior means, by term and spacing. A spacing of 0 stands for none."""
        self._need(self._layered, "layers")
        draws, layers = self._run.posterior["posterior"], pd.DataFrame(self._run.summary["layers"])
        layers["variance"] = (draws["layer_sd"] ** 2).mean(("chain", "draw")).values
        decades = self._atlas.sizes["time"] / 120
        layers.loc[layers["term"] == "trend", "variance"] *= decades**2 / 12
        noise = {"term": ["noise"], "variance": [float((draws["noise_sd"] ** 2).mean())]}
        layers = pd.concat([layers[layers["term"] != "regional trend"], pd.DataFrame(noise)])
        spacing = layers["spacing"].astype(float).fillna(0)
        table = layers.groupby([layers["term"], spacing])["variance"].sum().unstack()
        return table.loc[layers["term"].unique()]

    @figure("square")
    def variance(self, ax: Axes) -> None:
        """How the variance divides among terms and scales. Each cell has the standard deviation
        that the model has learned for its layers, at a typical observation; the trend's is that
        over the period. The margins have the shares of the whole variance."""
        table = self._variances()
        share, sd = table / table.sum().sum(), np.sqrt(table.to_numpy())
        norm = colors.LogNorm(1e-4, 1, clip=True)
        ax.pcolormesh(share, norm=norm, cmap=cm.tempo, edgecolors="white", linewidth=1)
        size = 8 if table.shape[1] < 10 else 6
        centred: dict[str, Any] = {"ha": "center", "va": "center", "size": size}
        for row, column in np.argwhere(np.isfinite(sd)):
            ink = "white" if norm(share.iloc[row, column]) > 0.5 else style.INK
            text = f"{sd[row, column]:,.0f}" if sd[row, column] >= 10 else f"{sd[row, column]:.2g}"
            ax.text(column + 0.5, row + 0.5, text, color=ink, **centred)
        rows, columns = table.shape
        for row, each in enumerate(share.sum(axis=1)):
            ax.text(columns + 0.5, row + 0.5, _percent(each), weight="bold", **centred)
        for column, each in enumerate(share.sum(axis=0)):
            ax.text(column + 0.5, rows + 0.5, _percent(each), weight="bold", **centred)
        km = [float(f"{each * KM_PER_DEGREE:.2g}") for each in table.columns]
        ax.set_xticks(np.arange(columns) + 0.5, [f"{each:g}" if each else "none" for each in km])
        ax.set_yticks(np.arange(rows) + 0.5, [style.capital(term) for term in table.index])
        ax.set(xlim=(0, columns + 1), ylim=(rows + 1, 0))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        title = self._modelled_label("standard deviation by term and scale")
        annotate(ax, title, "Spacing of the knots (km)")
        terms, scales = np.nonzero(np.isfinite(sd))
        note_numbers(
            ax,
            term=table.index[terms],
            spacing_km=table.columns[scales] * KM_PER_DEGREE,
            sd=sd[terms, scales],
            share_of_variance=share.to_numpy()[terms, scales],
        )

    def _variogram(self, ax: Axes, names: dict[str, str], title: str, lag: str) -> None:
        curves = self._run.summary.get("variogram", {})
        self._need(names.keys() & curves.keys(), "such variogram")
        tables = []
        for (name, label), colour in zip(names.items(), style.SERIES, strict=False):
            if found := curves.get(name):
                sds = {key: np.sqrt(found[key]) for key in ("mean", "lower", "upper")}
                band(ax, found["lag"], *sds.values(), label=label, color=colour)
                tables.append(pd.DataFrame({"curve": name, "lag": found["lag"], **sds}))
        note_numbers(ax, **pd.concat(tables, ignore_index=True))
        ax.set(xscale="log", yscale="log")
        for axis, ends in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
            _plain_numbers(axis, np.log10(ends[1] / ends[0]))
        ax.legend()
        annotate(ax, title, lag, self._modelled_label("square root of the semivariance"))

    @figure("half")
    def variogram(self, ax: Axes) -> None:
        """How much the field differs between two places, by their distance, as the model has
        learned it, with 95% intervals. It leaves out the noise."""
        names = {"mean_by_km": "Mean field", "anomaly_by_km": "Anomalies"}
        self._variogram(ax, names, "Variogram in space", "Distance (km)")

    @figure("half")
    def variogram_in_time(self, ax: Axes) -> None:
        """How much the anomaly at one place differs between two dates, by the time between them,
        with 95% intervals. It leaves out the noise."""
        self._variogram(ax, {"anomaly_by_days": "Anomalies"}, "Variogram in time", "Lag (days)")

    @figure("half")
    def effect(self, ax: Axes, name: str | None = None) -> None:
        """How the mean field changes with a covariate or the sea bed's depth, from its typical
        value, averaged over the observations' places. What the maps' own layers can explain as well
        is shared with them, so this is no measure of cause.

        `name` is one of the summary's `effects`, by default the first.
        """
        effects = self._run.summary.get("effects", {})
        self._need(effects, "covariate, and no axis of the sea bed")
        if (name := name or next(iter(effects))) not in effects:
            raise InputError(f"name '{name}': this run has the effects of {', '.join(effects)}")
        found, label = effects[name], self._label(name=f"change in {self._variable()}")
        curves = np.array([found[key] for key in ("mean", "lower", "upper")])
        if self._logarithm:
            curves, label = np.exp(curves), f"Factor on {self._logarithm[4:-1]}"
            ax.set_yscale("log")
            _plain_numbers(ax.yaxis, np.ptp(np.log10(curves)))
        band(ax, found["values"], *curves)
        if found["logarithmic"]:
            first, second, *_, last = found["values"]
            if first > second / 3:
                ax.set_xscale("log")
                _plain_numbers(ax.xaxis, np.log10(last / first))
            else:  # a sea bed that comes up to the surface
                ax.set_xscale("symlog", linthresh=min(10, last), linscale=0.5)
                ax.xaxis.set_major_formatter("{x:,g}")
        ax.axhline(float(bool(self._logarithm)), color=style.INK, linewidth=0.5, zorder=0)
        ax.axvline(found["typical"], color=style.GREY, linewidth=0.8, linestyle=":")
        ax.margins(x=0)
        annotate(ax, f"Effect of {name}", style.label(name, found["units"]), label)

    @figure("square")
    def calibration(self, ax: Axes) -> None:
        """How many held-out observations lie within their predictive intervals, with a band of two
        standard errors. Below the diagonal the intervals are too narrow. A tenth of the rows were
        held out in whole legs and predicted from the rest, with the variances of the whole fit.
        This tests predictions in sampled waters, and not the maps far from them."""
        found = self._run.summary["assessment"].get("calibration")
        self._need(found, "held-out rows")
        nominal, share, se = (np.array(found[key]) for key in ("nominal", "coverage", "se"))
        ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8, linestyle="--")
        ends = (share - 2 * se).clip(0), (share + 2 * se).clip(max=1)
        band(ax, nominal, share, *ends, marker="o", markersize=3)
        ax.text(0.04, 0.96, f"The 95% intervals cover {at_95(found)[0]:.1%}", va="top")
        ax.set(xlim=(0, 1), ylim=(0, 1))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(ticker.PercentFormatter(1))
        title = f"Calibration on {found['n']:,} held-out rows"
        annotate(ax, title, "Nominal coverage", "Actual coverage")
