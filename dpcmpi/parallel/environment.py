"""What a launcher and the user tell a process through its environment. Imports nothing slow."""

import os
import sys
from typing import NamedTuple

OWN_SIZE = "DPCMPI_RANKS"
"""Set by `--ranks`, in case the launcher is of a kind that is not listed here."""
OWN_TERMINAL = "DPCMPI_TERMINAL"
"""Set by `--ranks` when the ranks' messages end up on a terminal."""
OWN_LIST = "DPCMPI_RANK_LIST"
"""Set by `--ranks`: the file in which the ranks list their process numbers."""

# The innermost launcher comes first: mpiexec may itself start its helpers through srun.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpiexec, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("mpiexec", OWN_SIZE, "PMIX_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SIZELESS_RANKS = ("PMIX_RANK", "PALS_RANKID", "PMI_ID")
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Launch(NamedTuple):
    """How this process was started. `size` is None if only MPI can tell."""

    launcher: str = ""
    variable: str = ""
    size: int | None = 1
    rank: int = 0


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def launch() -> Launch:
    """The launcher's own account, which a mismatched MPI library may contradict."""
    for launcher, size, rank in _LAUNCHERS:
        if count := _number(size):
            return Launch(launcher, size, count, _number(rank) or 0)
    for name in _SIZELESS_RANKS:
        if (number := _number(name)) is not None:
            return Launch("a PMIx or PALS launcher", name, None, number)
    return Launch()


def sign_in() -> None:
    """Tell the process that started this rank, if one did, that it can now be signalled."""
    if name := os.environ.pop(OWN_LIST, None):
        with open(name, "a") as listing:  # noqa: PTH123
            print(os.getpid(), file=listing)


def threads_chosen() -> bool:
    """Whether the number of BLAS threads is already set."""
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def use_one_thread() -> None:
    """Give BLAS one thread, in libraries loaded or not, unless the user has chosen a number."""
    if not threads_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        if "numpy" in sys.modules:
            from threadpoolctl import threadpool_limits

            threadpool_limits(1)


def cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def on_terminal() -> bool:
    """Whether a person is watching stderr."""
    return OWN_TERMINAL in os.environ or bool(sys.stderr and sys.stderr.isatty())
