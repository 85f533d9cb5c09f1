"""Ending a job of several ranks with one message and one status, whichever of them failed.

A failing rank tells the others, then waits briefly at a barrier. If all arrive, they agree on what
to say and leave in order. If not, the rest are waiting for it somewhere, so the lowest rank that
failed speaks and aborts the job.
"""

import contextlib
import os
import signal
import sys
import time
from typing import Any

from dpcmpi.parallel.environment import launch, mark_stop

GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.01
_DELIVERY_SECONDS = 0.3  # a launcher drops the output that it has yet to forward at an abort


def say(message: str) -> None:
    """Write to the real stderr, even on a rank whose output is muted."""
    if message and sys.__stderr__:
        with contextlib.suppress(OSError):
            print(message.rstrip("\n"), file=sys.__stderr__, flush=True)


def guard_script() -> None:
    """Under mpiexec, let an exception end the job even before the ranks have found each other.

    MPICH's launcher overlooks a rank that exits then, and leaves the rest waiting for it. Every
    launcher ends the job when a rank dies of a signal.
    """
    started, report = launch(), sys.excepthook

    def die(*exception: Any) -> None:
        if started.rank:  # if all ranks fail alike, the first speaks for them
            time.sleep(GRACE_SECONDS)
        report(*exception)
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        time.sleep(_DELIVERY_SECONDS)
        os.kill(os.getpid(), signal.SIGKILL)

    if started.size != 1 and started.launcher != "srun":
        sys.excepthook = die


class Ending:
    """The last exchange of a job, on a copy of MPI's world that is used for nothing else."""

    def __init__(self, mpi: Any) -> None:
        self._world, self._mpi = mpi, mpi.Dup()
        self._others = [rank for rank in range(mpi.size) if rank != mpi.rank]

    def conclude(self, status: int, message: str) -> int:
        """Call once, last. Returns the job's status, or does not return."""
        notices = [self._mpi.Isend(b"", rank) for rank in self._others if status]
        barrier, deadline = self._mpi.Ibarrier(), time.monotonic() + GRACE_SECONDS
        while not barrier.Test():
            if status and time.monotonic() > deadline:
                self._abort(status, message)
            time.sleep(_POLL_SECONDS)
        endings = self._mpi.allgather((status, message))
        for rank in self._others:
            if endings[rank][0]:
                self._mpi.Recv(bytearray(), rank)
        for notice in notices:
            notice.Wait()
        status, message = next((each for each in endings if each[0]), (0, ""))
        if self._mpi.rank == 0:
            say(message)
            if status == os.EX_TEMPFAIL:
                mark_stop()
        self._mpi.Barrier()  # a launcher may kill the rest as soon as one rank exits with a failure
        return status

    def _abort(self, status: int, message: str) -> None:
        if any(self._mpi.Iprobe(rank) for rank in range(self._mpi.rank)):
            time.sleep(3 * GRACE_SECONDS)  # the lower rank's abort ends this one too
        say(f"Rank {self._mpi.rank} failed:\n{message}" if status == 1 else message)
        time.sleep(_DELIVERY_SECONDS)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # the library's own notice adds nothing
        self._world.Abort(status)  # only the world's abort goes through the launcher
