"""Help pages in plain text: the examples first, then the options in groups."""

import inspect
import shutil
from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup

_FIRST = ("Arguments", "Options")
_LAST = ("Output", "Selection", "Sampling", "Long jobs", "Screening", "Reading tables")
"""Groups that several commands share. A command's own groups come before these."""
_EXAMPLE = "Example: "
_WIDEST = 100


def _write_text(formatter: Any, usage: str, text: str | None) -> None:
    """Examples are never wrapped, so that they can be copied."""
    formatter.width = min(shutil.get_terminal_size().columns, _WIDEST) - 1
    formatter.write(f"Usage: {usage}\n")
    paragraphs = [" ".join(each.split()) for each in inspect.cleandoc(text or "").split("\n\n")]
    examples = [each.removeprefix(_EXAMPLE) for each in paragraphs if each.startswith(_EXAMPLE)]
    for paragraph in paragraphs:
        if not paragraph.startswith(_EXAMPLE):
            formatter.write_paragraph()
            formatter.write_text(paragraph)
    if examples:
        with formatter.section("Examples" if examples[1:] else "Example"):
            formatter.write("".join(f"  {example}\n" for example in examples))


def _write_groups(formatter: Any, rows: Iterable[tuple[str, str, str]]) -> None:
    groups: dict[str, list[tuple[str, str]]] = {}
    for group, term, text in rows:
        groups.setdefault(group, []).append((term.ljust(14), text))
    order = [*_FIRST, *(name for name in groups if name not in _FIRST + _LAST), *_LAST]
    for name in filter(groups.__contains__, order):
        with formatter.section(name):
            formatter.write_dl(groups[name])


def _row(parameter: Any) -> tuple[str, str, str]:
    text = parameter.help or ""
    if parameter.param_type_name == "argument":
        return "Arguments", parameter.metavar or parameter.name.upper(), text
    term = ", ".join(sorted(parameter.opts, key=len))
    if parameter.secondary_opts:
        term = f"--[no-]{term.removeprefix('--')}"
    elif not parameter.is_flag:
        term += f" {parameter.metavar or 'VALUE'}"
    group = parameter.rich_help_panel if isinstance(parameter.rich_help_panel, str) else "Options"
    return group, term, text + " Required." * parameter.required


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        needed = [p for p in self.params if p.required or p.param_type_name == "argument"]
        needed.sort(key=lambda parameter: parameter.param_type_name)
        return [*(_row(each)[1].replace(", --out", "") for each in needed), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_text(
            formatter, " ".join([ctx.command_path, *self.collect_usage_pieces(ctx)]), self.help
        )
        every: list[Any] = self.params
        shown = sorted(every, key=lambda each: not each.required and bool(each.rich_help_panel))
        _write_groups(formatter, (_row(each) for each in shown if not each.hidden))


class Program(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_text(formatter, f"{ctx.command_path} COMMAND ...", self.help)
        commands: Any = self.commands
        rows = [
            (each.rich_help_panel, name, " ".join(each.help.partition("\n\n")[0].split()))
            for name, each in commands.items()
        ]
        _write_groups(formatter, rows)
        formatter.write(f"\n`{ctx.command_path} COMMAND --help` gives examples and options.\n")
