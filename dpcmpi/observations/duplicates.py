"""The same measurement met twice. The first in reading order stays.

Within one format a duplicate has the same platform, position, second, level and values; two ships
in one harbour are two measurements. Among tables with the same columns it also agrees in those
that identify a sample, such as a replicate or a taxon. A float reports once per cycle and level, so
its values are not compared: they change when a cycle is reprocessed. Archives round differently and
have their own names for platforms, so across formats the match is coarser and ignores the platform.
Rows that have only a year may be several visits to a station, at which a whole count can recur.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.observations import reasons
from dpcmpi.observations.batch import MONTHLESS, Mask, bound_columns
from dpcmpi.observations.listing import Listing
from dpcmpi.observations.rows import Rows, grouped, length, mix, retain, steps, subset
from dpcmpi.parallel.communicator import Communicator

FLOAT = "PFL"
IDENTITY = "_identity"
"""A working column: a hash of a table's other columns."""
_BOTTLES = ("osd", "bottle", "btl", "bot")


class Context(NamedTuple):
    """What the comparison needs to know besides the rows."""

    variables: Sequence[str]
    formats: NDArray[np.intp]
    """A number for each source, equal for those of one format."""
    identifiers: NDArray[np.intp]
    """Another, equal for those whose samples are identified by the same columns."""
    instruments: Sequence[str]
    by_level: bool
    """Whether the rows are levels of profiles, not one value for each."""


def remove(rows: Rows, context: Context, ranks: Communicator, listing: Listing) -> Counter[str]:
    """Drop duplicates in place, and count those that this rank drops. Collective."""
    sets = grouped(rows, _station, ranks)
    dropped: Counter[str] = Counter()
    keep = np.ones(length(rows), bool)
    for index in sets:
        part = subset(rows, index)
        station = _station(part)
        repeated = _repeated(part, station, context)
        bottle = _bottle_copies(part, station, context) & ~repeated
        keep[index] = ~(repeated | bottle)
        for reason, copies in (reasons.DUPLICATE, repeated), (reasons.BOTTLE_COPY, bottle):
            dropped[reason] += int(copies.sum())
            listing.add(reason, part, copies)
    retain(rows, keep)
    return dropped


def _station(rows: Rows) -> NDArray[np.uint64]:
    """A hash of the position to 0.01 degrees and the time to ten minutes."""
    window = (rows["time"].view(np.int64) + 277) // 600
    return mix(steps(rows["lon"], 0.01), steps(rows["lat"], 0.01), window)


def _first(key: NDArray[np.uint64]) -> NDArray[np.intp]:
    """For each row, the index of the first row with its key."""
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first[group]


def _made_by(rows: Rows, context: Context, *names: str) -> Mask:
    if "instrument" not in rows:
        return np.zeros(length(rows), bool)
    codes = [code for code, name in enumerate(context.instruments) if name.lower() in names]
    return np.isin(rows["instrument"], codes)


def _repeated(rows: Rows, station: NDArray[np.uint64], context: Context) -> Mask:
    formats, floats = context.formats[rows["source"]], _made_by(rows, context, FLOAT.lower())
    levels = [rows["pressure"]] if context.by_level and "pressure" in rows else []
    values = [rows[name] for name in (*context.variables, *bound_columns(rows))]
    exact = mix(
        station,
        formats,
        rows.get("platform", 0),
        rows["time"].view(np.int64),
        *(steps(column, 1e-4) for column in (rows["lon"], rows["lat"], *levels)),
        *(np.where(floats, 0, _single(value)) for value in values),
    )
    if MONTHLESS in rows:
        may_recur = (rows[MONTHLESS] == 1) & (values[0] == np.floor(values[0]))
        exact = mix(exact, rows["row"] * may_recur)
    identifiers = context.identifiers[rows["source"]]
    repeated = _first(mix(exact, rows.get(IDENTITY, 0))) != np.arange(len(exact))
    if context.identifiers.any():
        repeated |= identifiers[_first(exact)] != identifiers
    if context.formats.any():
        rough = mix(station, *(steps(x, 1) for x in levels), *(steps(x, 0.01) for x in values))
        repeated |= formats[_first(rough)] != formats
    return repeated


def _single(values: NDArray[np.float64]) -> NDArray[np.int32]:
    """Values to single precision, whatever their scale."""
    with np.errstate(over="ignore"):
        return (values + 0.0).astype(np.float32).view(np.int32)


def _bottle_copies(rows: Rows, station: NDArray[np.uint64], context: Context) -> Mask:
    """Bottle values at a station where a CTD gave one too: both sampled the same water."""
    if context.by_level or "profile" not in rows:
        return np.zeros(length(rows), bool)
    casts = station[_made_by(rows, context, "ctd")]
    return _made_by(rows, context, *_BOTTLES) & np.isin(station, casts)
