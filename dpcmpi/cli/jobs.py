"""Commands for long jobs: `resume`, `merge` and `doctor`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import Force, Json, OutRun, Ranks, RanksOrOne, RunPath, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.engine.options import JOB_OPTIONS, LENGTH_OPTIONS
from dpcmpi.errors import InputError
from dpcmpi.models.dpc.options import FitOptions

Runs = Annotated[list[Path], typer.Argument(metavar="RUN...", help="Finished runs.")]


@with_flags(FitOptions, LENGTH_OPTIONS | JOB_OPTIONS)
def resume(run: RunPath, ranks: Ranks = None, **changes: Any) -> None:
    """Finish an interrupted run, on any number of ranks. --draws extends a run to a new total.

    Options that are left out keep the run's own values, except --max-time.

    Example: dpcmpi resume run --draws 2000
    """
    from dpcmpi.workflow import spreading

    spreading.resume(run, ranks, **changes)


def merge(runs: Runs, out: OutRun, force: Force = False, ranks: RanksOrOne = None) -> None:
    """Join chains that were run apart, or stack levels into one atlas.

    Example: dpcmpi merge chain-0 chain-1 chain-2 chain-3 -o run
    """
    from dpcmpi.workflow.spreading import job, spread

    spread(job("merging.merge", runs, out, force=force), ranks)


def doctor(ranks: RanksOrOne = None, as_json: Json = False) -> None:
    """Show the MPI library, launcher, ranks, threads, cache and CPU, and how to fix a fault.

    Start it the way that you would start a fit.

    Example: srun --mpi=pmi2 dpcmpi doctor
    """
    from dpcmpi.workflow.spreading import job, spread

    found = spread(job("doctor.examine"), ranks)
    advice = found.problems + found.advice
    if as_json:
        show(found.facts | {"problems": found.problems, "advice": found.advice}, as_json)
    else:
        show(found.facts, as_json)
        print(*advice[len(found.problems) :], sep="\n\n", end="\n" if advice else "")
    if found.problems:
        raise InputError(" ".join(found.problems))


def register(app: typer.Typer) -> None:
    for command in (resume, merge, doctor):
        app.command(rich_help_panel="Long jobs and clusters")(command)
