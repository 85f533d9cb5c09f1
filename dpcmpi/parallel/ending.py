"""Ending a job of several ranks with one message and one status, whichever of them failed.

A failing rank tells the others, then waits briefly at a barrier. If all arrive, they agree on what
to say and leave in order. If not, the rest are waiting for it somewhere, so the lowest rank that
failed speaks and aborts the job.
"""

import contextlib
import os
import sys
import time
from typing import Any

GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.01
_DELIVERY_SECONDS = 0.3  # a launcher drops the output that it has yet to forward at an abort


def say(message: str) -> None:
    """Write to the real stderr, even on a rank whose output is muted."""
    if message and sys.__stderr__:
        with contextlib.suppress(OSError):
            print(message.rstrip("\n"), file=sys.__stderr__, flush=True)


class Ending:
    """The last exchange of a job, on an MPI communicator that is used for nothing else."""

    def __init__(self, mpi: Any) -> None:
        self._mpi = mpi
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
        self._mpi.Barrier()  # Open MPI kills the rest as soon as one rank exits with a failure
        return status

    def _abort(self, status: int, message: str) -> None:
        if any(self._mpi.Iprobe(rank) for rank in range(self._mpi.rank)):
            time.sleep(3 * GRACE_SECONDS)  # the lower rank's abort ends this one too
        say(f"Rank {self._mpi.rank} failed:\n{message}" if status == 1 else message)
        time.sleep(_DELIVERY_SECONDS)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # the library's own notice adds nothing
        self._mpi.Abort(status)
