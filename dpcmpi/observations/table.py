"""The table of observations that every model takes."""

import html
import json
import os
from dataclasses import dataclass, field, fields
from pathlib import Path

import pandas as pd
import pyarrow as pa

from dpcmpi.errors import InputError
from dpcmpi.files import atomic

FORMAT_VERSION = 5
_METADATA = b"dpcmpi"


@dataclass(frozen=True, repr=False)
class Observations:
    """Selected and screened observations, one a row.

    `frame` always has `lon` (in [-180, 180)), `lat`, `time` (UTC, datetime64[s]), a float column
    for each of `variables`, and `source` and `row`, which lead back to the input: the index into
    `sources`, and the record's number in that source, from 1. Rows are sorted by those two. Where
    the input has them it also holds `depth`, `pressure`, `profile` (an integer), `error` (a
    standard deviation), and the categorical `instrument` and `platform`. A row that lacks one of
    these has NaN there, or -1 for `profile`.

    `bottom_depth` is the sea bed's, in metres, and `covariate:NAME` a column that was asked for.
    If some values are only bounds, `bound` is -1 where the truth is at most the value, 1 where it
    is at least that, and 0 elsewhere. For a variable after the first it is `bound:NAME`.

    Under MPI `frame` may be one rank's share; the other fields always describe the whole.
    """

    frame: pd.DataFrame
    variables: tuple[str, ...]
    units: dict[str, str] = field(default_factory=dict)
    """UDUNITS spellings, for the variables whose units are known."""
    sources: tuple[str, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    """How many rows were left out, by reason."""
    assumed: dict[str, int] = field(default_factory=dict)
    """How many rows were completed by a rule, such as that for a missing day, by rule."""
    flag_rules: dict[str, str] = field(default_factory=dict)
    """The quality flags that were applied, by format."""
    level: str = ""
    """What profiles were reduced to, such as "surface" or "1000 dbar". Empty without profiles."""
    standard_names: dict[str, str] = field(default_factory=dict)
    """CF's, for temperatures (in situ, potential, Conservative) and salinities."""
    columns: dict[str, str] = field(default_factory=dict)
    """The input's columns that were read, by role."""
    dropped_rows: dict[str, list[list[int]]] = field(default_factory=dict)
    """By reason, the `source` and `row` of the first 1,000 rows that were left out."""
    lines: list[list[int]] = field(default_factory=list)
    """Where rows of text stand: a source, a first row, its line, and how many rows follow on."""

    def __len__(self) -> int:
        return len(self.frame)

    def same_rows(self, other: "Observations") -> bool:
        """Whether both hold the same rows. One may lack `bottom_depth`, as format 1 does."""
        odd = {"bottom_depth"} & (set(self.frame) ^ set(other.frame))
        ours, theirs = (
            each.frame.drop(columns=list(odd), errors="ignore") for each in (self, other)
        )
        return ours.equals(theirs)

    def __repr__(self) -> str:
        lines = [f"  {name:10} {text}" for name, text in self._facts().items()]
        return "\n".join([f"<Observations: {len(self):,} rows>", *lines])

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>"
            for name, text in self._facts().items()
        )
        rows = self.frame.to_html(max_rows=6, escape=True, index=False)
        return f"<div><b>Observations: {len(self):,} rows</b><table>{facts}</table>{rows}</div>"

    def _facts(self) -> dict[str, str]:
        facts = {}
        for name in ("lon", "lat", "time", *self.variables):
            if name in self.frame and self.frame[name].notna().any():
                style = "%Y-%m-%d" if name == "time" else ".6g"
                low, high = self.frame[name].min(), self.frame[name].max()
                facts[name] = f"{low:{style}} to {high:{style}} {self.units.get(name, '')}".strip()
        more = f" and {len(self.sources) - 3:,} more" if len(self.sources) > 3 else ""
        facts["level"] = self.level
        facts["sources"] = ", ".join(self.sources[:3]) + more
        for name, counts in (("dropped", self.dropped), ("assumed", self.assumed)):
            facts[name] = "; ".join(f"{count:,} {reason}" for reason, count in counts.items())
        return {name: text for name, text in facts.items() if text}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one Parquet file, atomically."""
        from pyarrow import parquet

        about = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        text = json.dumps({"format_version": FORMAT_VERSION, **about}, default=int)
        table = pa.Table.from_pandas(self.frame, preserve_index=False)
        table = table.replace_schema_metadata({**table.schema.metadata, _METADATA: text})
        with atomic(Path(path)) as scratch, scratch.open("wb") as stream:
            parquet.write_table(table, stream, write_page_checksum=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Observations":
        """Read what `save` wrote."""
        from pyarrow import parquet

        try:
            with Path(path).open("rb") as stream:
                table = parquet.ParquetFile(stream, page_checksum_verification=True).read()
            about = json.loads((table.schema.metadata or {})[_METADATA])
        except KeyError:
            raise InputError(f"{path}: not saved observations; use dpcmpi.read") from None
        except (OSError, ValueError, pa.ArrowException) as error:
            raise InputError(f"{path}: cannot be read: {error}") from None
        if (version := about.pop("format_version", None)) not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{path}: has format version {version}; upgrade dpcmpi to read it")
        frame = table.to_pandas()
        if "time" in frame:
            frame["time"] = frame["time"].astype("datetime64[s]")  # Parquet has no unit of seconds
        about |= {name: tuple(about[name]) for name in ("variables", "sources")}
        return cls(frame, **about)
