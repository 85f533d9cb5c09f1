"""Commands that use a finished run."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import READING, Json, OutFile, RunPath, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.observations.options import Selection

Latent = Annotated[bool, typer.Option("--latent", help="The field alone, without the noise.")]


@with_flags(Selection, READING)
def predict(
    run: RunPath,
    points: Annotated[Path, typer.Argument(help="A table of positions and times.")],
    out: OutFile,
    latent: Latent = False,
    **reading: Any,
) -> None:
    """Add the mean, sd and 95% interval of a new observation to each row of a table.

    Example: dpcmpi predict run stations.csv -o predicted.csv
    """
    from dpcmpi.results.tables import write_table
    from dpcmpi.workflow.run import open_run

    write_table(out, open_run(run).predict(points, latent=latent, **reading))


@with_flags(Selection, READING)
def score(
    run: RunPath,
    test: Annotated[Path, typer.Argument(help="Observations that the run has not seen.")],
    latent: Latent = False,
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Score a run on held-out observations: RMSE, MAE, CRPS and coverage.

    Example: dpcmpi score run test.csv --json
    """
    from dpcmpi.workflow.run import open_run

    show(open_run(run).score(test, latent=latent, **reading), as_json)


def register(app: typer.Typer) -> None:
    for command in (predict, score):
        app.command(rich_help_panel="Using a run")(command)
