"""Figures of the answers that a run of the main model gives from its joint draws."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import great_circle_km
from dpcmpi.models.dpc.products import averages, sections, support, vertical
from dpcmpi.models.dpc.products.joint import JointDraws
from dpcmpi.models.dpc.products.options import AreaMeanOptions, ProfileOptions, TransectOptions
from dpcmpi.report import style, words
from dpcmpi.report.maps import Chart, scale_bar
from dpcmpi.report.models.dpc_checks import at_depth
from dpcmpi.report.models.dpc_layers import Layers
from dpcmpi.report.parts import Line, Map, Series
from dpcmpi.report.plots import add_legend, annotate, band, described, figure, note_numbers
from dpcmpi.report.style import Kind, Scale
from dpcmpi.runs.products import as_table

_SERIES_VALUES = 200_000_000
"""The default series reads about this many stored values at most, but 40 draws at least."""
_LAYERED_DRAWS, _LAYERED_CELLS, _SECTION = 80, 600, (60, 16)
"""The most that a layered run's default figures read: draws; an area's places times its depths; and
a section's places and depths."""


def _parts(answer: xr.Dataset) -> list[np.ndarray]:
    return [answer[name].values for name in ("mean", "lower", "upper")]


def _mark_unsupported(ax: Axes, answer: xr.Dataset, x: np.ndarray) -> None:
    """Dots behind the stretches of a line that are mostly unsupported."""
    if "unsupported" in answer and (lacking := answer["unsupported"].values > 0.5).any():
        half = np.gradient(x) / 2
        edges = np.column_stack([x - half, x + half]).ravel()
        look: dict[str, Any] = {"facecolor": "none", "edgecolor": "#b4bac2", "linewidth": 0}
        look |= {"hatch": "...", "label": "Unsupported", "transform": ax.get_xaxis_transform()}
        ax.fill_between(edges, 0, 1, np.repeat(lacking, 2).tolist(), zorder=0, **look)
        add_legend(ax)


def sign_in_doubt(probability: xr.DataArray) -> np.ndarray:
    return 0.475 - np.abs(probability.values - 0.5)


def _place(point: xr.Dataset) -> str:
    return f"{words.latitude(float(point['lat']))} {words.longitude(float(point['lon']))}"


def _ends(line: xr.Dataset) -> str:
    return "From {} to {}".format(*(_place(line.isel(distance=end)) for end in (0, -1)))


def _slope(answer: xr.Dataset, years: np.ndarray) -> Line:
    change = float(answer["field_trend"]) * (years - years.mean()) / 10
    label = f"Least-squares slope: {words.rate(answer, 'field_trend')}"
    return Line(label, answer["mean"].values.mean() + change)


def _downwards(ax: Axes, depths: np.ndarray) -> None:
    """A depth axis. It is even in the square root, to give the upper waters room."""
    ax.set_yscale("function", functions=(lambda z: np.sqrt(np.maximum(z, 0)), np.square))
    ticks = [depths[0]]
    for depth in depths[1:]:
        if np.sqrt(depth) - np.sqrt(ticks[-1]) > np.ptp(np.sqrt(depths)) / 14:
            ticks.append(depth)
    ax.set_yticks(ticks, [f"{each:,g}" for each in ticks])
    ax.set_ylim(depths[-1], depths[0])


def _continued(values: np.ndarray) -> np.ndarray:
    """(depth, place), carried on below the bed by the steps of the nearest deeper water."""
    values, places = values.copy(), np.arange(values.shape[1])
    for upper, lower in itertools.pairwise(values):
        known = np.isfinite(step := lower - upper)
        step = np.interp(places, places[known], step[known]) if known.any() else 0
        lower[~known] = (upper + step)[~known]
    return values


class Questions(Layers):
    """Without keywords these draw the report's own questions, at a bounded cost."""

    @property
    def _step(self) -> str:
        return "yearly" if self._yearly else "monthly"

    @property
    def _yearly(self) -> bool:
        """Whether the rows have years and no dates, so that the atlas's months mean nothing."""
        return self._atlas.attrs.get("time_coverage_start", "").isdigit()

    @functools.cached_property
    def _limited(self) -> JointDraws:
        joint = self._run.joint_draws()
        if not self._layered:
            each = joint.fitted.draw_size + 100 * self.chart.lon.size * self.chart.lat.size
            return dataclasses.replace(joint, most=max(40, _SERIES_VALUES // each))
        most = int(np.clip(_SERIES_VALUES // 50 // joint.fitted.draw_size, 40, _LAYERED_DRAWS))
        return dataclasses.replace(joint, most=most, most_cells=_LAYERED_CELLS)

    @functools.cached_property
    def _series(self) -> xr.Dataset:
        layer = (self._depths[0], self._depths[-1]) if self._depths else None
        return averages.area_mean(self._limited, AreaMeanOptions(anomaly=True, between=layer))

    @functools.cached_property
    def _station(self) -> tuple[int, int]:
        """The row and column of the box with most observations, of those with most depths."""
        self._need(self._depths, "depth axis")
        lon, lat = np.meshgrid(self.chart.lon, self.chart.lat)
        depths = self._limited.is_mapped(lon, lat, np.array(self._depths)[:, None, None])
        counts = self._atlas["n_observations"].sel(depth=self._depths).values * depths
        best = np.lexsort((counts.sum(axis=0).ravel(), (counts > 0).sum(axis=0).ravel()))[-1]
        return divmod(int(best), self.chart.lon.size)

    @functools.cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the boxes on that box's parallel or meridian, whichever has more
        data, as far as the data reach."""
        row, column = self._station
        carried = (self._atlas["n_observations"] > 0).any("depth").values
        carried = carried | (self._level(None)["supported"] > 0).any("month").values
        is_zonal = carried[row].sum() >= carried[:, column].sum()
        first, last = np.flatnonzero(carried[row] if is_zonal else carried[:, column])[[0, -1]]
        self._need(last > first, "line of observations")
        along = np.arange(first, last + 1)
        fixed = np.full(along.size, row if is_zonal else column)
        return (fixed, along) if is_zonal else (along, fixed)

    @functools.cached_property
    def _section(self) -> xr.Dataset:
        """Along that line, from the draws."""
        (rows, columns), centre = self._line, self.chart.lon[self._station[1]]
        ends = np.column_stack([self.chart.lon[columns], self.chart.lat[rows]])[[0, -1]]
        if self._limited.region.periodic:  # where a line goes the shorter way round
            ends[:, 0] = ends[:, 0].clip(centre - 89, centre + 89)
        few = vertical.fewer(np.array(self._depths), _SECTION[1])
        asked = TransectOptions(start=tuple(ends[0]), end=tuple(ends[1]), points=_SECTION[0])
        return sections.transect(self._limited.with_depths(few), asked)

    def _stored_series(self, depth: float | None) -> xr.Dataset:
        """`Run.area_mean` of the whole region's anomaly, as the fit left it in the atlas."""
        level = self._level(depth)
        names = {
            name: name.removeprefix("area_mean_").removeprefix("anomaly").lstrip("_") or "mean"
            for name in map(str, level.data_vars)
            if name.startswith("area_mean_")
        }
        series = level[list(names)].rename(names)
        self._need(series["mean"].notnull().any(), "sea there")
        if "supported" in level:
            series["unsupported"] = support.share_of_atlas(level)
        return series.dropna("time", subset=["mean"])

    def _area_answer(self, question: dict[str, Any]) -> xr.Dataset:
        if "grid" not in question and "hold" not in question:
            effects = self._run.summary.get("effects", {})
            held = " or ".join(name for name, each in effects.items() if each["held"])
            self._need(not held, f"map of {held}, so an area mean needs `grid` or `hold`")
        if self._yearly:
            return self._run.area_mean(**question)
        depth, others = question.get("depth"), {k: x for k, x in question.items() if k != "depth"}
        is_mapped = depth in self._depths if self._depths else depth is None
        if others == {"anomaly": True} and is_mapped and "area_mean_anomaly" in self._atlas:
            return self._stored_series(depth)
        return self._series if question == {"anomaly": True} else self._run.area_mean(**question)

    @described("wide")
    def area_mean(self, **question: Any) -> Series:
        """The area-weighted mean of the anomaly, with its interval from the joint draws.

        Keywords are those of `Run.area_mean`. With none, a water column is averaged from its top
        to its bottom.
        """
        question = {"anomaly": True} | question
        answer = self._area_answer(question)
        if "year" in answer.dims:
            years, dates = answer["year"].values, answer["year"].values.astype(str)
        else:
            time = answer["time"].dt
            years = time.year.values + (time.month.values - 0.5) / 12
            dates = answer["time"].values.astype("datetime64[M]").astype(str)
        share = float(answer["unsupported"].mean()) if "unsupported" in answer else 0
        lacking = f" ({share:.0%} of the area is unsupported)" * (share >= 0.005)
        layer = answer.attrs.get("between")
        where = " from {} to {} m".format(*layer.split()) if layer else at_depth(answer)
        return Series(
            f"Area mean of {self._variable()}{where}{lacking}",
            years,
            dates.tolist(),
            {name: answer[name].values for name in ("mean", "sd", "lower", "upper")},
            self._label(name="anomaly" if question["anomaly"] else None),
            question["anomaly"],
            _slope(answer, years) if "field_trend" in answer else None,
            words.trend_sentences(answer),
        )

    @figure("half")
    def seasonal_cycle(self, ax: Axes, **question: Any) -> None:
        """The monthly means at one place, with their intervals.

        Keywords are those of `Run.seasonal_cycle`, which needs `at`.
        """
        cycle = self._run.seasonal_cycle(**question)
        band(ax, cycle["month"].values, *_parts(cycle), marker="o", markersize=3)
        _mark_unsupported(ax, cycle, cycle["month"].values)
        ax.set_xticks(range(1, 13), [month[:3] for month in style.MONTHS])
        annotate(
            ax,
            f"Seasonal cycle at {_place(cycle)}{at_depth(cycle).replace(' at', ',')}",
            y=self._label(),
        )

    @figure("half")
    def profile(self, ax: Axes, **question: Any) -> None:
        """The mean field down the water column at one place, with its interval.

        Keywords are those of `Run.profile`. With none, the place is the best sampled.
        """
        if question:
            found = self._run.profile(**question)
        else:
            row, column = self._station
            at = float(self.chart.lon[column]), float(self.chart.lat[row])
            found = sections.profile(self._limited, ProfileOptions(at=at))
        depths, (mean, lower, upper) = found["depth"].values, _parts(found)
        ax.fill_betweenx(depths, lower, upper, color=style.BLUE, alpha=0.22, linewidth=0)
        ax.plot(mean, depths, color=style.BLUE, marker="o", markersize=3, clip_on=False)
        if (lacking := found["unsupported"].values > 0.5).any():
            look: dict[str, Any] = {"markerfacecolor": "white", "markersize": 4, "clip_on": False}
            look |= {"color": style.BLUE, "label": "Unsupported"}
            ax.plot(mean[lacking], depths[lacking], "o", **look)
            add_legend(ax)
        _downwards(ax, depths)
        annotate(ax, f"Profile at {_place(found)}", self._label(), "Depth (m)")
        note_numbers(ax, **as_table(found))

    def _draw_section(self, ax: Axes, found: xr.Dataset, part: str) -> None:
        if part not in ("mean", "sd", "lower", "upper"):
            raise InputError(f"part '{part}': give mean, sd, lower or upper")
        x, depths, values = found["distance"].values, found["depth"].values, found[part].values.T
        kind: Kind = "spread" if part == "sd" else "value"
        scale = Scale.of(values, kind, self._variable())
        if "sea_bed" in found.coords:  # the deepest values go on down, behind the bed
            bed = np.nan_to_num(found["sea_bed"].values, nan=np.inf).clip(depths[0], depths[-1])
            ax.fill_between(x, bed, depths[-1], color=style.LAND, linewidth=0, zorder=3)
            values = _continued(values).clip(np.nanmin(values), np.nanmax(values))
        artist = ax.contourf(x, depths, values, scale.levels, extend="both", **scale.colouring())
        artist.set(edgecolor="face", linewidth=0.1)
        if np.any((lacking := found["unsupported"].values.T) > 0.5):
            marks = ax.contourf(x, depths, lacking, [0.501, 2], colors="none", hatches=["..."])
            marks.set(edgecolor="#70757d", linewidth=0, gid="unsupported")
        _downwards(ax, depths)
        ax.spines[:].set(visible=True, zorder=6)
        annotate(ax, _ends(found), "Distance (km)", "Depth (m)")
        name = {"sd": "standard deviation", "lower": "2.5% point", "upper": "97.5% point"}
        scale_bar(ax, scale, self._label(name=name.get(part)))
        note_numbers(ax, **as_table(found))

    @figure("half")
    def section(self, ax: Axes, part: str = "mean", **question: Any) -> None:
        """The mean field beneath a line. Dots mark what is unsupported, and grey the sea bed.

        `part` is mean, sd, lower or upper. Keywords are those of `Run.transect`; with none, the
        line runs through the best sampled place.
        """
        self._need(self._depths, "depth axis")
        if question.get("depth") is not None:
            raise InputError("depth: a section has every depth; `transect` draws one")
        self._draw_section(ax, self._run.transect(**question) if question else self._section, part)

    @figure("half")
    def climatology_section(self, ax: Axes, month: int = 1, part: str = "mean") -> None:
        """One month's climatology beneath a line through the best sampled place. Dots mark what is
        unsupported, and grey the sea bed.

        `part` is mean, sd, lower or upper.
        """
        self._need(self._depths, "depth axis")
        month, (rows, columns) = int(self._map("climatology", month=month)["month"]), self._line
        names = {f"climatology_{each}": each for each in ("sd", "lower", "upper")}
        names |= {"climatology": "mean", "supported": "supported"}
        line = {"lat": ("distance", rows), "lon": ("distance", columns)}
        found = self._atlas[list(names)].rename(names).sel(month=month, drop=True)
        found = found.load().isel({name: xr.Variable(*at) for name, at in line.items()})
        lon, lat = found["lon"].values, found["lat"].values
        steps = great_circle_km(lon[:-1], lat[:-1], lon[1:], lat[1:])
        found = found.assign_coords(distance=np.append(0, steps.cumsum()))
        found = found.assign(unsupported=1 - found["supported"]).drop_vars("supported")
        if bed := self._limited.fitted.setting.bed:
            found.coords["sea_bed"] = "distance", bed.at(lon, lat)
        self._draw_section(ax, found.transpose("distance", "depth"), part)
        ax.set_title(f"{style.MONTHS[month - 1]}. {_ends(found)}", y=1)

    @figure("half")
    def transect(self, ax: Axes, **question: Any) -> None:
        """The mean field along a line, with its interval; or a water column's section.

        Keywords are those of `Run.transect`, which needs `start` and `end`.
        """
        line = self._run.transect(**question)
        if "depth" in line.dims:
            self._draw_section(ax, line, "mean")
            return
        band(ax, line["distance"].values, *_parts(line))
        _mark_unsupported(ax, line, line["distance"].values)
        annotate(ax, _ends(line) + at_depth(line), "Distance (km)", self._label())

    @figure("map")
    def difference(self, ax: Axes, **question: Any) -> None:
        """One period less another, hatched where the sign is uncertain.

        Keywords are those of `Run.difference`, which needs `before` and `after`.
        """
        change = self._run.difference(**question)
        title = "{}–{} less {}–{}".format(*question["after"], *question["before"]) + at_depth(
            change
        )
        shown = Map(
            change["mean"],
            "change",
            title,
            "change",
            change["mean"].attrs.get("units"),
            Scale.of(change["mean"], "change"),
            supported=1 - change["unsupported"] if "unsupported" in change else None,
            doubtful=sign_in_doubt(change["prob_positive"]),
        )
        Chart.of(change, mask=self.chart.mask).draw(ax, shown)
