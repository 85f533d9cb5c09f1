"""Arrays whose rows are owned by different ranks.

Every rank allocates such an array whole and indexes it globally, but touches only the rows that it
owns or borrows. The system backs untouched pages with no memory, so a rank pays for its own strip.
"""

import math
import mmap
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.sparse_rows import SparseRows, add_product
from dpcmpi.parallel.communicator import Communicator

PIECE_BYTES = 8_000_000
"""What the root receives at a time when it gathers an array."""


def lazy_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """Page-aligned zeros that take up memory only where they are written."""
    count = math.prod(shape)
    size = max(count * np.dtype(dtype).itemsize, 1)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def release(array: Any) -> None:
    """Give back the memory of an array from `lazy_zeros`. What was written in it may be lost."""
    array.base.base.obj.madvise(mmap.MADV_DONTNEED)


@loop
def _pack(array: NDArray, rows: NDArray, buffer: NDArray) -> None:
    """buffer[:] = array[rows]"""
    for index, row in enumerate(rows):
        for k in range(array.shape[1]):
            buffer[index, k] = array[row, k]


@loop
def _unpack(array: NDArray, rows: NDArray, buffer: NDArray) -> None:
    """array[rows] = buffer"""
    for index, row in enumerate(rows):
        for k in range(array.shape[1]):
            array[row, k] = buffer[index, k]


class _Messages(NamedTuple):
    """Room for some rows of an array, and each rank's part of it."""

    rows: NDArray[np.intp]
    buffer: NDArray
    by_rank: dict[int, NDArray]

    @classmethod
    def of(cls, rows_by_rank: dict[int, NDArray], like: NDArray) -> Self:
        rows = np.concatenate([np.zeros(0, np.intp), *rows_by_rank.values()])
        buffer = np.empty((rows.size, like.shape[1]), like.dtype)
        parts = np.split(buffer, np.cumsum([each.size for each in rows_by_rank.values()]))
        return cls(rows, buffer, dict(zip(rows_by_rank, parts[:-1], strict=True)))


class Halo:
    """A plan by which rank `readers[i]` gets row `rows[i]` from its owner.

    Every rank builds it from the same tables, without communication.
    """

    def __init__(self, team: Communicator, owner: NDArray, rows: NDArray, readers: NDArray) -> None:
        self.team = team
        owners = owner[rows]
        remote = owners != readers
        self.outgoing = self._by_rank(rows, readers, remote & (owners == team.rank))
        self.incoming = self._by_rank(rows, owners, remote & (readers == team.rank))
        self._messages: dict[tuple[int, np.dtype], list[_Messages]] = {}

    @staticmethod
    def _by_rank(rows: NDArray, ranks: NDArray, chosen: NDArray) -> dict[int, NDArray]:
        rows, ranks = rows[chosen], ranks[chosen]
        return {int(rank): np.unique(rows[ranks == rank]) for rank in np.unique(ranks)}

    def update(self, array: NDArray) -> None:
        """Refresh the borrowed rows of a two-dimensional array."""
        if self.team.size == 1:
            return
        kind = array.shape[1], array.dtype
        if kind not in self._messages:
            self._messages[kind] = [_Messages.of(r, array) for r in (self.outgoing, self.incoming)]
        sent, received = self._messages[kind]
        _pack(array, sent.rows, sent.buffer)
        self.team.swap(sent.by_rank, received.by_rank)
        _unpack(array, received.rows, received.buffer)


class RowProduct:
    """A sparse matrix times an array of distributed rows.

    The owner of each output row borrows the inputs and sums them in column order, so the result is
    the same however the rows are shared out. If several ranks need an output row, `out_owner` is
    (owner, row), and each computes it.
    """

    def __init__(
        self, team: Communicator, matrix: sparse.sparray, out_owner: NDArray, in_owner: NDArray
    ) -> None:
        entries, owners = sparse.coo_array(matrix), np.atleast_2d(out_owner)
        self.matrix = SparseRows.of(matrix)
        self.rows = np.flatnonzero((owners == team.rank).any(axis=0))
        inputs, readers = np.tile(entries.col, len(owners)), owners[:, entries.row].ravel()
        self.halo = Halo(team, in_owner, inputs, readers)

    def apply(self, inputs: NDArray, out: NDArray, add: bool = False, first: int = 0) -> None:
        """Set this rank's rows of `out`, from column `first`, to the product, or add it to them."""
        self.halo.update(inputs)
        add_product(self.matrix, self.rows, inputs, out, first, add)


def gather_rows(
    team: Communicator, array: NDArray, owned: NDArray, dtype: DTypeLike = np.float64
) -> NDArray:
    """On the root, a copy of an array from the rows that each rank owns. Empty elsewhere.

    The rows travel in pieces, so that no rank holds a second copy of its share.
    """
    whole = np.zeros((len(array) * team.is_root, *array.shape[1:]), dtype)
    for piece in np.array_split(owned, array.nbytes // PIECE_BYTES + 1):
        for rows, values in team.gather((piece, array[piece].astype(dtype, copy=False))):
            whole[rows] = values
    return whole
