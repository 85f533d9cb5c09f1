"""`dpcmpi demo`."""

from pathlib import Path
from typing import Annotated

import typer

from dpcmpi.cli.arguments import Force, Ranks


def demo(
    out: Annotated[
        Path,
        typer.Option("--out", "-o", metavar="DIR", help="The run folder to write. Default: demo."),
    ] = Path("demo"),
    force: Force = False,
    ranks: Ranks = None,
    draws: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Draws kept per chain. Default: until the maps converge."
        ),
    ] = None,
) -> None:
    """Simulate an ocean, fit it, and write a report that shows the result beside the truth.

    Example: dpcmpi demo -o demo
    """
    from dpcmpi.workflow import spreading

    spreading.demo(out, ranks, force=force, draws=draws)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Getting started")(demo)
