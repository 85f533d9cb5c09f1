"""Commands that use a finished run."""

import logging
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from dpcmpi.cli.arguments import READING, Json, OutFile, RunPath, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.observations.options import Selection

log = logging.getLogger(__name__)

Latent = Annotated[
    bool, typer.Option("--latent", help="Predict the field alone, without an observation's noise.")
]


@with_flags(Selection, READING, defaults=False)
def predict(
    run: RunPath,
    points: Annotated[
        str, typer.Argument(metavar="POINTS", help="A table of positions and times.")
    ],
    out: OutFile,
    latent: Latent = False,
    **reading: Any,
) -> None:
    """Add the mean, sd and 95% interval of a new observation to each row of a table.

    The table is read with the run's own options, unless they are given again.

    Example: dpcmpi predict run stations.csv -o predicted.csv
    """
    from dpcmpi.workflow.run import open_run

    open_run(run).save_predictions(points, out, latent=latent, **reading)


@with_flags(Selection, READING, defaults=False)
def score(
    run: RunPath,
    test: Annotated[
        str, typer.Argument(metavar="TEST", help="Observations that the run has not seen.")
    ],
    latent: Latent = False,
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Score a run on held-out observations: RMSE, MAE, CRPS and coverage.

    The file is read with the run's own options, unless they are given again, and is not screened.

    Example: dpcmpi score run test.csv --json
    """
    from dpcmpi.workflow.run import open_run

    show(open_run(run).score(test, latent=latent, **reading), as_json)


def report(
    run: RunPath,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE.html",
            help="The page to write. Default: report.html in the run.",
        ),
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write each figure into this folder.")
    ] = None,
    ending: Annotated[
        Literal["png", "pdf", "svg"],
        typer.Option(
            "--format",
            metavar="png|pdf|svg",
            help="File format of the figures. Default: png.",
            show_default=False,
        ),
    ] = "png",
    truth: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.nc", help="The true maps from `simulate`, to show beside the fit."
        ),
    ] = None,
) -> None:
    """Write the run's report again, and if asked its figures as files.

    Example: dpcmpi report run --figures figures --format pdf
    """
    from dpcmpi.workflow.run import open_run

    opened = open_run(run)
    log.info("Wrote %s", opened.report(out, truth=truth))
    if figures is not None:
        log.info("Wrote %d figures into %s", len(opened.save_figures(figures, ending)), figures)


def register(app: typer.Typer) -> None:
    for command in (report, predict, score):
        app.command(rich_help_panel="Using a run")(command)
