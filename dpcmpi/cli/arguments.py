"""Arguments and printing that several commands share."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from dpcmpi.observations.options import SIFTING, Selection

Files = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="FILE...", help="Files, folders, globs or http(s) addresses.", show_default=False
    ),
]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.", show_default=False)]
OutRun = Annotated[
    Path, typer.Option("--out", "-o", metavar="RUN", help="The run folder to write.")
]
OutFile = Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The file to write.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace an existing run, once the new one is finished.")
]
Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE.toml", help="A TOML file of options. Flags override it."),
]


def ranks_option(automatic: bool) -> Any:
    default = "as many as its cores, its memory and the data allow" if automatic else "1"
    text = f"Number of processes (ranks) on this machine. Default: {default}."
    return typer.Option(metavar="N", min=1, help=text)


Ranks = Annotated[int | None, ranks_option(automatic=True)]
RanksOrOne = Annotated[int | None, ranks_option(automatic=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

READING = set(Selection.model_fields) - {"region", "period", *SIFTING}
"""The selection options that make sense for a file of points."""


def show(values: Mapping[str, Any], as_json: bool) -> None:
    """Print a result on stdout, as JSON or as indented lines."""
    from dpcmpi.results.folder import plain

    values = plain(values)
    print(json.dumps(values, indent=2) if as_json else "\n".join(_lines(values, "")))


def _lines(values: Mapping[str, Any], indent: str) -> list[str]:
    width, lines = max(map(len, values), default=0), []
    for name, value in values.items():
        if isinstance(value, Mapping):
            lines += [f"{indent}{name}", *_lines(value, indent + "  ")]
        else:
            text = f"{value:.6g}" if isinstance(value, float) else value
            lines.append(f"{indent}{name:{width}}  {text}")
    return lines
