"""A group of ranks, with one interface for real MPI and for a single process."""

import contextlib
import os
import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError

Item = TypeVar("Item")

MAX_MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit on many clusters

_SPIN_SECONDS = 0.002
_LONGEST_NAP_SECONDS = 0.02


def _wait_politely(requests: Sequence[Any]) -> None:
    """Wait without holding a core, as MPI's own waits do. Naps add a twentieth at most."""
    began = time.perf_counter()
    for request in requests:
        while not request.Test():
            waited = time.perf_counter() - began
            if waited < _SPIN_SECONDS:
                os.sched_yield()
            else:
                time.sleep(min(waited / 20, _LONGEST_NAP_SECONDS))


class Communicator:
    """Every method is collective unless it says otherwise. `Communicator()` is one process.

    `swap` and `total`, which samplers call, spin while they wait, unless the ranks are `crowded`
    onto fewer cores. The other methods always give way. Another transport overrides `swap`,
    `_part`, `_trade` and `_sum`.
    """

    def __init__(
        self, mpi: Any = None, max_message: int = MAX_MESSAGE_BYTES, crowded: bool = False
    ) -> None:
        self.mpi = mpi
        self.max_message = max_message
        self.crowded = crowded
        self._splits: dict[tuple[int, ...], Communicator] = {}
        self.rank: int = mpi.rank if mpi is not None else 0
        self.size: int = mpi.size if mpi is not None else 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def split(self, colour: int) -> "Communicator":
        """The ranks that pass the same colour, in their present order.

        MPI has room for a few thousand communicators, so each division is made once and kept.
        """
        if self.size == 1:
            return self
        colours = tuple(self.allgather(colour))
        if colours not in self._splits:
            self._splits[colours] = self._part(colours)
        return self._splits[colours]

    def _part(self, colours: tuple[int, ...]) -> "Communicator":
        part = self.mpi.Split(colours[self.rank], self.rank)
        return Communicator(part, self.max_message, self.crowded)

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        """Send and fill contiguous arrays, keyed by rank. Only the ranks named take part.

        They hold numbers, of the same type and count at both ends.
        """
        pending = []
        for rank, array in incoming.items():
            for piece in self._pieces(array):
                pending.append(self.mpi.Irecv(piece, rank))
        for rank, array in outgoing.items():
            for piece in self._pieces(array):
                pending.append(self.mpi.Isend(piece, rank))
        if self.crowded:
            _wait_politely(pending)
        else:
            for request in pending:
                request.Wait()

    def _pieces(self, array: NDArray) -> list[NDArray]:
        """Views of an array that each fit in a message."""
        if array.nbytes <= self.max_message:
            return [array]
        flat, step = array.reshape(-1), max(1, self.max_message // array.itemsize)
        return [flat[at : at + step] for at in range(0, flat.size, step)]

    def alltoall(self, items: Sequence[Any]) -> list[Any]:
        """Send `items[r]` to rank r, and return what each rank sent here. Any size."""
        if self.size == 1:
            return list(items)
        others = [rank for rank in range(self.size) if rank != self.rank]
        packed = {id(items[r]): items[r] for r in others if items[r] is not None}
        packed = {key: np.frombuffer(pickle.dumps(it, 5), np.uint8) for key, it in packed.items()}
        outgoing = {r: packed[id(items[r])] for r in others if items[r] is not None}
        sending = np.array([len(outgoing.get(rank, ())) for rank in range(self.size)], np.int64)
        sizes = self._trade(sending)
        incoming = {rank: np.empty(size, np.uint8) for rank, size in enumerate(sizes) if size}
        self.swap(outgoing, incoming)
        del packed, outgoing
        received: list[Any] = [None] * self.size
        received[self.rank] = items[self.rank]
        while incoming:
            rank, message = incoming.popitem()
            received[rank] = pickle.loads(message.data)
        return received

    def _trade(self, sending: NDArray) -> NDArray:
        """One number to each rank, and one from each."""
        received = np.empty_like(sending)
        _wait_politely([self.mpi.Ialltoall(sending, received)])
        return received

    def allgather(self, item: Item) -> list[Item]:
        """Every rank's item, in rank order."""
        return self.alltoall([item] * self.size)

    def gather(self, item: Item) -> list[Item]:
        """Every rank's item on the root, and an empty list elsewhere."""
        received = self.alltoall([item] + [None] * (self.size - 1))
        return received if self.is_root else []

    def broadcast(self, item: Any) -> Any:
        """The root's item."""
        return self.alltoall([item if self.is_root else None] * self.size)[0]

    def total(self, values: NDArray) -> NDArray:
        """The sum over ranks.

        It does not depend on the number of ranks if the values are integers, or if each entry is
        zero on all ranks but one. Other sums of floats have no place in a sampler.
        """
        if self.size == 1:
            return values
        values = np.ascontiguousarray(values)
        result = np.empty_like(values)
        if values.nbytes > max(self.max_message, values.itemsize):
            for piece, out in zip(self._pieces(values), self._pieces(result), strict=True):
                out[:] = self.total(piece)
        else:
            self._sum(values, result, self.crowded)
        return result

    def _sum(self, values: NDArray, result: NDArray, politely: bool) -> None:
        if politely:
            _wait_politely([self.mpi.Iallreduce(values, result)])
        else:
            self.mpi.Allreduce(values, result)

    def any(self, flag: bool) -> bool:
        """Whether any rank passed True."""
        if self.size == 1:
            return bool(flag)
        mine, count = np.array([flag], np.int64), np.zeros(1, np.int64)
        self._sum(mine, count, politely=True)
        return bool(count[0])

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the InputError of the lowest rank that met one in this block.

        The block itself must not communicate.
        """
        failure = None
        try:
            yield
        except InputError as error:
            if self.size == 1:
                raise
            failure = str(error)
        if self.any(failure is not None):
            raise InputError(next(text for text in self.allgather(failure) if text is not None))
