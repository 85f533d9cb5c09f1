"""Command-line flags generated from option classes."""

import functools
import inspect
import typing
from collections.abc import Callable, Collection
from typing import Annotated, Any

import typer
from pydantic.fields import FieldInfo

from dpcmpi.errors import InputError
from dpcmpi.options import Options, flag

Command = Callable[..., None]


def _is_mapping(field: FieldInfo) -> bool:
    return typing.get_origin(field.annotation) is dict


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """A flag whose default is None, so that one not given leaves a config file's value alone."""
    extra: Any = field.json_schema_extra
    kind: Any = list[str] if _is_mapping(field) else field.annotation
    switch = kind in (bool, bool | None)
    declaration = f"{flag(name)}/{flag('no_' + name)}" if switch else flag(name)
    default = field.default
    shown = "" if default in (None, {}, []) else f" Default: {_spelled(default)}."
    settings = typer.Option(
        declaration,
        help=f"{field.description}{shown}",
        metavar=extra["metavar"],
        rich_help_panel=extra["group"],
        show_default=False,
    )
    annotation = Annotated[kind | None, settings]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _spelled(default: Any) -> str:
    if isinstance(default, bool):
        return "on" if default else "off"
    return " ".join(map(str, default)) if isinstance(default, tuple | list) else str(default)


def _pairs(name: str, items: list[str]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag(name)} {item}: write it as KEY=VALUE")
    return dict(item.split("=", 1) for item in items)


def with_flags(
    options: type[Options], only: Collection[str] | None = None
) -> Callable[[Command], Command]:
    """Give a command a flag for each option. Those that the user set arrive as its `**values`."""
    fields = {n: f for n, f in options.model_fields.items() if only is None or n in only}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def call(**arguments: Any) -> None:
            for name, field in fields.items():
                value = arguments.pop(name)
                if value is not None and value not in ([], ()):
                    arguments[name] = _pairs(name, value) if _is_mapping(field) else value
            command(**arguments)

        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        parameters = own + [_parameter(name, field) for name, field in fields.items()]
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {p.name: p.annotation for p in parameters}
        return call

    return decorate
