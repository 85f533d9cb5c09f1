"""`compare` and `cross-validate`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import Config, Files, Json, Ranks, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.models.dpc.products.options import NOT_FOR_FOLDS, CrossValidateOptions

PANEL = "Choosing between fits"


def _spelled(name: str, value: Any) -> str:
    if value != value:  # a criterion that this run lacks
        return ""
    if isinstance(value, bool | str):
        return str(value)
    if name.startswith("extreme_share"):
        return f"{value:.2%}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def compare(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run folders.")],
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="FILE[:VARIABLE]",
            help="A gridded monthly climatology in netCDF, to assess on the first run's rows.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare runs by their criteria: DIC, PPLC, AIC and extreme p-values. Lower is better.

    Example: dpcmpi compare run paper-run --baseline woa.nc
    """
    from dpcmpi.workflow import comparison

    table = comparison.compare(*runs, baseline=baseline)
    if as_json:
        entries = table.reset_index().to_dict("records")
        show({"runs": entries, "warnings": table.attrs["warnings"]}, as_json)
    else:
        cells = table.apply(lambda column: [_spelled(column.name, each) for each in column])
        print(cells.rename_axis(None).T.to_string())


@with_flags(CrossValidateOptions, set(CrossValidateOptions.model_fields) - NOT_FOR_FOLDS)
def cross_validate(
    files: Files = None,
    config: Config = None,
    ranks: Ranks = None,
    as_json: Json = False,
    **values: Any,
) -> None:
    from dpcmpi.workflow import spreading

    scores = spreading.cross_validate(files or None, ranks, config=config, **values)
    show(scores if as_json else {key: scores[key] for key in scores if key != "folds"}, as_json)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=PANEL)(compare)
    app.command(help=inspect.getdoc(CrossValidateOptions), rich_help_panel=PANEL)(cross_validate)
