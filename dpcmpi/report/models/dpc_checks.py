"""Figures of the main model's data, of what it learned of their structure, and of its misfit."""

import math
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from numpy.typing import ArrayLike, NDArray
from pyarrow import compute, parquet

from dpcmpi.errors import InputError
from dpcmpi.models.dpc.products.tables import EXTREME
from dpcmpi.models.dpc.validation import calibration
from dpcmpi.report import beside, style
from dpcmpi.report.maps import scale_bar
from dpcmpi.report.parts import Map, MonthlyRows, Table
from dpcmpi.report.plots import Plots, add_legend, annotate, described, figure, note_numbers
from dpcmpi.report.style import Kind, Scale

_MOST_DOTS, _MOST_PLATFORMS, _ELLIPSES_ACROSS = 20_000, 2000, 26
_ROWS_AT_ONCE = 1_000_000


def nearest(axis: ArrayLike, values: ArrayLike) -> NDArray[np.intp]:
    """The index of the point of an ascending axis that is nearest to each value."""
    axis = np.asarray(axis)
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values)


def at_depth(values: xr.DataArray | xr.Dataset) -> str:
    """For the title of what lies at one depth of a water column."""
    return f" at {float(values['depth']):g} m" if "depth" in values.coords else ""


class Checks(Plots):
    """The main model's diagnostic figures."""

    def _has(self, term: str) -> bool:
        return bool(getattr(self._run.options, term))

    @property
    def _depths(self) -> list[float]:
        """Those of a water column that its casts reach. A single level has none."""
        every = self._atlas["depth"].values.tolist() if "depth" in self._atlas.dims else []
        top, bottom = self._run.summary.get("sampled_range", (-np.inf, np.inf))
        return [depth for depth in every if top <= depth <= bottom]

    @property
    def _logarithm(self) -> str:
        """What was modelled, such as "log(nitrate + 0.5)", if not the variable itself."""
        found = self._run.summary.get("transform", {})
        shift = f" + {found['shift']:g}" if found.get("shift") else ""
        return f"log({self._variable()}{shift})" if found.get("name") == "log" else ""

    def _modelled_label(self, name: str) -> str:
        """For a quantity on the scale that was modelled."""
        return style.label(name, "log units") if self._logarithm else self._label(name=name)

    def _level(self, depth: float | None) -> xr.Dataset:
        """The atlas at one mapped depth of a water column, by default the shallowest."""
        if depth is None:
            return self._atlas.sel(depth=self._depths[0]) if self._depths else self._atlas
        self._need(self._depths, "depth axis")
        if depth not in self._depths:
            mapped = ", ".join(f"{each:g}" for each in self._depths)
            raise InputError(f"depth {depth!r}: this run maps {mapped} m")
        return self._atlas.sel(depth=depth)

    def _map(self, name: str, **where: Any) -> xr.DataArray:
        level = self._level(where.pop("depth", None))
        return super()._map(name, **where, **{"depth": level["depth"]} if self._depths else {})

    def _field(
        self, values: xr.DataArray, kind: Kind, title: str, quantity: str, **given: Any
    ) -> Map:
        if "trend" in str(values.name) and "units" not in values.attrs:
            given["units"] = "per decade"
        return super()._field(values, kind, title + at_depth(values), quantity, **given)

    def _spread(self, values: xr.DataArray, title: str) -> Map:
        """Scaled for the sampled waters, which an empty sea's large values would leave blank."""
        scale = Scale.of(values, "spread", within=beside.sampled(self._atlas, values))
        return self._field(values, "spread", title, "standard deviation", scale=scale)

    def _monthly_rows(self, depth: float | None) -> MonthlyRows:
        """In a water column, of the rows that lie nearest to a mapped depth."""
        chart, months = self.chart, self._atlas["time"].values.astype("datetime64[M]")
        counts = np.zeros(months.size, np.int64)
        boxes = np.zeros((months.size, chart.lat.size, chart.lon.size), bool)
        names = ["lon", "lat", "time", "fitted", *["depth"] * bool(self._depths)]
        with parquet.ParquetFile(self._run.folder / "rows.parquet") as file:
            for batch in file.iter_batches(_ROWS_AT_ONCE, columns=names):
                rows = batch.to_pandas().dropna()  # a stray row has no fit
                if depth is not None:
                    rows = rows[nearest(self._depths, rows["depth"]) == self._depths.index(depth)]
                month = (rows["time"].to_numpy().astype(months.dtype) - months[0]).astype(np.intp)
                column = nearest(chart.lon, chart.box.unwrap(rows["lon"]))
                counts += np.bincount(month, minlength=months.size)
                boxes[month, nearest(chart.lat, rows["lat"]), column] = True
        return MonthlyRows(counts, boxes)

    def _rows_where(self, condition: Any) -> tuple[pd.DataFrame, int]:
        """An even sample of some of the rows, and their number. The rest are never held."""
        columns = ["source", "row", "lon", "lat", "value", "fitted", "offset", "p_value"]
        rows = parquet.read_table(
            self._run.folder / "rows.parquet", columns=columns, filters=condition
        )
        rows = rows.sort_by([("source", "ascending"), ("row", "ascending")])  # as on any ranks
        some = rows.to_pandas()[:: len(rows) // _MOST_DOTS + 1]
        names = np.array([PurePath(each).name for each in self._run.summary["sources"] or [""]])
        return some.assign(source=names[some["source"]]), len(rows)

    @described("map")
    def coverage(self, depth: float | None = None) -> Map:
        """Where the observations are. Elsewhere the maps lean on their neighbours."""
        counts = self._level(depth)["n_observations"]
        return self._counts(counts, f"Observations{at_depth(counts) or ' in space'}")

    @figure("half")
    def coverage_in_time(self, ax: Axes) -> None:
        """When the observations were made. Blank months have none."""
        counts = self._atlas["n_observations_by_time"].values.reshape(-1, 12).T
        first = int(self._atlas["time"].dt.year[0])
        edges = (first - 0.5, first + counts.shape[1] - 0.5), (0.5, 12.5)
        scale = Scale.of(counts, "count")
        ax.pcolorfast(*edges, np.ma.masked_equal(counts, 0), **scale.colouring())
        ax.set_yticks(range(1, 13), [month[:3] for month in style.MONTHS])
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(7, steps=[1, 2, 5], integer=True, min_n_ticks=1)
        )
        ax.spines[:].set_visible(True)
        annotate(ax, "Observations in time")
        scale_bar(ax, scale, "Observations in a month")
        months = self._atlas["time"].values.astype("datetime64[M]").astype(str)
        note_numbers(ax, month=months, rows=counts.T.ravel())

    @figure("map")
    def kernels(self, ax: Axes) -> None:
        """The kernels, reduced to a common scale, over their eccentricity in degrees of longitude
        and latitude. They stretch along fronts and currents where the data show them."""
        self._need(getattr(self._run.options, "kernel", "") == "flexible", "learned kernels")
        chart, spacing = self.chart, self._run.summary["spacing"]
        values = self._map("kernel_eccentricity")
        chart.draw(ax, self._field(values, "share", "Kernels", "eccentricity"))
        step = (chart.box.east - chart.box.west) / chart.lon.size
        across = max(chart.lon.size, chart.lat.size) / _ELLIPSES_ACROSS
        stride = math.ceil(max(spacing / step, across) - 1e-6)
        every = slice(stride // 2, None, stride)
        names = ["kernel_major", "kernel_minor", "kernel_angle"]
        table = self._atlas[names].isel(lon=every, lat=every).to_dataframe().dropna().reset_index()
        size = 0.9 * stride * step / table["kernel_major"].max()
        ellipses = EllipseCollection(
            *(table[names].to_numpy() * (size, size, 1)).T,
            units="xy",
            offsets=table[["lon", "lat"]].to_numpy(),
            offset_transform=ax.transData,
        )
        ellipses.set(facecolor="#ffffff40", edgecolor=style.INK, linewidth=0.45, zorder=2)
        ax.add_collection(ellipses, autolim=False)
        note_numbers(ax, **table)

    @described("map")
    def unresolved_sd(self, depth: float | None = None) -> Map:
        """Φ: how far true values stray from the smooth monthly field, through eddies, fronts and
        weather. The maps' intervals leave it out; predictions of new observations include it.
        Far from the data it means little.

        In a layered run the weather is part of the field, and this is only the noise about it.
        """
        title = "Noise" if "layers" in self._run.summary else "Unresolved variability, Φ"
        title += f" of {self._logarithm}" if self._logarithm else ""
        return self._spread(self._map("unresolved_sd", depth=depth), title)

    @described("map")
    def discount(self) -> Map:
        """The nearer to 1, the less the seasonal cycle changes from year to year."""
        self._need(self._has("seasonal_drift"), "drifting seasonal cycle")
        title = "Discount factor of the seasonal cycle"
        return self._field(self._map("discount"), "share", title, "discount factor")

    @figure("map")
    def extremes(self, ax: Axes) -> None:
        """Observations with a predictive p-value beyond 0.005 or 0.995. A sound model has about
        1% or fewer, scattered like the data. Clusters mark fronts or faulty cruises."""
        p_value = compute.field("p_value")
        rows, count = self._rows_where((p_value < EXTREME) | (p_value > 1 - EXTREME))
        high = rows["p_value"] < 0.5
        for name, some, colour in ("High", rows[high], style.RED), ("Low", rows[~high], style.BLUE):
            self.chart.dots(ax, some["lon"], some["lat"], color=colour, label=name, alpha=0.7)
        share = count / self._run.summary["n_used"]
        self.chart.frame(ax, f"Extreme p-values: {count:,} ({share:.1%})")
        add_legend(ax)
        note_numbers(ax, **rows)

    @figure("map")
    def outliers(self, ax: Axes) -> None:
        """Observations that are probably gross errors or sharp features, and so have little pull
        on the maps. The table of rows gives each one's row in the input."""
        self._need(self._has("outliers"), "outlier term")
        rows, count = self._rows_where(compute.field("outlier_probability") > 0.5)
        self._need(count, "probable outliers")
        offset = 0 if self._logarithm else rows["offset"]  # which is then in other units
        misfit = (rows["value"] - rows["fitted"] - offset).to_numpy()
        scale = Scale.of(misfit.clip(*np.percentile(misfit, [2, 98])), "change")
        look = {"s": 9, "edgecolors": style.INK, "linewidths": 0.2} | scale.colouring()
        self.chart.dots(ax, rows["lon"], rows["lat"], c=misfit, **look)
        share = count / self._run.summary["n_used"]
        self.chart.frame(ax, f"Probable outliers: {count:,} ({share:.1%})")
        scale_bar(ax, scale._replace(extend="both"), self._label(name="observed less fitted"))
        note_numbers(ax, **rows)

    def _platforms(self) -> pd.DataFrame:
        self._need(self._has("platform_offsets"), "platform offsets")
        offsets = self._run.offsets
        return offsets[offsets["day"].isna()].sort_values("mean")

    @figure("half")
    def offsets(self, ax: Axes) -> None:
        """How far each platform reads above or below the field, with its interval. Red intervals
        exclude zero."""
        table = self._platforms()
        rank = np.arange(1, len(table) + 1)[:: len(table) // _MOST_PLATFORMS + 1]
        shown, few = table.iloc[rank - 1], len(table) <= 25
        clear = (shown["lower"] > 0) | (shown["upper"] < 0)
        width, colours = np.clip(250 / rank.size, 0.4, 2), np.where(clear, style.RED, "#b4bac2")
        ax.vlines(rank, shown["lower"], shown["upper"], colors=list(colours), linewidth=width)
        ax.plot(rank, shown["mean"], ".", color=style.INK, markersize=1.5 + 2 * width)
        ax.axhline(0, color=style.INK, linewidth=0.5)
        if few:
            names = [style.literal(name, 14) for name in shown["platform"]]
            ax.set_xticks(rank, names, rotation=45, ha="right", rotation_mode="anchor")
        across = "" if few else "Platforms, in order of offset"
        annotate(ax, "Platform offsets", across, self._modelled_label("offset"))
        note_numbers(ax, **shown.drop(columns="day"))

    def _local_calibration(self) -> list[Table]:
        groups = calibration.groups_of(self._run.summary["assessment"].get("calibration") or {})
        rows = [
            (
                name,
                each["n"],
                100 * each["coverage"],
                100 * each["se"],
                "Too narrow" if calibration.is_poor(each) else "",
            )
            for name, each in groups.items()
        ]
        note = (
            "How many held-out rows lie within their 95% intervals. The regions hold about equal "
            "numbers of rows. A region or season with too few rows to judge is left out."
        )
        columns = "", "Rows", "Percent", "Standard error", "Verdict"
        decimals = {"Percent": 1, "Standard error": 1}
        table = Table("Coverage by region and season", columns, rows, note, decimals=decimals)
        return [table] if rows else []

    def _misfit_tables(self) -> list[Table]:
        found = self._run.summary["assessment"]
        shares = found["p_values"]
        groups = [("All", shares), *shares["by_season"].items()]
        groups += shares.get("by_instrument", {}).items()
        rows = [(name, each["n"], each["extreme"], 100 * each["share"]) for name, each in groups]
        note = (
            f"DIC is {found['dic']:,.0f}, with {found['effective_parameters']:,.0f} effective "
            f"parameters, and PPLC is {found['pplc']:,.6g}. `dpcmpi compare` compares runs."
        )
        if "layers" in self._run.summary:
            note = f"These are of rows that the fit has seen, which flatter it. {note}"
        tables = [
            Table(
                "Extreme p-values",
                ("", "Rows", "Extreme", "Percent"),
                rows,
                note,
                decimals={"Percent": 2},
            )
        ]
        if self._has("platform_offsets"):
            worst = self._platforms().sort_values("mean", key=abs, ascending=False)[:8]
            rows = worst[["platform", "mean", "lower", "upper"]].to_numpy().tolist()
            columns = "Platform", self._modelled_label("offset"), "2.5%", "97.5%"
            tables.insert(
                0, Table("The largest offsets", columns, rows, "offsets.csv has them all.")
            )
        return tables
