"""The `inspect` command."""

import logging
from typing import Any

import typer

from dpcmpi.cli.arguments import Config, Files, Json, show
from dpcmpi.cli.flags import with_flags
from dpcmpi.errors import InputError
from dpcmpi.models.registry import MODELS
from dpcmpi.observations.options import Selection

log = logging.getLogger(__name__)


@with_flags(Selection)
def inspect(
    files: Files = None, config: Config = None, as_json: Json = False, **values: Any
) -> None:
    """Show what the files hold, which rows would be dropped, and why.

    Example: dpcmpi inspect XBTO1967.gz --depth 100
    """
    from dpcmpi.workflow import inspection

    if config is not None:
        from dpcmpi.results.config import PROVENANCE, read_config

        saved = read_config(config)
        inputs = saved.pop(PROVENANCE, {}).get("inputs", {})
        files = files or list(inputs)
        of_models = {name for model in MODELS.values() for name in model.options.model_fields}
        unused = of_models - Selection.model_fields.keys()
        values = {name: value for name, value in saved.items() if name not in unused} | values
    found = inspection.inspect(files, Selection.parse(values, str(config or "")))
    facts = {name: value for name, value in found.facts.items() if value not in (None, {})}
    show(found.facts if as_json else facts, as_json)
    for warning in found.warnings:
        log.warning("%s", warning)
    if found.failure:
        raise InputError(found.failure)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Data")(inspect)
