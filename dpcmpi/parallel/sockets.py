"""Ranks on one machine that need no MPI: every two of them share a Unix socket."""

import select
import socket
import time
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import RankLost
from dpcmpi.parallel.communicator import Communicator

_PIECE_BYTES = 1 << 24  # of a sum, each of which needs a buffer
_BUFFER_BYTES = 1 << 22  # asked of the system, which may give less
_SPIN_SECONDS = 0.001


class Link:
    """The socket to a process, which is known by its rank among all of them."""

    def __init__(self, rank: int, end: socket.socket) -> None:
        self.rank, self.end = rank, end
        end.setblocking(False)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)

    def move(self, data: memoryview, event: int) -> int:
        """Send or receive as many bytes as can be without waiting."""
        try:
            count = self.end.send(data) if event == select.POLLOUT else self.end.recv_into(data)
        except BlockingIOError:
            return 0
        except ConnectionError:
            count = 0
        if not count:
            raise RankLost(self.rank)
        return count


Transfer = tuple[Link, memoryview, int]


def _finish(pending: list[Transfer], spin: float) -> None:
    """Sends and receives advance together, so that no message is too big to cross another."""
    idle_since = None
    while pending:
        left = []
        for link, data, event in pending:
            if count := link.move(data, event):
                idle_since = None
            if count < len(data):
                left.append((link, data[count:], event))
        if pending := left:
            idle_since = idle_since or time.perf_counter()
            if time.perf_counter() - idle_since >= spin:
                _sleep_until_ready(pending)


def _sleep_until_ready(pending: list[Transfer]) -> None:
    events: dict[Link, int] = {}
    waiting = select.poll()
    for link, _, event in pending:
        events[link] = events.get(link, 0) | event
        waiting.register(link.end, events[link])
    waiting.poll()


def _bytes(array: NDArray) -> memoryview:
    return (array if array.flags.c_contiguous else array.T).data.cast("B")


class SocketCommunicator(Communicator):
    """`links` leads to each rank in turn, with None for this one.

    Messages carry no header: both ends know each one's size, and make their calls in one order.
    A rank that has ended raises `RankLost` in those that wait for it.
    """

    def __init__(
        self, links: Sequence[Link | None], max_message: int = _PIECE_BYTES, crowded: bool = False
    ) -> None:
        super().__init__(None, max_message, crowded)
        self.rank, self.size = links.index(None), len(links)
        self._links = {rank: link for rank, link in enumerate(links) if link}

    def _part(self, colours: tuple[int, ...]) -> Communicator:
        members = [rank for rank, colour in enumerate(colours) if colour == colours[self.rank]]
        links = [self._links.get(rank) for rank in members]
        return SocketCommunicator(links, self.max_message, self.crowded)

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        pending = [
            (self._links[rank], _bytes(array), event)
            for arrays, event in ((outgoing, select.POLLOUT), (incoming, select.POLLIN))
            for rank, array in arrays.items()
            if array.size and rank != self.rank
        ]
        if self.rank in incoming and incoming[self.rank].size:
            _bytes(incoming[self.rank])[:] = _bytes(outgoing[self.rank])
        _finish(pending, 0.0 if self.crowded else _SPIN_SECONDS)

    def _trade(self, sending: NDArray) -> NDArray:
        received = sending.copy()
        outgoing, incoming = (
            {rank: each[rank : rank + 1] for rank in self._links} for each in (sending, received)
        )
        self.swap(outgoing, incoming)
        return received

    def _sum(self, values: NDArray, result: NDArray, politely: bool) -> None:
        """By recursive doubling. Ranks beyond a power of two go through a partner."""
        core = 1 << self.size.bit_length() - 1
        if self.rank >= core:
            self.swap({self.rank - core: values}, {self.rank - core: result})
            return
        theirs, outer = np.empty_like(values), self.rank + core
        if outer < self.size:
            self.swap({}, {outer: theirs})
            values = np.add(values, theirs, out=result)
        for bit in range(core.bit_length() - 1):
            partner = self.rank ^ 1 << bit
            self.swap({partner: values}, {partner: theirs})
            values = np.add(values, theirs, out=result)
        if outer < self.size:
            self.swap({outer: result}, {})
