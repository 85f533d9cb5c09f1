"""report.html: one file that needs no network and no other file."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from dpcmpi.files import write_bytes
from dpcmpi.report import dropped, viewer
from dpcmpi.report.parts import Panel, Section, Table, Viewer
from dpcmpi.report.plots import NotInRun, Plots
from dpcmpi.report.rendering import Rendered, is_picture, rendered, stem
from dpcmpi.report.verdict import verdict
from dpcmpi.runs.products import RunProducts

log = logging.getLogger(__name__)

_PARAMETER_COLUMNS = {
    "mean": "Mean",
    "sd": "SD",
    "lower": "2.5%",
    "upper": "97.5%",
    "rhat": "R-hat",
    "ess": "ESS",
    "geweke_z": "Geweke z",
    "heidelberger_welch_p": "H–W p",
    "raftery_lewis_draws": "R–L draws",
}
_DECIMALS = {"R-hat": 3, "ESS": 0, "Geweke z": 1, "H–W p": 3}


def cell(value: Any, decimals: int | None = None) -> str:
    """A table's entry: numbers to four figures, text as it is."""
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    if isinstance(value, int | float):
        decimals = 0 if decimals is None and abs(value) >= 1000 else decimals
        return format(value, ".4g" if decimals is None else f"z,.{decimals}f").replace("-", "−")
    return str(value)


def _diagnostics(run: RunProducts) -> Iterator[Section]:
    if table := run.summary["parameters"]:
        rows = [(name, *map(row.get, _PARAMETER_COLUMNS)) for name, row in table.items()]
        note = (
            "Geweke's z and the Heidelberger–Welch p-value are those of the worst chain. "
            "Raftery–Lewis gives the draws needed in all to fix the ends of the interval. A dash "
            "means too few draws."
        )
        columns = ("", *_PARAMETER_COLUMNS.values())
        parameters = Table("Parameters", columns, rows, note, len(rows) > 20, _DECIMALS)
        text = "Convergence is judged on the maps. These parameters may mix more slowly."
        if held := run.summary.get("held"):
            text += (
                f" The data determine {len(held)} of the standard deviations so well that they "
                "were fixed at their mode. Their intervals come from a normal approximation."
            )
        yield Section("Sampling", [Panel("traces"), parameters], text)


def _option(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_option, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _settings(run: RunProducts) -> Section:
    choices = run.summary.get("choices", {})
    chosen = [(name, _option(each["value"]), each["reason"]) for name, each in choices.items()]
    options = run.options.model_dump(exclude_none=True)
    given = [(name, _option(value)) for name, value in options.items() if value not in ({}, [])]
    tables = [
        Table("Chosen from the data", ("Option", "Value", "Reason"), chosen),
        Table("Every option", ("Option", "Value"), given, folded=True),
    ]
    return Section("Settings", tables, "`--config` with the run's config.toml repeats it.")


def sections(run: RunProducts, plots: Plots) -> list[Section]:
    return [*plots.sections(), dropped.section(run), *_diagnostics(run), _settings(run)]


class Page:
    """A run's report. Its items can be rendered in any order, and by different processes."""

    def __init__(self, run: RunProducts, plots: Plots) -> None:
        self._run, self._plots, self._sections = run, plots, sections(run, plots)
        self._items = [item for section in self._sections for item in section.items]
        self.done: dict[int, Rendered | None] = {}
        """By the item's number."""

    def _pack_sliders(self) -> None:
        """The smallest first, so that they stay whole, and the bytes that they spare pass on."""
        sliders = [(at, item) for at, item in enumerate(self._items) if isinstance(item, Viewer)]
        sliders.sort(key=lambda each: each[1].atlas[each[1].name].size)
        spare = viewer.PAGE_BYTES
        for before, (at, item) in enumerate(sliders):
            if at not in self.done:
                self.done[at] = rendered(self._plots, item, spare // (len(sliders) - before))
            spare -= viewer.bytes_in((self.done[at] or {}).get("data", {}))

    def render(self, pictures: bool) -> None:
        """Whatever is left of the pictures that matplotlib draws, or of all else."""
        if not pictures:
            self._pack_sliders()
        for at, item in enumerate(self._items):
            if at not in self.done and is_picture(self._plots, item) == pictures:
                self.done[at] = rendered(self._plots, item)

    def write(self, path: Path) -> None:
        self.render(pictures=False)
        self.render(pictures=True)
        items, shown = (self.done[at] for at in range(len(self._items))), []
        for section in self._sections:
            if own := list(filter(None, itertools.islice(items, len(section.items)))):
                shown.append((section, own))
        for item in filter(None, self.done.values()):
            if item["kind"] == "failure":
                lack = "The report lacks '%s', which could not be drawn: %s"
                log.warning(lack, item["name"], item["cause"])
        write_bytes(path, _filled(self._run, self._plots, shown).encode(errors="replace"))


def _filled(run: RunProducts, plots: Plots, shown: list[tuple[Section, list[Rendered]]]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dpcmpi.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["cell"] = cell
    return templates.get_template("page.html").render(
        verdict=verdict(run),
        sections=shown,
        outline=viewer.outline(plots.chart),
        version=version("dpcmpi"),
    )


def save_figures(run: RunProducts, plots: Plots, folder: Path, ending: str) -> list[Path]:
    """Each figure of the page, and one of each slider's maps, as a file of its own."""
    panels = [
        item for part in sections(run, plots) for item in part.items if isinstance(item, Panel)
    ]
    written = []
    for panel in [*plots.stills(), *panels]:
        name = stem(panel.name, *panel.arguments.values())
        with contextlib.suppress(NotInRun):
            written.append(plots.save(panel.name, folder / f"{name}.{ending}", **panel.arguments))
    return written
