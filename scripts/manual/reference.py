"""The reference pages: every command and option, public name and figure, taken from the code."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from typer.main import get_command

import dpcmpi
from dpcmpi.cli.help import Groups, paragraphs_and_examples
from dpcmpi.cli.main import build_app
from dpcmpi.models.registry import MODELS
from dpcmpi.report.plots import Plots

_COMMAND_OF = {"read": "inspect"}
_CODE = re.compile(r"(`[^`]*`|(?<![\w-])--[a-z][\w-]*)")


def toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _markdown(text: str) -> str:
    """Help text, with its flags as code and all else literal."""
    parts = _CODE.split(text)
    parts[::2] = (re.sub(r"([\\*_<\[|])", r"\\\1", part) for part in parts[::2])
    parts[1::2] = (f"`{part.strip('`')}`" for part in parts[1::2])
    return "".join(parts)


def _tables(groups: Groups, term: str, heading: str) -> str:
    """`term` formats the first cell of each row."""
    return "".join(
        f"\n## {name}\n\n| {heading} | Meaning |\n|---|---|\n"
        + "".join(
            "| {} | {} |\n".format(term.format(key.replace("|", "\\|")), _markdown(text))
            for key, text in rows
        )
        for name, rows in groups.items()
    )


def _command_page(name: str, command: Any) -> str:
    paragraphs, examples = paragraphs_and_examples(command.help)
    usage = " ".join(["dpcmpi", name, *command.collect_usage_pieces(None)])
    blocks = [f"# {name}", f"```text\n{usage}\n```", *map(_markdown, paragraphs)]
    blocks += ["```sh\n" + "\n".join(examples) + "\n```"] * bool(examples)
    return "\n\n".join(blocks) + "\n" + _tables(command.groups(), "`{}`", "Name")


def _rst(*lines: str) -> str:
    return "\n```{eval-rst}\n" + "\n".join(lines) + "\n```\n"


def _python_page(commands: dict[str, Any]) -> str:
    page = (
        "# Python names\n\nEvery public name of `dpcmpi`. Keywords are the options of the matching "
        "command, with underscores. [The guide](../docs/python.md) shows them in use.\n"
    )
    classes = [name for name in dpcmpi.__all__ if inspect.isclass(getattr(dpcmpi, name))]
    page += "\n## Functions\n"
    for name in sorted(set(dpcmpi.__all__) - set(classes)):
        page += _rst(f".. autofunction:: dpcmpi.{name}")
        if (command := _COMMAND_OF.get(name, name.replace("_", "-"))) in commands:
            page += f"\nOptions: [`dpcmpi {command}`](commands/{command}.md).\n"
    page += "\n## Classes\n"
    for name in sorted(classes, key=lambda name: issubclass(getattr(dpcmpi, name), Exception)):
        is_error = issubclass(getattr(dpcmpi, name), Exception)
        members = [":members:", ":undoc-members:", ":inherited-members:"]
        members += [":exclude-members: folder, model"]
        options = [":show-inheritance:"] if is_error else members
        page += _rst(f".. autoclass:: dpcmpi.{name}", *(f"   {each}" for each in options))
    return page


def _below_plots(figures: type) -> list[type]:
    return [owner for owner in figures.mro() if owner is not Plots]


def _figures_page() -> str:
    page = (
        "# Figures\n\nThe methods of `run.plot`. Each takes an optional `ax=`, and returns the "
        "axes that it drew on. `run.plot.save(NAME, path, ...)` writes one to a file.\n"
    )
    owners = {f"`{model.command}`": model.package for model in MODELS.values()}
    classes = {
        title: _below_plots(import_module(f"dpcmpi.report.models.{package}").Figures)
        for title, package in (owners | {"A stack of levels": "levels"}).items()
    }
    for title, own in (classes | {"Any run with draws": [Plots]}).items():
        page += f"\n## {title}\n"
        members = (each for owner in own for each in vars(owner).items())
        for name, method in (each for each in members if hasattr(each[1], "shape")):
            keywords = list(inspect.signature(method).parameters.values())[2:]
            shown = ", ".join(str(each.replace(annotation=each.empty)) for each in keywords)
            text = " ".join((inspect.getdoc(method) or "").split())
            page += f"\n`{name}({shown})`\n: {_markdown(text)}\n"
    return page


def write(folder: Path) -> None:
    program: Any = get_command(build_app())
    (folder / "commands").mkdir(parents=True)
    for name, command in program.commands.items():
        (folder / f"commands/{name}.md").write_text(_command_page(name, command))
    (folder / "commands.md").write_text(
        "# Commands\n\n`dpcmpi COMMAND --help` prints the same text as a command's page.\n"
        + _tables(program.groups(), "[`{0}`](commands/{0}.md)", "Command")
        + toctree([f"commands/{name}" for name in program.commands])
    )
    (folder / "python.md").write_text(_python_page(program.commands))
    (folder / "figures.md").write_text(_figures_page())
