"""The `dpcmpi` program. Nothing slow is imported before the signal handler is in place."""

import contextlib
import gc
import logging
import os
import signal
import sys
import traceback
from collections.abc import Iterator
from importlib import import_module
from typing import TYPE_CHECKING

from dpcmpi.engine.stopping import STOP
from dpcmpi.errors import InputError, RankLost, StoppedEarly
from dpcmpi.parallel import environment, memory, ulimit
from dpcmpi.parallel.ending import say

if TYPE_CHECKING:
    import typer

GROUPS = (
    "demo",
    "simulate",
    "inspect",
    "models",
    "results",
    "products",
    "comparison",
    "plan",
    "jobs",
)
"""The modules of this package that `register` commands, in the order of the help page."""

COLLECTIVE = {"plan", "cross-validate", "demo", "merge", "resume"}
"""Under a launcher every rank runs these and the models' commands, and the root alone the rest."""


def build_app() -> "typer.Typer":
    import typer

    from dpcmpi.cli.help import Command, Program

    app = typer.Typer(
        cls=Program,
        help="Turn scattered ocean observations into an atlas with honest uncertainty.\n\n"
        "Example: dpcmpi demo\n\nExample: dpcmpi fit casts.csv -o run",
        rich_markup_mode=None,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for group in GROUPS:
        import_module(f"dpcmpi.cli.{group}").register(app)
    for command in app.registered_commands:
        command.cls = Command
    return app


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    with (
        open(os.devnull, "w") as nowhere,  # noqa: PTH123
        contextlib.redirect_stdout(nowhere),
        contextlib.redirect_stderr(nowhere),
    ):
        yield


def _run_command() -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("dpcmpi").setLevel(logging.INFO)
    gc.disable()  # what loads here lives to the end, and scanning it is much of --help's time
    app = build_app()
    gc.freeze()
    gc.enable()
    environment.collect_garbage_seldom()
    app(prog_name="dpcmpi")


def _run_among_ranks() -> None:
    environment.use_one_thread()
    ulimit.prepare()
    from dpcmpi.models.registry import MODELS
    from dpcmpi.parallel.world import alone, world

    command = sys.argv[1] if len(sys.argv) > 1 else ""
    if command == "doctor":  # which has to run where the ranks cannot find each other
        is_root, shared = environment.launch().rank == 0, True
    else:
        is_root = world().is_root
        shared = command in COLLECTIVE | {model.command for model in MODELS.values()}
    if shared:
        with contextlib.nullcontext() if is_root else _muted():
            _run_command()
    elif is_root:
        with alone():
            _run_command()


def _outcome(launched: bool) -> tuple[int, str]:
    """Run the command, and return its exit status and its last words."""
    try:
        _run_among_ranks() if launched else _run_command()
    except SystemExit as end:
        return (end.code or 0, "") if isinstance(end.code, int | None) else (1, str(end.code))
    except InputError as error:
        return 2, f"error: {error}"
    except StoppedEarly as stop:
        return os.EX_TEMPFAIL, str(stop)
    except RankLost as error:
        return 1, f"error: {error}"
    except KeyboardInterrupt:
        return 128 + signal.SIGINT, ""
    except Exception as error:
        if isinstance(error, MemoryError) or ulimit.is_nearly_reached():
            return 2, (
                f"error: {memory.shortage()}; ask for more, spread the job over more nodes, or "
                "make it smaller with --region, --period, --spacing or --resolution"
            )
        return 1, traceback.format_exc()
    return 0, ""


def main() -> None:
    STOP.arm()
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # many cluster file systems lack them
    launched = environment.launch().size != 1
    status, message = _outcome(launched)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # Python drops its handlers as it shuts down
    if launched:
        from dpcmpi.parallel.world import conclude

        status = conclude(status, message)
    else:
        say(message)
        if status == os.EX_TEMPFAIL:
            environment.mark_stop()
    gc.freeze()  # or Python would scan every library's objects on its way out
    sys.exit(status)
