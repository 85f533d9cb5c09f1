"""TOML configuration: a user's options, and a run's record of its own."""

import tomllib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

from dpcmpi.errors import InputError
from dpcmpi.options import Options
from dpcmpi.results.arrays import FORMAT_VERSION
from dpcmpi.results.files import write_bytes

PROVENANCE = "provenance"
_LIBRARIES = ("dpcmpi", "numba", "numpy", "scipy")


def read_config(path: Path) -> dict[str, Any]:
    """The keys of a TOML file."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def write_config(path: Path, model: str, options: Options, inputs: Mapping[str, str]) -> None:
    """Record the options, and beneath them the inputs' checksums and the libraries' versions."""
    values = options.model_dump(mode="json", exclude_none=True)
    provenance = {
        "format_version": FORMAT_VERSION,
        "model": model,
        "versions": {name: version(name) for name in _LIBRARIES},
        "inputs": dict(inputs),
    }
    write_bytes(path, tomli_w.dumps({**values, PROVENANCE: provenance}).encode())
