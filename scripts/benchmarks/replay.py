"""Many ranks on one core: record their messages, time each rank alone, and follow the slowest path.

While recording, the ranks are threads. In a replay one rank runs by itself and hears the same
messages again, so it has a core's caches to itself, as it would in a real job.
"""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.parallel.communicator import Communicator

Costs = Mapping[str, Sequence[float]]
"""For `swap` and for `total` between two ranks: the latency, and the seconds a byte."""


class Exchange(NamedTuple):
    """A swap as one rank saw it or, if there is a `result`, a sum over all the ranks."""

    sent: list[int]
    """Bytes, by message."""
    received: dict[int, NDArray]
    result: NDArray | None = None


class Board:
    """Where the threads meet."""

    def __init__(self, size: int) -> None:
        self.items: list[Any] = [None] * size
        self.barrier = threading.Barrier(size)

    def everyones(self, rank: int, item: Any) -> list[Any]:
        self.items[rank] = item
        self.barrier.wait()
        items = list(self.items)
        self.barrier.wait()
        return items


class Rank(Communicator):
    """Adds its exchanges to `tape` until `rewind` is called, and from then on replays them."""

    def __init__(self, board: Board, rank: int) -> None:
        super().__init__()
        self.board, self.rank, self.size = board, rank, len(board.items)
        self.tape: list[Exchange] = []
        self.busy: list[float] | None = None
        """In a replay, the seconds of work before each exchange."""

    def rewind(self) -> None:
        self.busy, self._since = [], time.perf_counter()

    def _next(self) -> Exchange:
        self.busy.append(time.perf_counter() - self._since)
        return self.tape[len(self.busy) - 1]

    def alltoall(self, items: Sequence[Any]) -> list[Any]:
        return [theirs[self.rank] for theirs in self.board.everyones(self.rank, items)]

    def total(self, values: NDArray) -> NDArray:
        if self.busy is None:
            parts = self.board.everyones(self.rank, values)
            result = self.board.everyones(self.rank, sum(parts) if self.is_root else None)[0]
            self.tape.append(Exchange([values.nbytes], {}, result))
            return result.copy()
        result = self._next().result.copy()
        self._since = time.perf_counter()
        return result

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        if self.busy is None:
            posted = self.board.everyones(self.rank, {r: a.copy() for r, a in outgoing.items()})
            received = {rank: posted[rank][self.rank] for rank in incoming}
            self.tape.append(Exchange([array.nbytes for array in outgoing.values()], received))
        else:
            received = self._next().received
        for rank, array in incoming.items():
            array[...] = received[rank]
        self._since = time.perf_counter()


def finishing_time(tapes: Sequence[Sequence[Exchange]], busy: NDArray, costs: Costs) -> float:
    """When the last rank ends, given the seconds of work by (rank, exchange).

    A swap waits for its senders and pays for each message in turn. A sum waits for every rank and
    pays log2(ranks) times what it costs between two.
    """

    def cost(kind: str, sizes: Sequence[int]) -> float:
        return costs[kind][0] * len(sizes) + costs[kind][1] * sum(sizes)

    clocks = np.zeros(len(tapes))
    for exchanges, seconds in zip(zip(*tapes, strict=True), busy.T, strict=True):
        ready = clocks + seconds
        if exchanges[0].result is not None:
            rounds = math.ceil(math.log2(len(tapes)))
            clocks[:] = ready.max() + rounds * cost("total", exchanges[0].sent)
            continue
        for rank, (sent, received, _) in enumerate(exchanges):
            arriving = [array.nbytes for array in received.values()]
            transfer = max(cost("swap", sent), cost("swap", arriving))
            clocks[rank] = ready[[rank, *received]].max() + transfer
    return float(clocks.max())
