"""Rows that ranks lend from one two-dimensional array, and borrow into another."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import DOUBLES, convert, load_row, store_row
from dpcmpi.parallel.communicator import Communicator

_NONE = np.zeros(0, np.uint32)


@loop
def _copy(source: NDArray, rows: NDArray, target: NDArray, places: NDArray) -> None:
    """target[places] = source[rows]"""
    for row, place in zip(rows, places):  # noqa: B905
        if source.shape[1] == DOUBLES:
            store_row(target, place, convert(load_row(source, row), target.dtype.type))
        else:
            for k in range(source.shape[1]):
                target[place, k] = source[row, k]


@loop
def _add(source: NDArray, rows: NDArray, target: NDArray, places: NDArray) -> None:
    """target[places] += source[rows]"""
    for row, place in zip(rows, places):  # noqa: B905
        if source.shape[1] == DOUBLES:
            term = convert(load_row(source, row), target.dtype.type)
            store_row(target, place, load_row(target, place) + term)
        else:
            for k in range(source.shape[1]):
                target[place, k] += source[row, k]


class _End(NamedTuple):
    """This rank's rows at one end of the loans."""

    own: NDArray[np.uint32]
    """Those that stay on this rank."""
    rows: NDArray[np.uint32]
    """Those that travel, rank after rank."""
    places: NDArray[np.uint32]
    """In the buffer of messages: 0, 1, 2..."""
    parts: dict[int, slice]

    @classmethod
    def of(cls, plan: dict[int, NDArray], rank: int) -> Self:
        others = {r: rows for r, rows in sorted(plan.items()) if rows.size and r != rank}
        edges = np.cumsum([0, *map(len, others.values())]).tolist()
        return cls(
            plan.get(rank, _NONE).astype(np.uint32),
            np.concatenate([_NONE, *others.values()]).astype(np.uint32),
            np.arange(edges[-1], dtype=np.uint32),
            dict(zip(others, map(slice, edges, edges[1:]), strict=False)),
        )


class Loan:
    """Each plan is keyed by the other rank, which may be this one. Both ends list their rows in the
    same order. Only ranks that share rows exchange messages."""

    def __init__(
        self, team: Communicator, lent: dict[int, NDArray], borrowed: dict[int, NDArray]
    ) -> None:
        self.team = team
        self._lent, self._borrowed = (_End.of(plan, team.rank) for plan in (lent, borrowed))

    def _swap(self, array: NDArray, sender: _End, receiver: _End, dtype: np.dtype) -> NDArray:
        sent, received = (
            np.empty((x.rows.size, array.shape[1]), dtype) for x in (sender, receiver)
        )
        _copy(array, sender.rows, sent, sender.places)
        if sender.parts or receiver.parts:
            self.team.swap(
                {rank: sent[part] for rank, part in sender.parts.items()},
                {rank: received[part] for rank, part in receiver.parts.items()},
            )
        return received

    def lend(self, owners: NDArray, borrowers: NDArray) -> NDArray:
        """Copy the lent rows into the borrowers' array, which is returned."""
        lent, borrowed = self._lent, self._borrowed
        if lent.parts or borrowed.parts:
            received = self._swap(owners, lent, borrowed, borrowers.dtype)
            _copy(received, borrowed.places, borrowers, borrowed.rows)
        if lent.own.size:
            _copy(owners, lent.own, borrowers, borrowed.own)
        return borrowers

    def add_back(self, borrowers: NDArray, owners: NDArray) -> None:
        """Add the borrowed rows to their owners', rank after rank and in the plan's order."""
        lent, borrowed = self._lent, self._borrowed
        if not (lent.parts or borrowed.parts or lent.own.size):
            return
        received = self._swap(borrowers, borrowed, lent, borrowers.dtype)
        lower = max((x.stop for rank, x in lent.parts.items() if rank < self.team.rank), default=0)
        _add(received, lent.places[:lower], owners, lent.rows[:lower])
        _add(borrowers, borrowed.own, owners, lent.own)
        _add(received, lent.places[lower:], owners, lent.rows[lower:])
