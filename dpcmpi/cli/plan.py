"""`dpcmpi plan`."""

import datetime
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import Config, Files, Json, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.models.dpc.options import FitOptions


def _corner(place: list[float] | None) -> str:
    return f"{place[0]:g}, {place[1]:g}" if place else "-"


@with_flags(FitOptions)
def plan(
    files: Files = None,
    ranks: Annotated[int, typer.Option(metavar="N", min=1, help="The ranks to plan for.")] = 1,
    config: Config = None,
    as_json: Json = False,
    **values: Any,
) -> None:
    """Show how a fit would use N ranks, and its memory, disk and time, before you queue it.

    It times a little of the work on this machine. Under a launcher the ranks share the reading.

    Example: dpcmpi plan wod/*.gz --spacing 2 --ranks 64
    """
    from dpcmpi.workflow import planning

    found = planning.plan(files or None, ranks, config=config, **values)
    if as_json:
        show(found, as_json)
        return
    partition, seconds = found.pop("partition"), round(found.pop("sampling_seconds"))
    show(found | {"sampling_time": str(datetime.timedelta(seconds=seconds))}, as_json)
    line = "{:>5}  {:>14}  {:>14}  {:>11}  {:>6}  {:>6}  {:>6}".format
    print("\n" + line("strip", "from lon, lat", "to lon, lat", "rows", "knots", "work", "MB"))
    for each in partition:
        span, share = map(_corner, (each["from"], each["to"])), f"{each['work_share']:.1%}"
        print(
            line(each["strip"], *span, f"{each['rows']:,}", each["knots"], share, each["megabytes"])
        )


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Long jobs and clusters")(plan)
