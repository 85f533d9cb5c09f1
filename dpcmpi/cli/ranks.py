"""`--ranks`."""

import sys

import typer

from dpcmpi.engine.stopping import STOP


def hand_over(ranks: int | None, or_one: bool = False) -> None:
    """Run this same command line on local ranks and exit, or return if the work is ours to do.

    With `or_one`, a machine without MPI gets a note and a single process, instead of an error.
    """
    if ranks is not None:
        from dpcmpi.parallel.launcher import start_ranks

        status = start_ranks(ranks, sys.argv[1:], or_one=or_one, warned=lambda: bool(STOP.reason))
        if status is not None:
            raise typer.Exit(status)
