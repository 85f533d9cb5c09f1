"""What a run says about its inputs: a table of rows, and extreme p-values."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dpcmpi.files import atomic
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.arrays import FORMAT_VERSION

EXTREME = 0.005
"""A predictive p-value this near to 0 or 1 is extreme. A right model has at most 1% of them."""
SEASONS = ("DJF", "MAM", "JJA", "SON")
_ROWS_AT_ONCE = 250_000
_KEPT = ("source", "row", "lon", "lat", "time", "platform", "instrument", "error", "bound")


def row_table(
    frame: pd.DataFrame, variable: str, found: dict[str, NDArray], axes: Sequence[str] = ()
) -> pd.DataFrame:
    """This rank's observations, with the columns that the assessment found for them."""
    kept = {name: frame[name] for name in (*_KEPT, *axes) if name in frame}
    return pd.DataFrame(kept | {"value": frame[variable].to_numpy(np.float32)} | found, copy=False)


def with_strays(table: pd.DataFrame, strays: pd.DataFrame, variable: str) -> pd.DataFrame:
    """The stray rows have their reason in `dropped`, and nothing of the fit."""
    added = (
        row_table(strays, variable, {}, list(table.columns))
        .reindex(columns=table.columns)
        .astype(table.dtypes)
    )
    reasons = np.append(np.full(len(table), -1), strays["dropped"].cat.codes)
    dropped = pd.Categorical.from_codes(reasons, dtype=strays["dropped"].dtype)
    return pd.concat([table, added], ignore_index=True).assign(dropped=dropped)


def write_rows(path: Path, table: pd.DataFrame, ranks: Communicator) -> None:
    """Stream every rank's rows through the root into one Parquet file. Collective."""

    def pieces() -> Iterator[pd.DataFrame]:
        for sender, length in enumerate(ranks.allgather(len(table))):
            for start in range(0, length, _ROWS_AT_ONCE):
                piece = table[start : start + _ROWS_AT_ONCE] if sender == ranks.rank else None
                yield from ranks.gather(piece)[sender : sender + 1]

    stream = pieces()
    if not ranks.is_root:
        list(stream)
        return
    first = pa.Table.from_pandas(next(stream), preserve_index=False)
    schema = first.schema.with_metadata(
        first.schema.metadata | {"format_version": str(FORMAT_VERSION)}
    )
    with (
        atomic(path) as scratch,
        scratch.open("wb") as sink,
        pq.ParquetWriter(sink, schema) as writer,
    ):
        writer.write_table(first)
        for piece in stream:
            writer.write_table(pa.Table.from_pandas(piece, schema, preserve_index=False))


def _is_extreme(table: pd.DataFrame) -> NDArray[np.bool_]:
    return np.abs(table["p_value"].to_numpy() - 0.5) > 0.5 - EXTREME


def extreme_shares(table: pd.DataFrame, ranks: Communicator) -> dict[str, Any]:
    """How many rows have an extreme p-value: in all, by season and by instrument. Collective."""
    extreme = pd.Series(_is_extreme(table))
    month = table["time"].to_numpy().astype("datetime64[M]").astype(np.int64)
    groups = {"by_season": pd.Categorical.from_codes((month + 1) % 12 // 3, SEASONS)}
    if "instrument" in table:
        groups["by_instrument"] = table["instrument"].array

    def entry(count: int, hits: int) -> dict[str, float]:
        return {"n": int(count), "extreme": int(hits), "share": hits / count}

    found: dict[str, Any] = entry(*ranks.total(np.array([extreme.size, extreme.sum()])))
    for name, labels in groups.items():
        counts = extreme.groupby(labels, observed=True).agg(["size", "sum"])
        pooled = (
            pd.concat(ranks.allgather(counts.rename(index=str)))
            .groupby(level=0, observed=True)
            .sum()
        )
        found[name] = {str(label): entry(*row) for label, row in pooled.iterrows()}
    return found


def box_counts(
    table: pd.DataFrame, grid: Grid, region: Region, depths: NDArray, ranks: Communicator
) -> NDArray:
    """(all or extreme, lat, lon): the rows in each grid box. Collective.

    With `depths` the second axis is that of the nearest one.
    """
    (rows, columns), shape = grid.shape, (*depths.shape[: depths.size], *grid.shape)
    column = (region.unwrap(table["lon"]) - region.west) // grid.resolution
    row = (table["lat"].to_numpy() - region.south) // grid.resolution
    box = (row.clip(0, rows - 1) * columns + column.clip(0, columns - 1)).astype(np.intp)
    if depths.size:
        box += rows * columns * np.searchsorted((depths[1:] + depths[:-1]) / 2, table["depth"])
    counts = [np.bincount(x, minlength=np.prod(shape)) for x in (box, box[_is_extreme(table)])]
    return ranks.total(np.array(counts)).reshape(2, *shape)
