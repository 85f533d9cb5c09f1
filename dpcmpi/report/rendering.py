"""Each item of the page as its template wants it."""

import base64
import inspect
import io
import re
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from dpcmpi.report import viewer
from dpcmpi.report.parts import Map, Panel, Table, Viewer
from dpcmpi.report.plots import NUMBERS, WIDTH, NotInRun, Plots
from dpcmpi.results.tables import to_csv

Item = Panel | Viewer | Table
Rendered = dict[str, Any]

DPI = 300
"""Of the crowds of dots that a picture holds as pixels."""
MOST_TABLE_ROWS = 200
_REPEATABLE: dict[Any, Any] = {"svg.hashsalt": "dpcmpi"}


def is_picture(plots: Plots, item: Item) -> bool:
    """Whether matplotlib draws an item, and not the browser."""
    return isinstance(item, Panel) and not hasattr(getattr(plots, item.name), "describe")


def stem(*parts: Any) -> str:
    """A name for a file."""
    return re.sub(r"\W+", "-", " ".join(map(str, parts))).strip("-")


def _about(plots: Plots, panel: Panel) -> Rendered:
    caption = (inspect.getdoc(getattr(plots, panel.name)) or "").partition("\n\n")[0]
    arguments = ", ".join(f"{name}={value!r}" for name, value in panel.arguments.items())
    return {
        "caption": panel.caption or caption,
        "call": f"run.plot.{panel.name}({arguments})",
        "stem": stem(panel.name, *panel.arguments.values()),
    }


def _map_within(page: Figure, box: Bbox) -> dict[str, float]:
    """Where a map lies in the saved part of its figure, as CSS percentages."""
    inches = page.axes[0].get_position().transformed(page.transFigure - page.dpi_scale_trans)
    return {
        "left": 100 * (inches.x0 - box.x0) / box.width,
        "top": 100 * (box.y1 - inches.y1) / box.height,
        "width": 100 * inches.width / box.width,
        "height": 100 * inches.height / box.height,
    }


def _picture(plots: Plots, panel: Panel) -> Rendered:
    image = io.BytesIO()
    with plots.drawn(panel.name, **panel.arguments) as page, mpl.rc_context(_REPEATABLE):
        box = page.get_tightbbox().padded(0.04)
        page.savefig(image, format="svg", dpi=DPI, bbox_inches=box, metadata={"Date": None})
    numbers = pd.DataFrame(NUMBERS.get(page, {}))
    has_places = getattr(plots, panel.name).shape == "map" and {"lon", "lat"} <= set(numbers)
    return _about(plots, panel) | {
        "kind": "picture",
        "svg": base64.b64encode(image.getbuffer()).decode(),
        "csv": to_csv(numbers) if page in NUMBERS else "",
        "map": _map_within(page, box) if has_places else None,
        "wide": page.get_figwidth() > WIDTH,
        "share": min(100, 100 * box.width / page.get_figwidth()),
    }


def _description(plots: Plots, panel: Panel) -> Rendered:
    shown = getattr(plots, panel.name).describe(plots, **panel.arguments)
    if isinstance(shown, Map):
        found = {"kind": "map", "data": viewer.packed_map(shown, plots.chart)}
    else:
        found = {"kind": "series", "data": viewer.packed_series(shown)}
        found["sentences"] = shown.sentences
    return _about(plots, panel) | found


def _table(table: Table) -> Rendered | None:
    rows = list(table.rows)
    shown = {"rows": rows[:MOST_TABLE_ROWS], "more": len(rows) - MOST_TABLE_ROWS}
    return (
        {"kind": "table", "table": table, "stem": stem(table.title.lower())} | shown
        if rows
        else None
    )


def rendered(plots: Plots, item: Item, budget: int = 0) -> Rendered | None:
    """None if the run lacks it. An item that fails becomes a note, and spares the rest."""
    try:
        if isinstance(item, Table):
            return _table(item)
        if isinstance(item, Viewer):
            data = viewer.packed(item, plots.chart, budget, plots.axes)
            name = stem(item.title.lower().removesuffix(" at").removesuffix(" on"))
            return {"kind": "map", "data": data, "caption": "", "call": "", "stem": name}
        return _picture(plots, item) if is_picture(plots, item) else _description(plots, item)
    except NotInRun:
        return None
    except Exception as error:
        name = item.name if isinstance(item, Panel) else item.title
        return {"kind": "failure", "name": name, "cause": repr(error)}
