"""From files and tables to `Observations`."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dpcmpi.errors import InputError
from dpcmpi.observations import bounds, column, duplicates, reasons, screening, vertical
from dpcmpi.observations.batch import (
    BED,
    DAYLESS,
    MONTHLESS,
    Batch,
    bound_column,
    bound_columns,
    covariate_column,
)
from dpcmpi.observations.gathering import LABELS, Gatherer, batches, categorical
from dpcmpi.observations.inland import small_water
from dpcmpi.observations.ledger import Entry, Ledger, in_order, log_counts, name_some, nothing_left
from dpcmpi.observations.listing import Listing
from dpcmpi.observations.options import FARTHEST_INLAND_KM, Selection
from dpcmpi.observations.refine import refine, with_covariates
from dpcmpi.observations.rows import Rows, retain
from dpcmpi.observations.sources import (
    Source,
    downloaded,
    input_files,
    inputs,
    name_of,
    with_copies,
)
from dpcmpi.observations.table import Observations
from dpcmpi.observations.tabular.units import udunits
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator

__all__ = ["Source", "input_files", "read", "read_points", "read_share"]

log = logging.getLogger(__name__)

_OPTIONAL = ("depth", "pressure", BED, "profile", "error", *LABELS)
_PLATFORMS = {"platform", "cruise"}
_MANY_IMPOSSIBLE = 10


def read(
    source: Source,
    *,
    variables: Sequence[str] | None = None,
    all_levels: bool = False,
    needs_time: bool = True,
    covariate: str | Sequence[str] = (),
    **selection: Any,
) -> Observations:
    """Read observations, apply their quality flags, and select and screen them.

    Parameters
    ----------
    source : path, list of paths, DataFrame or Dataset
        Files, folders, globs or http(s) addresses in any supported format, or data in memory.
    variables : list of str, optional
        Several quantities to read at once, in place of the one `variable`.
    all_levels : bool
        Keep whole profiles, instead of reducing each to one level.
    needs_time : bool
        If false, keep rows that have no date.
    covariate : str or list of str
        Further columns to keep for a fit.
    **selection
        The options of `dpcmpi inspect`, with underscores, such as `variable`, `region`, `period`
        and `depth`.

    Returns
    -------
    Observations
        The rows in `.frame`, and the count of those dropped for each reason in `.dropped`.

    Examples
    --------
    >>> table = pd.DataFrame({"lon": -65, "lat": [36, 37], "time": "2001-07-04", "sst": [24.5, 99]})
    >>> observations = dpcmpi.read(table)
    >>> observations.frame["temperature"].tolist()
    [24.5]
    >>> sum(observations.dropped.values())
    1
    """
    names = (variables,) if isinstance(variables, str) else tuple(variables or ())
    further = (covariate,) if isinstance(covariate, str) else tuple(covariate)
    whole_profiles, dated = all_levels, needs_time

    class Chosen(Selection):
        all_levels: ClassVar[bool] = whole_profiles
        needs_time: ClassVar[bool] = dated

        @property
        def variables(self) -> tuple[str, ...]:
            return names or (self.variable,)

        @property
        def carried(self) -> tuple[str, ...]:
            return further

    return read_share(source, Chosen.parse(selection), Communicator())


def read_share(source: Source, selection: Selection, ranks: Communicator) -> Observations:
    """This rank's share of the selected observations. Collective.

    Data in memory must be whole, and the same, on every rank.
    """
    notes: list[str] = []
    if isinstance(source, Observations):
        whole = refine(source, selection)
        start, stop = (len(whole) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        share = dataclasses.replace(whole, frame=whole.frame[start:stop].reset_index(drop=True))
    else:
        share, ledger = _read_any_water(source, selection, ranks)
        notes = ledger.notes()
    used = sum(ranks.allgather(len(share)))
    if not used:
        raise InputError(nothing_left(share.sources, share.dropped, notes))
    if not isinstance(source, Observations):
        check_mostly_possible(share, used, selection)
    if ranks.is_root:
        for note in notes:
            log.warning("%s", note)
        if share.level.startswith("sigma"):
            log.info("Isopycnal: %s", share.level)
        if share.columns:
            used_for = (f"{role} from '{name}'" for role, name in share.columns.items())
            log.info("Columns: %s", ", ".join(used_for))
        log_counts(used, share.dropped, share.assumed)
    return share


def _read_any_water(
    source: Source, selection: Selection, ranks: Communicator
) -> tuple[Observations, Ledger]:
    """Rows that seem far inland are read after all, if they are those of one small water."""
    share, ledger = read_with_ledger(source, selection, ranks)
    inland = share.dropped.get(reasons.INLAND, 0)
    if selection.maps_small_waters and 20 * inland > sum(ranks.allgather(len(share))):
        again = read_with_ledger(source, selection.replace(max_inland=FARTHEST_INLAND_KM), ranks)
        if small_water(again[0].frame["lon"].to_numpy(), again[0].frame["lat"].to_numpy(), ranks):
            return again
    return share, ledger


def check_mostly_possible(share: Observations, used: int, selection: Selection) -> None:
    """Refuse values that are mostly impossible: the rest would be in the wrong unit too."""
    impossible = share.dropped.get(reasons.BAD_VALUE, 0)
    later = reasons.ORDER[reasons.ORDER.index(reasons.BAD_VALUE) :]
    good = used + sum(share.dropped.get(reason, 0) for reason in later)
    if selection.valid_range is None and impossible >= max(_MANY_IMPOSSIBLE, good / 2):
        raise InputError(
            f"{name_some(share.sources)}: {impossible:,} of {good:,} values are impossible for "
            f"sea water; {reasons.REMEDIES[reasons.BAD_VALUE]}"
        )


def read_with_ledger(
    source: Source,
    selection: Selection,
    ranks: Communicator,
    watch: Callable[[Batch], None] | None = None,
) -> tuple[Observations, Ledger]:
    """A share, however empty, and the account of all ranks. `watch` sees each batch. Collective."""
    with ranks.together():
        copies = downloaded(source) if ranks.is_root else None  # a server is asked once
    source = with_copies(source, ranks.broadcast(copies))
    with ranks.together():
        items = inputs(source)
        gatherer = Gatherer(items, selection)
        number = 0
        try:
            for number, piece, batch in batches(items, selection, ranks):
                if watch:
                    watch(batch)
                gatherer.add(number, piece, batch)
        except MemoryError:
            count = gatherer.store.count
            del gatherer
            raise InputError(
                f"{name_of(items[number])}: {memory.shortage()}, after keeping {count:,} rows; "
                "select fewer with --region or --period, ask for more memory, or spread the "
                "reading over more nodes"
            ) from None
    rows, names, ledger = gatherer.pool(ranks)
    level = vertical.level_name(selection) if "depth" in rows else ""
    dropped: Counter[str] = Counter()
    stages = [(_sources_left(rows, ranks), "")]
    if MONTHLESS in rows:
        dropped += _drop_years_among_dates(rows, ranks, gatherer.listing)
        stages.append((_sources_left(rows, ranks), reasons.NO_DATE))
    if vertical.EXCESS in rows:
        dropped += vertical.reduce(rows, selection, ranks, gatherer.listing)
        reason = reasons.TOO_DEEP if level == vertical.SURFACE else reasons.OFF_LEVEL
        reason = reasons.OFF_BOTTOM if selection.bottom else reason
        stages.append((_sources_left(rows, ranks), reason))
    if whole_column := bool(level and selection.depths):
        column.align(rows, ranks)
    if not selection.keep_duplicates:
        instruments, by_level = names.get("instrument", []), level == vertical.ALL_LEVELS
        by_level |= whole_column
        formats = _numbered(
            ledger, lambda e: (e.about.format, _PLATFORMS.isdisjoint(e.about.columns))
        )
        identifiers = _numbered(ledger, lambda e: e.about.identifiers)
        context = duplicates.Context(
            selection.variables, formats, identifiers, instruments, by_level
        )
        dropped += duplicates.remove(rows, context, ranks, gatherer.listing)
        stages.append((_sources_left(rows, ranks), reasons.DUPLICATE))
    if whole_column:
        dropped += column.thin(rows, selection.mapped_depths, ranks)
        stages.append((_sources_left(rows, ranks), reasons.THINNED))
    ledger.find_lost(stages)
    ledger.dropped += sum(ranks.allgather(dropped), Counter[str]())
    marks = {
        reasons.MID_MONTH: (DAYLESS, 1),
        reasons.WHOLE_YEAR: (MONTHLESS, 1),
        reasons.NEAR_LEVEL: (vertical.STEADY, vertical.NEARBY),
        reasons.ALIGNED: (column.MOVED, 1),
    }
    assumed = {
        rule: sum(ranks.allgather(int(np.sum(rows.pop(name, 0) == mark))))
        for rule, (name, mark) in marks.items()
    }
    labels = {name: categorical(rows.pop(name), names[name], ranks) for name in names}
    labels = {name: texts for name, texts in labels.items() if len(texts.categories)}
    observations = Observations(
        _frame(rows | labels, selection),
        selection.variables,
        udunits(selection.variables, ledger.agreed("units")),
        tuple(ledger.sources),
        in_order(ledger.dropped),
        {rule: count for rule, count in assumed.items() if count},
        ledger.flag_rules,
        level,
        ledger.agreed("standard_names"),
        ledger.columns,
        gatherer.listing.joined(ranks),
        ledger.lines(),
    )
    return bounds.counted(observations, ranks), ledger


def _drop_years_among_dates(rows: Rows, ranks: Communicator, listing: Listing) -> Counter[str]:
    """Beside dated rows, one with only a year would be taken for a summer's. Collective."""
    is_dated = rows[MONTHLESS] != 1
    if not ranks.any(bool(is_dated.any())):
        return Counter()
    listing.add(reasons.NO_DATE, rows, ~is_dated)
    retain(rows, is_dated)
    return Counter({reasons.NO_DATE: int((~is_dated).sum())})


def _sources_left(rows: Rows, ranks: Communicator) -> set[int]:
    """The sources of which some rank has a row. Collective."""
    return set().union(*ranks.allgather(pd.unique(rows["source"]).tolist()))


def _numbered(ledger: Ledger, kind_of: Callable[[Entry], Hashable]) -> np.ndarray:
    """A number for each source, equal for those of one kind."""
    kinds: dict[Hashable, int] = {}
    numbers = np.zeros(len(ledger.sources), np.intp)
    for entry in ledger.entries:
        numbers[entry.source] = kinds.setdefault(kind_of(entry), len(kinds))
    return numbers


def _frame(columns: dict[str, Any], selection: Selection) -> pd.DataFrame:
    variables = selection.variables
    values = (*variables, *(bound_column(name, variables) for name in variables))
    others = (*_OPTIONAL, *map(covariate_column, selection.carried))
    order = dict.fromkeys(("lon", "lat", "time", *values, *others, "source", "row"))
    return pd.DataFrame({name: columns[name] for name in order if name in columns}, copy=False)


def read_points(
    source: Source, selection: Selection, needs_effort: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every row, unscreened and in order: as it stands, and as standard columns.

    The cells of a text file or a workbook stand as text. In the second frame a cell that is absent
    or cannot be read is NaN, and a variable has a column only if the input has one.
    Unless it `needs_effort`, an input without that column has an effort of 1.
    """
    if isinstance(source, Observations):
        points = with_covariates(source, selection).reset_index(drop=True)
        return source.frame, _with_depth(points, selection)
    originals, frames, notes = [], [], dict[str, None]()
    items, seen, unmatched = inputs(source), Counter[int](), dict[str, str]()
    for number, _, batch in batches(items, selection, Communicator(), points=True):
        frame = _points(batch, selection)
        originals.append(frame if batch.original is None else batch.original)
        frames.append(frame.assign(source=number, row=seen[number] + 1 + np.arange(len(batch))))
        seen[number] += len(batch)
        unmatched = batch.about.unmatched | unmatched
        notes |= {f"{name_of(items[number])}: {note}": None for note in batch.about.notes}
    if not sum(seen.values()):
        raise InputError(nothing_left([name_of(item) for item in items], {}, []))
    points = _with_depth(pd.concat(frames, ignore_index=True), selection)
    for name in selection.carried:
        if (key := covariate_column(name)) in points:
            continue
        if needs_effort or selection.carried_as(name) != "effort":
            raise InputError(f"{name_some([name_of(item) for item in items])}: {unmatched[key]}")
        points[key] = 1.0
        notes[f"The answers are for an effort of 1, since no {name} is given"] = None
    for note in notes:
        log.warning("%s", note)
    for name in {name for frame in frames for name in bound_columns(frame)}:
        points[name] = points[name].fillna(0).astype(np.int8)
    points = points.astype({name: "category" for name in LABELS if name in points})
    if isinstance(source, pd.DataFrame):
        return source, points
    return pd.concat(originals, ignore_index=True), points


def _with_depth(points: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    return points.assign(depth=np.nan) if selection.depths and "depth" not in points else points


def _points(batch: Batch, selection: Selection) -> pd.DataFrame:
    rows: Rows = batch.rows
    screening.standardise_position(rows)
    vertical.complete(rows)
    for name, labels in batch.labels.items():
        rows[name] = np.array([text or None for text in labels.names], object)[labels.codes]
    return _frame(rows, selection)
