"""The `dpcmpi` program."""

import logging
import sys

import typer

from dpcmpi.cli import inspect, models, results, simulate
from dpcmpi.errors import InputError, StoppedEarly


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Turn scattered ocean observations into an atlas with honest uncertainty.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for group in (inspect, models, results, simulate):
        group.register(app)
    return app


def main() -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("dpcmpi").setLevel(logging.INFO)
    try:
        build_app()(prog_name="dpcmpi")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except StoppedEarly as stop:
        print(stop, file=sys.stderr)
        sys.exit(75)
