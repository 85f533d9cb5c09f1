"""A group of ranks, with one interface for real MPI and for a single process."""

import contextlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError

Item = TypeVar("Item")

MAX_MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit on many clusters


class Communicator:
    """Every method is collective unless it says otherwise. `Communicator()` is one process."""

    def __init__(self, mpi: Any = None, max_message: int = MAX_MESSAGE_BYTES) -> None:
        self.mpi = mpi
        self.max_message = max_message
        self.rank: int = mpi.rank if mpi is not None else 0
        self.size: int = mpi.size if mpi is not None else 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def split(self, colour: int) -> "Communicator":
        """The ranks that pass the same colour, in their present order."""
        if self.size == 1:
            return self
        return Communicator(self.mpi.Split(colour, self.rank), self.max_message)

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        """Send and fill contiguous arrays, keyed by rank. Only the ranks named take part."""
        pending = [
            getattr(self.mpi, start)(piece, rank)
            for start, arrays in (("Irecv", incoming), ("Isend", outgoing))
            for rank, array in arrays.items()
            for piece in self._pieces(array)
        ]
        for request in pending:
            request.Wait()

    def _pieces(self, array: NDArray) -> list[NDArray[np.uint8]]:
        flat = array.reshape(-1).view(np.uint8)
        return [flat[at : at + self.max_message] for at in range(0, flat.size, self.max_message)]

    def alltoall(self, items: Sequence[Any]) -> list[Any]:
        """Send `items[r]` to rank r, and return what each rank sent here. Any size."""
        if self.size == 1:
            return list(items)
        others = [rank for rank in range(self.size) if rank != self.rank]
        packed = {id(items[r]): items[r] for r in others if items[r] is not None}
        packed = {key: np.frombuffer(pickle.dumps(it, 5), np.uint8) for key, it in packed.items()}
        outgoing = {r: packed[id(items[r])] for r in others if items[r] is not None}
        sizes = self.mpi.alltoall([len(outgoing.get(rank, ())) for rank in range(self.size)])
        incoming = {rank: np.empty(size, np.uint8) for rank, size in enumerate(sizes) if size}
        self.swap(outgoing, incoming)
        del packed, outgoing
        received: list[Any] = [None] * self.size
        received[self.rank] = items[self.rank]
        while incoming:
            rank, message = incoming.popitem()
            received[rank] = pickle.loads(message.data)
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
        for piece, out in zip(self._typed(values), self._typed(result), strict=True):
            self.mpi.Allreduce(piece, out)
        return result

    def _typed(self, array: NDArray) -> list[NDArray]:
        flat, step = array.reshape(-1), max(1, self.max_message // array.itemsize)
        return [flat[at : at + step] for at in range(0, flat.size, step)]

    def any(self, flag: bool) -> bool:
        """Whether any rank passed True."""
        return bool(self.total(np.array([flag], np.int64))[0])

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
