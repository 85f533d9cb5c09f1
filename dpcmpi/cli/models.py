"""One command for each model."""

import inspect
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import Config, Files, Force, OutRun, ranks_option
from dpcmpi.cli.flags import with_flags
from dpcmpi.models.registry import MODELS, Model

Resume = Annotated[
    bool, typer.Option("--resume", help="Continue the run if this command has already begun it.")
]


def _add(app: typer.Typer, model: Model) -> None:
    ranks_flag = ranks_option(automatic=model.distributed)

    @app.command(model.command, help=inspect.getdoc(model.options), rich_help_panel="Models")
    @with_flags(model.options)
    def command(
        out: OutRun,
        files: Files = None,
        config: Config = None,
        force: Force = False,
        resume: Resume = False,
        ranks: Annotated[int | None, ranks_flag] = None,
        **values: Any,
    ) -> None:
        from dpcmpi.workflow import spreading

        values |= {"force": force, "resume": resume, "config": config}
        spreading.fit(model.name, files or None, out, ranks, **values)


def register(app: typer.Typer) -> None:
    for model in MODELS.values():
        _add(app, model)
