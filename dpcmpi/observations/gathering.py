"""One rank's pass over its pieces of the inputs, keeping only what is selected."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.observations import column, reasons, screening, vertical
from dpcmpi.observations.batch import (
    BELOW_LIMIT,
    DAYLESS,
    MONTHLESS,
    VERTICAL,
    Batch,
    Labels,
    Request,
    covariate_column,
)
from dpcmpi.observations.formats.detect import open_pieces
from dpcmpi.observations.ledger import Entry, Ledger
from dpcmpi.observations.listing import MOST_LISTED, Listing, stretches
from dpcmpi.observations.options import Selection
from dpcmpi.observations.rows import Rows, Store, blank, length, mix, retain, subset
from dpcmpi.observations.sources import name_of, owners
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator

LABELS = ("instrument", "platform")
_PROFILES_PER_SOURCE = 10**12
_FEW_BYTES = 16 << 20
_HEADROOM = 0.5
"""The search for duplicates needs at least this much memory for each byte of the rows."""


def batches(
    items: Sequence[Any], selection: Selection, ranks: Communicator, points: bool = False
) -> Iterator[tuple[int, int, Batch]]:
    """This rank's batches, each with the numbers of its source and its piece. Not collective."""
    for source, (item, owner) in enumerate(zip(items, owners(items, ranks.size), strict=True)):
        if owner not in (None, ranks.rank):
            continue
        with open_pieces(item, Request(name_of(item), selection, points)) as pieces:
            for piece, parse in enumerate(pieces):
                if owner is not None or (source + piece) % ranks.size == ranks.rank:
                    batch = parse()
                    if "profile" in batch.rows:
                        batch.rows["profile"] += source * _PROFILES_PER_SOURCE
                    _note_absent(batch, selection)
                    yield source, piece, batch


def _note_absent(batch: Batch, selection: Selection) -> None:
    """Account for the columns that options name. A standard column can serve as a covariate."""
    unmatched, lacks = batch.about.unmatched, f"{batch.about.format} has no such column"
    for name in selection.carried:
        key = covariate_column(name)
        if key not in batch.rows and name in batch.rows and batch.rows[name].dtype.kind == "f":
            batch.rows[key] = batch.rows[name].astype(np.float32)
        if key in batch.rows:
            unmatched.pop(key, None)
        else:
            unmatched.setdefault(key, f"--{selection.carried_as(name)} {name}: {lacks}")
            batch.warn(f"no column '{name}', so its rows lack that {selection.carried_as(name)}")
    if selection.below_limit and BELOW_LIMIT not in batch.about.columns:
        unmatched.setdefault(BELOW_LIMIT, f"--below-limit {selection.below_limit}: {lacks}")


class Vocabulary:
    """Numbers the texts of a label column as they are met. No text is -1."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {"": -1}

    def encode(self, labels: Labels) -> NDArray[np.int32]:
        codes = [self.codes.setdefault(name, len(self.codes) - 1) for name in labels.names]
        return np.array(codes, np.int32)[labels.codes]

    def agree(self, codes: NDArray, ranks: Communicator) -> tuple[NDArray[np.int32], list[str]]:
        """Renumber into the sorted texts of all ranks. Collective."""
        mine = list(self.codes)[1:]
        names = sorted(set().union(*ranks.allgather(mine)))
        place = {name: code for code, name in enumerate(names)}
        return np.array([*(place[name] for name in mine), -1], np.int32)[codes], names


def categorical(codes: NDArray, names: Sequence[str], ranks: Communicator) -> pd.Categorical:
    """A column whose categories are the texts that some rank still uses. Collective."""
    used = np.zeros(len(names) + 1, np.int64)
    used[codes] = 1
    kept = np.flatnonzero(ranks.total(used)[:-1])
    renumbered = np.full(len(names) + 1, -1, np.int32)
    renumbered[kept] = np.arange(len(kept))
    return pd.Categorical.from_codes(renumbered[codes], [names[code] for code in kept.tolist()])


class Gatherer:
    """Screens batches as they come, and stores the rows that pass."""

    def __init__(self, items: Sequence[Path | Any], selection: Selection) -> None:
        self.request = Request("", selection)
        self.ledger = Ledger([name_of(item) for item in items])
        self.vocabularies = {name: Vocabulary() for name in LABELS}
        self.store = Store()
        self._spans: dict[tuple[int, int], slice] = {}
        self._failed: list[tuple[int, int, str, NDArray]] = []
        self._listed = Counter[str]()
        self.listing = Listing()
        """Filled by `pool`, once the rows have their numbers."""

    def add(self, source: int, piece: int, batch: Batch) -> None:
        rows, selection = batch.rows, self.request.selection
        for name in self.request.measured:
            rows.setdefault(name, blank(float, len(batch)))
        if (selection.interpolates or selection.bottom) and not rows.keys() & set(VERTICAL):
            level = vertical.level_name(selection)
            batch.warn(f"no depth or pressure, so the rows are taken to be at {level}")
        sieve = screening.Sieve(len(batch), Counter())
        screening.apply_own_flags(batch, self.request, sieve)
        good = sieve.kept.copy()
        screening.screen(rows, self.request, sieve)
        if batch.superseded is not None and not selection.keep_duplicates:
            sieve.drop(reasons.DUPLICATE, batch.superseded)
        for reason, first in sieve.first:
            if self._listed[reason] < MOST_LISTED:
                self._listed[reason] += first.size
                self._failed.append((source, piece, reason, first + 1))
        self.ledger.dropped.update(sieve.dropped)
        values = rows[selection.variables[0]][good]
        with np.errstate(over="ignore"):
            good_sum = float(values.sum())
        entry = Entry(
            source=source,
            piece=piece,
            about=batch.about,
            records=len(batch),
            good=len(values),
            good_sum=good_sum,
            first_unreadable=batch.first_unreadable,
            dropped=+sieve.dropped,
            lines=stretches(source, batch.lines),
        )
        self.ledger.entries.append(entry)
        rows["source"] = np.full(len(batch), source, np.int32)
        rows["row"] = np.arange(1, len(batch) + 1)
        if batch.dayless is not None and batch.dayless.any():
            rows[MONTHLESS if batch.is_yearly else DAYLESS] = batch.dayless.astype(np.int8)
        for name, labels in batch.labels.items():
            rows[name] = self.vocabularies[name].encode(labels)
        rows = subset(rows, sieve.kept)
        self._thin(rows, batch.about.standard_names)
        self._spans[source, piece] = slice(self.store.count, self.store.count + length(rows))
        self.store.append(rows)
        if self.store.size > _FEW_BYTES and memory.allowance()[0] < _HEADROOM * self.store.size:
            raise MemoryError  # now, and not when the system kills the process for it

    def _thin(self, rows: Rows, standard_names: dict[str, str]) -> None:
        selection = self.request.selection
        if "depth" not in rows or vertical.level_name(selection) == vertical.ALL_LEVELS:
            return
        if selection.depths:  # what loses here would lose among all rows
            cast = mix(column.casts(rows), rows["profile"])
            self._keep(rows, column.nearest(rows, selection.mapped_depths, cast), reasons.THINNED)
            return
        rows[vertical.EXCESS] = vertical.excess(rows, selection, standard_names)
        self._keep(rows, ~np.isnan(rows[vertical.EXCESS]), reasons.BAD_VALUE)
        self._keep(rows, vertical.thin(rows), reasons.OTHER_LEVEL)

    def _keep(self, rows: Rows, kept: NDArray[np.bool_], reason: str) -> None:
        self.ledger.dropped[reason] += int((~kept).sum())
        retain(rows, kept)

    def pool(self, ranks: Communicator) -> tuple[Rows, dict[str, list[str]], Ledger]:
        """This rank's rows, numbered and coded as on all ranks, and all ledgers. Collective."""
        ledger = Ledger.join(ranks.allgather(self.ledger))
        ledger.check_columns()
        dtypes: dict[str, Any] = {}  # a rank that read nothing learns them from the others
        for theirs in ranks.allgather(self.store.dtypes):
            dtypes |= theirs
        rows = self.store.release({name: np.dtype(dtypes[name]) for name in sorted(dtypes)})
        offsets = ledger.offsets()
        for key, span in self._spans.items():
            rows["row"][span] += offsets[key]
        for source, piece, reason, row in self._failed:
            failed = {"source": np.full(row.size, source), "row": row + offsets[source, piece]}
            self.listing.add(reason, failed, slice(None))
        names = {}
        for name in LABELS:
            if name in rows:
                rows[name], names[name] = self.vocabularies[name].agree(rows[name], ranks)
        return rows, names, ledger
