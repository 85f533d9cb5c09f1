"""Bring the config.toml of an earlier format up to the meaning of today's options."""

import contextlib
import json
from typing import Any


def migrate(values: dict[str, Any], provenance: Any) -> None:
    """In place. A table that is damaged is left for its reader to refuse."""
    known = isinstance(provenance, dict)
    if known and (provenance.get("format_version"), provenance.get("model")) == (1, "dpc"):
        _name_the_lattice(values, provenance)
    if known and provenance.get("format_version") == 1:
        _read_no_bounds(provenance)


def _read_no_bounds(provenance: dict[str, Any]) -> None:
    """Format 1 knew no bounds, so its inputs are read again as if --no-bounds had been asked."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        kept = json.loads(provenance["record"])
        kept["asked"]["bounds"] = False
        provenance["record"] = json.dumps(kept)


def _name_the_lattice(values: dict[str, Any], provenance: dict[str, Any]) -> None:
    """In format 1 the preset "default" is the single lattice. It stays what the user asked for, so
    that the command that began the run can still carry it on. A reach of 1 was the default, and
    so does not count as asked for."""
    if values.get("preset", "default") == "default":
        values["preset"] = "lattice"
    with contextlib.suppress(KeyError, TypeError, ValueError):
        kept = json.loads(provenance["record"])
        if kept["options"]["preset"] == "default":
            kept["options"]["preset"], kept["asked"]["preset"] = "lattice", "default"
        if kept["options"]["reach"] == 1:
            kept["asked"]["reach"] = None
        provenance["record"] = json.dumps(kept)
