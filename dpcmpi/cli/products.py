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


def _print_trends(answer: "xr.Dataset") -> None:
    from dpcmpi.report.words import trend_sentences

    if "area" not in answer.dims:
        for sentence in trend_sentences(answer):
            print(sentence)


def _print(answer: "xr.Dataset", as_json: bool, written: bool) -> None:
    """The single numbers always; a series or a section unless it went to a file; a map never."""
    from dpcmpi.runs.products import as_table

    numbers = {str(name): each.item() for name, each in answer.data_vars.items() if not each.ndim}
    if "lat" not in answer.dims and (as_json or not written):
        table = as_table(answer)
        if "time" in table:
            table["time"] = table["time"].to_numpy().astype("datetime64[D]").astype(str)
        if as_json:
            numbers |= table.to_dict("list")
        else:
            print(table.to_string(index=False, float_format="{:.5g}".format, na_rep=""))
    if not as_json:
        _print_trends(answer)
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
        bool,
        typer.Option("--outliers", help="Write only the probable outliers and the stray rows."),
    ] = False,
) -> None:
    """Write each observation with its fit, its p-value and its chance of being an outlier.

    Example: dpcmpi rows run --outliers -o suspects.csv
    """
    from dpcmpi.workflow.run import open_run

    log.info("Wrote %s rows to %s", f"{open_run(run).save_rows(out, outliers):,}", out)


def _print_heat(result: "xr.Dataset") -> None:
    names = {"area_heat_field_trend": "slope", "area_heat_trend": "trend term"}
    for layer in (result.isel(layer=k) for k in range(result.sizes.get("layer", 0))):
        rates = [
            "{} {:+.3g} ({:+.3g} to {:+.3g})".format(
                text, *(layer[name + end].item() for end in ("", "_lower", "_upper"))
            )
            for name, text in names.items()
            if name in layer and layer[name].notnull()
        ]
        if rates:
            top, bottom = layer["layer_top"].item(), layer["layer_bottom"].item()
            print(f"Heat content from {top:g} to {bottom:g} m, in W/m2: {', '.join(rates)}")


@with_flags(asked.SeawaterOptions)
def seawater(
    temperature: Annotated[Path, typer.Argument(metavar="T_RUN", help="A run of temperature.")],
    salinity: Annotated[Path, typer.Argument(metavar="S_RUN", help="A run of salinity.")],
    out: Maps,
    as_json: Json = False,
    **values: Any,
) -> None:
    from dpcmpi.workflow.seawater import seawater

    result = seawater(temperature, salinity, out, **values)
    numbers = {str(name): each.item() for name, each in result.data_vars.items() if not each.ndim}
    if as_json:
        by_layer = {str(k): x.values for k, x in result.variables.items() if x.dims == ("layer",)}
        numbers |= by_layer | {"comment": result.attrs["comment"]}
    show(numbers, as_json)
    if not as_json:
        _print_heat(result)
    log.info("Wrote %s", out)


def register(app: typer.Typer) -> None:
    _add_question(app, "area_mean", asked.AreaMeanOptions)
    _add_question(app, "total", asked.TotalOptions)
    _add_question(app, "transect", asked.TransectOptions)
    _add_question(app, "profile", asked.ProfileOptions)
    _add_question(app, "seasonal_cycle", asked.SeasonalCycleOptions)
    _add_question(app, "difference", asked.DifferenceOptions)
    _add_maps(app, "exceedance", asked.ExceedanceOptions)
    _add_maps(app, "ensemble", asked.EnsembleOptions)
    _add_maps(app, "remap", asked.RemapOptions)
    app.command(help=inspect.getdoc(asked.SeawaterOptions), rich_help_panel=PANEL)(seawater)
    app.command(rich_help_panel=PANEL)(rows)
