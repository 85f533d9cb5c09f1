"""Command-line flags generated from option classes."""

import functools
import inspect
import typing
from collections.abc import Callable, Collection
from typing import Annotated, Any, Literal

import typer
from pydantic.fields import FieldInfo

from dpcmpi.errors import InputError
from dpcmpi.options import Options, flag

Command = Callable[..., None]


def _is_mapping(field: FieldInfo) -> bool:
    return typing.get_origin(field.annotation) is dict


def _choices(annotation: Any) -> list[str]:
    """The values that a Literal allows, even within a union."""
    if typing.get_origin(annotation) is Literal:
        return [str(value) for value in typing.get_args(annotation)]
    return [value for part in typing.get_args(annotation) for value in _choices(part)]


def _help(field: FieldInfo, defaults: bool) -> str:
    """The description, then the choices and the default where it does not give them."""
    text, choices = field.description or "", _choices(field.annotation)
    extra: Any = field.json_schema_extra
    if not all(choice in f"{text} {extra['metavar']}" for choice in choices):
        meaning, word, default = text.partition("Default:")
        text = f"{meaning.strip()} One of {', '.join(choices)}. {word}{default}".strip()
    silent = field.is_required() or field.default is False or field.default in (None, {}, [])
    silent |= "Default:" in text
    return text if silent or not defaults else f"{text} Default: {_spelled(field.default)}."


def _parameter(name: str, field: FieldInfo, defaults: bool, hidden: bool) -> inspect.Parameter:
    """A flag whose default is None, so that one not given leaves a config file's value alone."""
    extra: Any = field.json_schema_extra
    kind: Any = list[str] if _is_mapping(field) else field.annotation
    switch = kind in (bool, bool | None)
    declaration = f"{flag(name)}/{flag('no_' + name)}" if switch else flag(name)
    settings = typer.Option(
        declaration,
        help=_help(field, defaults),
        metavar=extra["metavar"] or (None if switch else "NAME"),
        rich_help_panel=extra["group"],
        show_default=False,
        hidden=hidden,
    )
    absent = inspect.Parameter.empty if field.is_required() else None
    annotation = Annotated[kind | None, settings]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=absent, annotation=annotation
    )


def _spelled(default: Any) -> str:
    if isinstance(default, bool):
        return "on" if default else "off"
    if isinstance(default, tuple | list):
        return " ".join(map(_spelled, default))
    return f"{default:g}" if isinstance(default, float) else str(default)


def _pairs(name: str, items: list[str]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag(name)} {item}: write it as KEY=VALUE")
    return dict(item.split("=", 1) for item in items)


def with_flags(
    options: type[Options], only: Collection[str] | None = None, defaults: bool = True
) -> Callable[[Command], Command]:
    """Give a command a flag for each option. Those that the user set arrive as its `**values`.

    `defaults=False` keeps the fields' defaults out of the help, where a run's own values apply.
    """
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
        parameters = own + [
            _parameter(n, f, defaults, n in options.refused) for n, f in fields.items()
        ]
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {p.name: p.annotation for p in parameters}
        return call

    return decorate
