"""A projection, not a measurement, of the speed-up on more ranks than this machine has.

Each rank's real code runs in a thread on one core, with a clock that counts only that thread's
processor time. A message moves the receiver's clock to the sender's plus the cost measured between
two real ranks; a global sum over n ranks waits for the last and costs log2(n) of those. It leaves
out a slower network, and cores that compete for memory.
"""

import math
import os
import queue
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dpcmpi
from benchmarks.harness import Bench, on_ranks
from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.sampler import build_sampler
from dpcmpi.models.dpc.spacing import build_lattice
from dpcmpi.models.dpc.study import prepare
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams

SWEEPS = 8


class Network:
    """What the threads share. Only the holder of `core` computes."""

    def __init__(self, size: int, costs: Mapping[str, Sequence[float]]) -> None:
        self.size, self.costs = size, costs
        self.core, self.barrier = threading.Lock(), threading.Barrier(size)
        self.board: list[Any] = [None] * size
        self.mail = [[queue.SimpleQueue() for _ in range(size)] for _ in range(size)]

    def cost(self, kind: str, size: int) -> float:
        return self.costs[kind][0] + self.costs[kind][1] * size


class Emulated(Communicator):
    def __init__(self, network: Network, rank: int) -> None:
        super().__init__()
        self.network, self.rank, self.size = network, rank, network.size
        self.clock = self.sent = self.messages = 0.0

    def work(self) -> None:
        self.network.core.acquire()
        self._since = time.thread_time()

    def rest(self) -> None:
        self.clock += time.thread_time() - self._since
        self.network.core.release()

    def _everyones(self, item: Any) -> list[Any]:
        self.network.board[self.rank] = item
        self.network.barrier.wait()
        items = list(self.network.board)
        self.network.barrier.wait()
        return items

    def alltoall(self, items: Sequence[Any]) -> list[Any]:
        self.rest()
        received = [theirs[self.rank] for theirs in self._everyones(items)]
        self.work()
        return received

    def total(self, values: NDArray) -> NDArray:
        self.rest()
        clocks, parts = zip(*self._everyones((self.clock, values.copy())), strict=True)
        result = self._everyones(sum(parts) if self.is_root else None)[0].copy()
        rounds = math.ceil(math.log2(self.size))
        self.clock = max(clocks) + rounds * self.network.cost("total", values.nbytes)
        self.sent, self.messages = self.sent + values.nbytes, self.messages + 1
        self.work()
        return result

    def swap(self, outgoing: Mapping[int, NDArray], incoming: Mapping[int, NDArray]) -> None:
        self.rest()
        for rank, array in outgoing.items():
            self.network.mail[rank][self.rank].put((self.clock, array))
            self.sent, self.messages = self.sent + array.nbytes, self.messages + 1
        for rank, array in incoming.items():
            clock, array[...] = self.network.mail[self.rank][rank].get()
            self.clock = max(self.clock, clock) + self.network.cost("swap", array.nbytes)
        self.work()


def _emulate(size: int, costs: Mapping[str, Sequence[float]], model: tuple) -> dict[str, float]:
    network, (study, records, lattice) = Network(size, costs), model

    def run(rank: int) -> tuple[float, ...]:
        ranks = Emulated(network, rank)
        ranks.work()
        share = records.subset(np.arange(rank, records.key.size, size))
        sampler = build_sampler(study, share, lattice, Teams(ranks, ranks, size, 1))[1]
        sampler.start(Step(0, 0, 0, 0))
        rounds = []
        for first in range(1, 4 * SWEEPS, SWEEPS):
            ranks.total(np.zeros(1))
            before = np.array([ranks.clock, ranks.sent, ranks.messages])
            for sweep in range(first, first + SWEEPS):
                sampler.sweep(Step(0, 0, sweep, 0))
            ranks.total(np.zeros(1))
            rounds.append((np.array([ranks.clock, ranks.sent, ranks.messages]) - before) / SWEEPS)
        ranks.rest()
        return np.median(rounds[1:], axis=0)

    with ThreadPoolExecutor(size) as threads:
        busiest = np.max(list(threads.map(run, range(size))), axis=0)
    return dict(zip(("seconds", "bytes_sent", "messages"), busiest, strict=True))


def project(bench: Bench) -> dict[str, Any]:
    costs, options = on_ranks(2, "messages", None), FitOptions(preset="paper")
    study, records, options, _ = prepare(dpcmpi.read(bench.simulated()), options, Communicator())
    model, cores = (study, records, build_lattice(study, options, 4)), os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    found = {size: _emulate(size, costs, model) for size in (1, 2, 13, 64, 256)}
    os.sched_setaffinity(0, cores)
    for each in found.values():
        each["speed_up"] = found[1]["seconds"] / each["seconds"]
    return {"latency_and_seconds_per_byte": costs, "ranks": found}
