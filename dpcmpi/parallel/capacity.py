"""How many ranks a job should start on this machine, when it is not told. Imports nothing slow."""

import contextlib
import math
import os
import sys
from collections.abc import Callable
from typing import NamedTuple

from dpcmpi.errors import InputError
from dpcmpi.parallel import environment, memory

MAX_RANKS = "DPCMPI_MAX_RANKS"
"""In the environment, it caps the ranks that a job starts of its own accord."""
ROWS_PER_RANK = 5000
BYTES_PER_RANK = 0.8e9
_RANKS_FOR_UNKNOWN_ROWS = 4


class Limit(NamedTuple):
    """A number of ranks, and why there are no more."""

    ranks: int
    reason: str

    def __str__(self) -> str:
        count = "1 rank" if self.ranks == 1 else f"{self.ranks} ranks"
        return f"{count}: {self.reason}"


def _cores(count: int) -> str:
    return "1 core" if count == 1 else f"{count} cores"


def _quota() -> float:
    """The cores' worth of time that the control group allows, as a container's --cpus sets."""
    limits = [math.inf]
    for group in memory.control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                limits += [quota / period] * (quota > 0)
    return min(limits)


def core_limit() -> Limit:
    """The cores that this process can keep busy."""
    count, quota = len(environment.cores()), _quota()
    if quota < count:
        return Limit(max(int(quota), 1), f"the control group's CPU quota is {quota:.3g}")
    return Limit(count, f"this process may use {_cores(count)}")


def _granted() -> list[Limit]:
    """What the user, a scheduler or a launcher has set aside for this process."""
    limits = []
    if text := os.environ.get(MAX_RANKS):
        if not text.isdecimal() or not int(text):
            raise InputError(f"{MAX_RANKS}={text}: give a whole number of 1 or more")
        limits.append(Limit(int(text), f"{MAX_RANKS} is {text}"))
    if "SLURM_JOB_ID" in os.environ:
        count = environment.number("SLURM_CPUS_PER_TASK") or 1
        limits.append(Limit(count, f"SLURM gives this task {_cores(count)} (--cpus-per-task)"))
    if environment.launch().launcher and "SLURM_STEP_NUM_TASKS" not in os.environ:
        limits.append(Limit(1, "mpiexec was asked for one"))
    if (pools := sys.modules.get("multiprocessing")) and pools.parent_process():
        limits.append(Limit(1, "this process is a worker of another"))
    return limits


def _memory_limit() -> Limit:
    free, each = memory.spare(), BYTES_PER_RANK
    reason = f"each needs about {each / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free"
    return Limit(max(int(free / each), 1), reason)


def _tightest(*limits: Limit) -> Limit:
    return min(limits, key=lambda limit: limit.ranks)


def machine_limit() -> Limit:
    """The ranks for a job with work enough for any number."""
    return _tightest(*_granted(), core_limit(), _memory_limit())


def choose(count_rows: Callable[[], int | None], strips: int = 1) -> Limit:
    """`count_rows` is called only if it matters, and gives None if it cannot tell."""
    machine = machine_limit()
    if machine.ranks == 1:
        return machine
    if (rows := count_rows()) is None:
        work = Limit(_RANKS_FOR_UNKNOWN_ROWS, "the size of the input is not known yet")
    else:
        about = f"{int(float(f'{rows:.2g}')):,}"
        work = Limit(max(round(rows / ROWS_PER_RANK), 1), f"about {about} rows can use no more")
    if strips > work.ranks:
        work = Limit(strips, f"--strips is {strips}")
    return _tightest(machine, work)
