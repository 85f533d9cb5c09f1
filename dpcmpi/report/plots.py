"""`run.plot`: what the figures of every model share."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator
from numpy.typing import ArrayLike

from dpcmpi.engine.diagnostics import scalars
from dpcmpi.errors import InputError
from dpcmpi.report import beside, style
from dpcmpi.report.maps import Chart
from dpcmpi.report.parts import Map, Panel, Section, Series
from dpcmpi.report.style import Kind, Scale
from dpcmpi.results.arrays import Arrays, load_arrays
from dpcmpi.results.outputs import replacing
from dpcmpi.runs.products import RunProducts

Shape = Literal["map", "half", "square", "wide", "rows"]
WIDTH = 5.8
"""In inches: one of the page's two columns."""
FORMATS = ("png", "pdf", "svg")
_MOST_TRACES, _TRACE_POINTS = 20, 300
_STRIP = 0.3

NUMBERS: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
"""The columns that a figure shows, if it has noted them. The page offers them as CSV."""


class NotInRun(InputError):
    """The run lacks what a figure shows. The page leaves such a figure out."""


def figure(shape: Shape) -> Callable[[Callable[..., None]], Callable[..., Axes]]:
    """Make a method that draws on `ax` into one that takes `ax=None` and returns the axes."""

    def decorate(draw: Callable[..., None]) -> Callable[..., Axes]:
        @functools.wraps(draw)
        def method(self: "Plots", ax: Axes | None = None, **arguments: Any) -> Axes:
            if ax is not None:
                draw(self, ax, **arguments)
                return ax
            from matplotlib import pyplot

            with mpl.rc_context(style.RC):
                page, ax = pyplot.subplots(figsize=self._size(shape), layout="constrained")
                try:
                    draw(self, ax, **arguments)
                except Exception:
                    pyplot.close(page)
                    raise
            return ax

        method.shape = shape  # type: ignore[attr-defined]
        return method

    return decorate


def described(shape: Shape) -> Callable[[Callable[..., Map | Series]], Callable[..., Axes]]:
    """Like `figure`, for a method that only says what to draw. In the page, the browser draws."""

    def decorate(describe: Callable[..., Map | Series]) -> Callable[..., Axes]:
        @functools.wraps(describe)
        def draw(self: "Plots", ax: Axes, **arguments: Any) -> None:
            shown = describe(self, **arguments)
            self.chart.draw(ax, shown) if isinstance(shown, Map) else _draw_series(ax, shown)

        own, *keywords = (signature := inspect.signature(describe)).parameters.values()
        ax = inspect.Parameter("ax", own.kind, default=None, annotation=Axes | None)
        method: Any = figure(shape)(draw)
        method.__signature__ = signature.replace(
            parameters=[own, ax, *keywords], return_annotation=Axes
        )
        method.describe = describe
        return method

    return decorate


def note_numbers(ax: Axes, **columns: Any) -> None:
    """Keep what a figure shows, as columns of equal length."""
    NUMBERS[ax.figure] = columns


def band(ax: Axes, x: ArrayLike, mean: Any, lower: Any, upper: Any, **look: Any) -> None:
    """A line within its interval. A figure of several lines must note their numbers itself."""
    look = {"color": style.BLUE} | look
    ax.fill_between(x, lower, upper, color=look["color"], alpha=0.22, linewidth=0)
    ax.plot(x, mean, **look)
    note_numbers(ax, x=x, mean=mean, lower=lower, upper=upper)


def annotate(ax: Axes, title: str, x: str = "", y: str = "") -> None:
    ax.set_title(style.literal(title), y=1)
    ax.set(xlabel=style.literal(x), ylabel=style.literal(y, 50))


def add_legend(ax: Axes) -> None:
    """In the title's line, where it can cover no data, if the axes are wide enough for both."""
    if ax.bbox.width / ax.figure.dpi < 1.5 * WIDTH:
        ax.legend(frameon=True, edgecolor="none", handletextpad=0.4, loc="best")
        return
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        borderpad=0,
        borderaxespad=0.6,
        handletextpad=0.4,
    )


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


def _draw_series(ax: Axes, series: Series) -> None:
    is_monthly = (series.years % 1).any()
    look = {"linewidth": 1} if is_monthly else {"marker": "o", "markersize": 3}
    band(ax, series.years, *(series.parts[name] for name in ("mean", "lower", "upper")), **look)
    if series.is_change:
        ax.axhline(0, color=style.INK, linewidth=0.5, zorder=0)
    if series.slope:
        text = style.literal(series.slope.label)
        ax.plot(series.years, series.slope.values, color=style.RED, label=text)
        add_legend(ax)
    ax.margins(x=0.005)
    _mark_years(ax, series.years)
    annotate(ax, series.title, "Year", series.label)


class Plots:
    """The figures of a run. Each takes an optional `ax`, and returns the axes that it drew on."""

    def __init__(self, run: RunProducts) -> None:
        self._run = run

    def __repr__(self) -> str:
        return f"<Figures of {self._run.path}: {', '.join(self.names)}>"

    @property
    def names(self) -> list[str]:
        """The figures that this model has."""
        members = inspect.getmembers(type(self))
        return [name for name, member in members if hasattr(member, "shape")]

    def save(
        self, name: str, path: str | PathLike[str], /, dpi: int = 300, **arguments: Any
    ) -> Path:
        """Write a figure as PNG, PDF or SVG, by the path's ending. Keywords are the figure's."""
        path = Path(path)
        if name not in self.names:
            raise InputError(f"no figure '{name}'; this run has {', '.join(self.names)}")
        if path.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{path}: end the name with .png, .pdf or .svg")
        with self.drawn(name, **arguments) as page, replacing(path, "report") as scratch:
            page.savefig(scratch, dpi=dpi, bbox_inches="tight")
        return path

    @contextmanager
    def drawn(self, name: str, /, **arguments: Any) -> Iterator[Figure]:
        """A figure that pyplot knows nothing of, so no window opens and no screen is needed."""
        method = getattr(self, name)
        with mpl.rc_context(style.RC), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            page = Figure(self._size(method.shape))
            method(page.add_axes(self._place(method.shape)), **arguments)
            yield page

    def sections(self) -> list[Section]:
        """The model's own part of the report."""
        return []

    def stills(self) -> list[Panel]:
        """Figures that stand for the report's sliders when its figures are saved."""
        return []

    def _size(self, shape: Shape) -> tuple[float, float]:
        if shape == "map":
            ratio = self.chart.shape
            width = WIDTH * (2 if ratio < _STRIP else 1)
            return width, min(0.8 * width * ratio, 4.2) + (1.2 if ratio < _STRIP else 0.6)
        if shape == "rows":
            return 2 * WIDTH, 0.9 + 0.36 * min(len(self._traced), _MOST_TRACES)
        return {"half": (WIDTH, 3.5), "square": (WIDTH, 4.4), "wide": (2 * WIDTH, 3.3)}[shape]

    def _place(self, shape: Shape) -> tuple[float, float, float, float]:
        """Fixed margins, which take a fraction of the time of a computed layout."""
        width, height = self._size(shape)
        left, right, bottom = {"map": (0.45, 0.8, 0.3), "rows": (1.9, 0.9, 0.5)}.get(
            shape, (0.65, 0.15, 0.5)
        )
        across, up = (width - left - right) / width, (height - bottom - 0.3) / height
        return left / width, bottom / height, across, up

    @functools.cached_property
    def chart(self) -> Chart:
        """The grid and the frame of the maps."""
        options = self._run.options.model_dump()
        chart = Chart.of(self._atlas, options.get("resolution"), options.get("mask"))
        if options.get("preset") != "layered" or chart.mask is None:
            return chart
        known = self._atlas["climatology"].notnull()
        return chart.showing(known.any(set(known.dims) - {"lat", "lon"}).values)

    @property
    def axes(self) -> list[str]:
        """The names of the atlas's dimensions."""
        return list(map(str, self._atlas.dims))

    @property
    def _atlas(self) -> xr.Dataset:
        return self._run.atlas

    @functools.cached_property
    def _stored(self) -> Arrays:
        return load_arrays(self._run.folder / "model.h5")

    def _variable(self, variable: str | None = None) -> str:
        variables = self._run.summary["variables"]
        if variable not in (None, *variables):
            raise InputError(f"variable '{variable}': this run maps {' and '.join(variables)}")
        return variable or variables[0]

    def _label(self, variable: str | None = None, name: str | None = None) -> str:
        variable = self._variable(variable)
        return style.label(name or variable, self._run.summary["units"].get(variable))

    def _need(self, present: Any, what: str) -> None:
        if not present:
            raise NotInRun(f"{self._run.path}: this run has no {what}")

    def _map(self, name: str, **where: Any) -> xr.DataArray:
        """A variable of the atlas, at the coordinates nearest to those given."""
        self._need(name in self._atlas, f"map '{name}'")
        values = self._atlas[name]
        for dim, wanted in where.items():
            axis = values[dim].values
            try:
                wanted = np.datetime64(wanted, "s") if axis.dtype.kind == "M" else float(wanted)
            except ValueError:
                raise InputError(f"{dim} {wanted!r}: give one like {axis[0]}") from None
            slack = np.diff(axis).max() * 0.6 if axis.size > 1 else abs(wanted - axis[0])
            if np.abs(axis - wanted).min() > slack:
                raise InputError(f"{dim} {wanted}: this run goes from {axis[0]} to {axis[-1]}")
            values = values.isel({dim: np.abs(axis - wanted).argmin()})
        self._need(values.notnull().any(), f"values of '{name}' there")
        return values

    def _field(
        self, values: xr.DataArray, kind: Kind, title: str, quantity: str, **given: Any
    ) -> Map:
        """With all that the atlas knows of it. `given` sets any other attribute of the `Map`."""
        found: dict[str, Any] = {
            "units": values.attrs.get("units"),
            "scale": given.get("scale") or Scale.of(values, kind, quantity),
            "companions": beside.companions(self._atlas, values),
            "supported": beside.support(self._atlas, values),
        }
        return Map(values, kind, title, quantity, **found | given)

    def _counts(self, counts: xr.DataArray, title: str) -> Map:
        """Boxes with no observations are blank."""
        known, quantity = counts.where(counts > 0), "observations in a grid box"
        return Map(known, "count", title, quantity, None, Scale.of(known, "count"))

    @property
    def _traced(self) -> list[str]:
        """The parameters from which `traces` chooses."""
        return list(self._run.summary["parameters"])

    @figure("rows")
    def traces(self, ax: Axes, parameters: list[str] | None = None) -> None:
        """Each parameter's draws, a colour for each chain. Chains that have mixed overlap, and do
        not drift.

        By default the twenty parameters with the largest R-hat.
        """
        table = self._run.summary["parameters"]
        self._need(table and "levels" not in self._run.summary, "draws")
        worst = sorted(self._traced, key=lambda name: -(table[name]["rhat"] or 0))[:_MOST_TRACES]
        names, draws = parameters or [n for n in table if n in worst], scalars(self._run.posterior)
        if unknown := [name for name in names if name not in draws]:
            raise InputError(f"no parameter '{unknown[0]}'; this run has {', '.join(draws)}")
        chains, length = draws[names[0]].shape
        x = np.arange(0, length, -(-length // _TRACE_POINTS))
        shown = {name: draws[name][:, x].ravel() for name in names}
        note_numbers(
            ax, chain=np.arange(chains).repeat(x.size), draw=np.tile(x + 1, chains), **shown
        )
        for row, name in enumerate(names):
            low, high = np.percentile(draws[name], [0.1, 99.9])
            y = row - 0.86 * ((draws[name][:, x] - (low + high) / 2) / ((high - low) or 1))
            lines = [np.column_stack([x + 1, each.clip(row - 0.5, row + 0.5)]) for each in y]
            colours = list(style.SERIES[:chains])
            ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.5, alpha=0.75))
            if rhat := table[name]["rhat"]:
                where = ax.get_yaxis_transform()
                ax.text(1.008, row, f"R-hat {rhat:.2f}", transform=where, va="center", size=8)
        ax.set_yticks(range(len(names)), [style.literal(name, 32) for name in names])
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.set(xlim=(1, max(length, 2)), ylim=(len(names) - 0.4, -0.6))
        annotate(ax, "Traces, each on its own scale", "Draw")
