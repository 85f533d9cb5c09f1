"""One command for each model."""

import inspect
from typing import Annotated, Any

import typer

from dpcmpi.cli.arguments import Config, Files, Force, OutRun, Ranks
from dpcmpi.cli.flags import with_flags
from dpcmpi.cli.ranks import hand_over
from dpcmpi.models.registry import MODELS, Model

Resume = Annotated[
    bool, typer.Option("--resume", help="Carry the run on if this command has already begun it.")
]


def _add(app: typer.Typer, model: Model) -> None:
    @app.command(model.command, help=inspect.getdoc(model.options), rich_help_panel="Models")
    @with_flags(model.options)
    def command(
        out: OutRun,
        files: Files = None,
        config: Config = None,
        force: Force = False,
        resume: Resume = False,
        ranks: Ranks = None,
        **values: Any,
    ) -> None:
        hand_over(ranks)
        from dpcmpi.workflow.fitting import fit_model

        fit_model(
            model.name, files or None, out, force=force, resume=resume, config=config, **values
        )


def register(app: typer.Typer) -> None:
    for model in MODELS.values():
        _add(app, model)
