"""Commands that put questions to a run of the main model."""

import inspect
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dpcmpi.cli.arguments import Json, RunPath, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.models.dpc.products import options as asked
from dpcmpi.options import Options

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

PANEL = "Questions for a run of fit"

Answer = Annotated[
    Path | None,
    typer.Option("--out", "-o", metavar="FILE", help="Write the answer as .csv or .nc."),
]
Maps = Annotated[Path, typer.Option("--out", "-o", metavar="FILE.nc", help="The file to write.")]


def _print(answer: "xr.Dataset", as_json: bool, written: bool) -> None:
    """The single numbers always; a series unless it went to a file; a map never."""
    from dpcmpi.runs.products import as_table

    numbers = {str(name): each.item() for name, each in answer.data_vars.items() if not each.ndim}
    if len(answer.sizes.keys() - {"area"}) == 1 and (as_json or not written):
        table = as_table(answer)
        if "time" in table:
            table["time"] = table["time"].to_numpy().astype("datetime64[D]").astype(str)
        if as_json:
            numbers |= table.to_dict("list")
        else:
            print(table.to_string(index=False, float_format="{:.5g}".format, na_rep=""))
    if numbers:
        show(numbers, as_json)


def _add_question(app: typer.Typer, name: str, options: type[Options]) -> None:
    @app.command(name.replace("_", "-"), help=inspect.getdoc(options), rich_help_panel=PANEL)
    @with_flags(options)
    def command(run: RunPath, out: Answer = None, as_json: Json = False, **values: Any) -> None:
        from dpcmpi.workflow.run import open_run

        _print(getattr(open_run(run), name)(out=out, **values), as_json, out is not None)


def _add_maps(app: typer.Typer, name: str, options: type[Options]) -> None:
    @app.command(name, help=inspect.getdoc(options), rich_help_panel=PANEL)
    @with_flags(options)
    def command(run: RunPath, out: Maps, **values: Any) -> None:
        from dpcmpi.workflow.run import open_run

        getattr(open_run(run), name)(out=out, **values)
        log.info("Wrote %s", out)


def rows(
    run: RunPath,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FILE.csv", help="The file to write.")
    ],
    outliers: Annotated[
        bool, typer.Option("--outliers", help="Only the probable ones, and strays.")
    ] = False,
) -> None:
    """Write each observation with its fit, its p-value and its chance of being an outlier.

    Example: dpcmpi rows run --outliers -o suspects.csv
    """
    from dpcmpi.workflow.run import open_run

    log.info("Wrote %s rows to %s", f"{open_run(run).save_rows(out, outliers):,}", out)


def register(app: typer.Typer) -> None:
    _add_question(app, "area_mean", asked.AreaMeanOptions)
    _add_question(app, "transect", asked.TransectOptions)
    _add_question(app, "seasonal_cycle", asked.SeasonalCycleOptions)
    _add_question(app, "difference", asked.DifferenceOptions)
    _add_maps(app, "ensemble", asked.EnsembleOptions)
    _add_maps(app, "remap", asked.RemapOptions)
    app.command(rich_help_panel=PANEL)(rows)
