"""report.html: one file that needs no network and no other file."""

import base64
import contextlib
import inspect
import io
import logging
import math
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from dpcmpi.engine.options import PARAMETER_RHAT
from dpcmpi.report import viewer
from dpcmpi.report.parts import Panel, Section, Table, Viewer
from dpcmpi.report.plots import WIDTH, NotInRun, Plots
from dpcmpi.report.verdict import verdict
from dpcmpi.results.files import write_bytes
from dpcmpi.runs.products import RunProducts

log = logging.getLogger(__name__)

DPI = 160
MOST_TABLE_ROWS = 200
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
        text = "The verdict rests on the maps. These parameters may mix more slowly than they do."
        if "layers" in run.summary:
            text += (
                f" Once the maps converge, a warning names any with R-hat over {PARAMETER_RHAT}."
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
    return [*plots.sections(), *_diagnostics(run), _settings(run)]


def _picture(plots: Plots, panel: Panel) -> dict[str, Any]:
    image = io.BytesIO()
    with plots.drawn(panel.name, **panel.arguments) as page:
        box = page.get_tightbbox().padded(0.04)
        page.savefig(
            image, format="png", dpi=DPI, bbox_inches=box, pil_kwargs={"compress_level": 3}
        )
    caption = (inspect.getdoc(getattr(plots, panel.name)) or "").partition("\n\n")[0]
    arguments = ", ".join(f"{name}={value!r}" for name, value in panel.arguments.items())
    wide = page.get_figwidth() > WIDTH
    return {
        "kind": "picture",
        "png": base64.b64encode(image.getbuffer()).decode(),
        "wide": wide,
        "share": min(100, 100 * box.width / page.get_figwidth()),
        "caption": panel.caption or caption,
        "call": f"run.plot.{panel.name}({arguments})",
    }


def _rendered(plots: Plots, item: Panel | Viewer | Table, budget: int) -> dict[str, Any] | None:
    """An item as the template wants it. One that fails becomes a note, and spares the rest."""
    try:
        if isinstance(item, Panel):
            return _picture(plots, item)
        if isinstance(item, Viewer):
            data = viewer.packed(item, plots.chart, budget)
            return {"kind": "viewer", "title": item.title, "data": data}
        rows = list(item.rows)
        shown = {"rows": rows[:MOST_TABLE_ROWS], "more": len(rows) - MOST_TABLE_ROWS}
        return {"kind": "table", "table": item} | shown if rows else None
    except NotInRun:
        return None
    except Exception as error:
        name = item.name if isinstance(item, Panel) else item.title
        log.warning("The report lacks '%s', which could not be drawn: %r", name, error)
        return {"kind": "failure", "name": name, "cause": repr(error)}


def _budgets(viewers: list[Viewer]) -> Iterator[int]:
    """A tenth of the bytes are shared equally and the rest by size, so small maps stay whole."""
    sizes = [each.atlas[each.name].size for each in viewers]
    for size in sizes:
        yield int(viewer.PAGE_BYTES * (0.1 / len(sizes) + 0.9 * size / sum(sizes)))


def write_page(run: RunProducts, plots: Plots, path: Path) -> None:
    parts = sections(run, plots)
    budgets = _budgets([item for part in parts for item in part.items if isinstance(item, Viewer)])
    shown = []
    for part in parts:
        items = [
            _rendered(plots, item, next(budgets) if isinstance(item, Viewer) else 0)
            for item in part.items
        ]
        shown += [(part, list(filter(None, items)))] if any(items) else []
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dpcmpi.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["cell"] = cell
    text = templates.get_template("page.html").render(
        verdict=verdict(run),
        sections=shown,
        outline=viewer.outline(plots.chart),
        version=version("dpcmpi"),
    )
    write_bytes(path, text.encode(errors="replace"))


def save_figures(run: RunProducts, plots: Plots, folder: Path, ending: str) -> list[Path]:
    """Each figure of the page, and one of each slider's maps, as a file of its own."""
    panels = [
        item for part in sections(run, plots) for item in part.items if isinstance(item, Panel)
    ]
    written = []
    for panel in [*plots.stills(), *panels]:
        stem = re.sub(r"\W+", "-", " ".join(map(str, (panel.name, *panel.arguments.values()))))
        with contextlib.suppress(NotInRun):
            written.append(plots.save(panel.name, folder / f"{stem}.{ending}", **panel.arguments))
    return written
