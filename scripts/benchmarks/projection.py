"""A projection, not a measurement, of the speed-up on more ranks than this machine has.

Each rank's real code is timed between its messages (see `replay`), and messages cost what they do
between two real ranks. It leaves out a slower network, and cores that compete for memory.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dpcmpi
from benchmarks.harness import Bench, on_ranks
from benchmarks.replay import Board, Costs, Rank, finishing_time
from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.lattice.sampler import build_sampler
from dpcmpi.models.dpc.lattice.spacing import build_lattice
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.preparation import Study, prepare
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams

ROUNDS = {2: 31, 13: 31, 64: 15, 256: 7}
"""By the number of ranks. With few rounds the slowest rank is merely the unluckiest."""
SWEEPS = 4  # one whole cycle of the moves that take turns


class Recording:
    """One rank's sampler, and a few sweeps that it can repeat alone. Making one is collective."""

    def __init__(self, rank: Rank, study: Study, records: Records, lattice: Lattice) -> None:
        share = records.subset(np.arange(rank.rank, records.key.size, rank.size))
        self.rank = rank
        self.sampler = build_sampler(study, share, lattice, Teams(rank, rank, rank.size, 1))[1]
        self.sampler.start(Step(0, 0, 0, 0))
        self._start = rank.broadcast(self.sampler.save())
        rank.tape.clear()
        self._sweep(SWEEPS)
        self._end = self._own_state()

    def _sweep(self, count: int) -> None:
        for sweep in range(1, count + 1):
            self.sampler.sweep(Step(0, 0, sweep, 0))
        if count == SWEEPS:
            self.rank.total(np.zeros(1))  # so that the tape ends where the work does

    def _own_state(self) -> NDArray:
        return self.sampler.state.nodes[self.sampler.state.fine.owned]

    def replay(self) -> list[float]:
        for count in (1, SWEEPS):  # the first fills the caches
            self.sampler.restore(self._start)
            self.rank.rewind()
            self._sweep(count)
        if not np.array_equal(self._own_state(), self._end):
            raise RuntimeError(f"rank {self.rank.rank} did not repeat its recorded sweeps")
        return self.rank.busy


def record(size: int, study: Study, records: Records, lattice: Lattice) -> list[Recording]:
    board = Board(size)
    with ThreadPoolExecutor(size) as threads:
        ranks = (Rank(board, rank) for rank in range(size))
        return list(threads.map(lambda rank: Recording(rank, study, records, lattice), ranks))


def compare(alone: list[Recording], team: list[Recording], costs: Costs) -> dict[str, Any]:
    """The two take turns, and each stretch of work counts at its median over the rounds."""
    turns = range(ROUNDS[len(team)])
    rounds = [[[each.replay() for each in case] for case in (alone, team)] for _ in turns]
    serial, parallel = (
        finishing_time([each.rank.tape for each in case], np.median(busy, axis=0), costs) / SWEEPS
        for case, busy in zip((alone, team), zip(*rounds, strict=True), strict=True)
    )
    sent = [[size for exchange in each.rank.tape[:-1] for size in exchange.sent] for each in team]
    return {
        "speed_up": serial / parallel,
        "seconds_on_1_and_on_all": [serial, parallel],
        "messages": max(map(len, sent)) / SWEEPS,
        "bytes_sent": max(map(sum, sent)) / SWEEPS,
    }


def project(bench: Bench) -> dict[str, Any]:
    costs, options = on_ranks(2, "messages", None), FitOptions(preset="paper")
    study, records, options, _ = prepare(dpcmpi.read(bench.simulated()), options, Communicator())
    model = study, records, build_lattice(study, options, 4)
    alone = record(1, *model)
    found = {size: compare(alone, record(size, *model), costs) for size in ROUNDS}
    return {"latency_and_seconds_per_byte": costs, "ranks": found}
