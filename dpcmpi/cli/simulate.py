"""`dpcmpi simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import OutFile
from dpcmpi.cli.flags import with_flags
from dpcmpi.models.dpc.options import SimulateOptions


@with_flags(SimulateOptions)
def simulate(
    out: OutFile,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Also write the true maps.")
    ] = None,
    **options: Any,
) -> None:
    """Write synthetic sea-surface temperatures, by default like those of Lemos and Sansó.

    Example: dpcmpi simulate -o casts.csv --n 100000 --truth truth.nc
    """
    from dpcmpi.workflow import simulation

    simulation.simulate(out, truth=truth, **options)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Getting started")(simulate)
