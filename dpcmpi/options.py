"""Options are declared once, as fields; flags, TOML keys and keywords all derive from them.

This module and every `options` module import nothing heavy, so that `--help` is quick.
"""

import difflib
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dpcmpi.errors import InputError


def option(default: Any, text: str, group: str, metavar: str | None = None, **limits: Any) -> Any:
    """Declare a field with its help text and help panel. `limits` are pydantic's: gt, le..."""
    extra: dict[str, Any] = {"group": group, "metavar": metavar}
    return Field(default, description=text, json_schema_extra=extra, **limits)


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


class Options(BaseModel):
    """A frozen, validated set of options. Validators raise ValueError with a message for users."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    refused: ClassVar[tuple[str, ...]] = ()
    """Inherited options that a validator turns down, and that the help therefore leaves out."""

    @classmethod
    def parse(cls, values: Mapping[str, Any], origin: str = "") -> Self:
        """Validate users' values. `origin` names the file that they came from, if any."""
        where = f"{origin}: " if origin else ""
        values = {name.replace("-", "_"): value for name, value in values.items()}
        for name in values:
            if name not in cls.model_fields:
                nearest = difflib.get_close_matches(name, cls.model_fields, n=1, cutoff=0)[0]
                raise InputError(f"{where}unknown option '{name}'; the nearest is '{nearest}'")
        try:
            return cls(**values)
        except ValidationError as error:
            raise InputError(where + _explain(error, values)) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed."""
        return self.parse(self.model_dump() | changes)


def _explain(error: ValidationError, values: Mapping[str, Any]) -> str:
    first = error.errors()[0]
    cause = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if not first["loc"]:
        return cause
    name = str(first["loc"][0])
    return f"{flag(name)} {values.get(name)!r}: {cause}"
