"""Starting ranks on this machine, for `--ranks`."""

import ctypes
import logging
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from types import FrameType

from dpcmpi.errors import InputError
from dpcmpi.parallel import environment

log = logging.getLogger(__name__)

# Stay on this host even inside an allocation, and allow more ranks than cores, and containers.
_SETTINGS = {
    "HYDRA_RMK": "user",
    "HYDRA_LAUNCHER": "fork",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
_SET_PARENT_DEATH_SIGNAL = 1


def find_mpiexec() -> str | None:
    """The launcher beside this Python, where mpi4py too looks first, or else one on the PATH."""
    beside = None if "MPI4PY_LIBMPI" in os.environ else str(Path(sys.executable).parent)
    found = (shutil.which(name, path=at) for at in (beside, None) for name in ("mpiexec", "mpirun"))
    return next(filter(None, found), None)


def obstacle() -> str | None:
    """Why ranks cannot be started here, if they cannot."""
    if find_mpiexec() is None:
        return "there is no mpiexec"
    probe = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI"
    loaded = subprocess.run([sys.executable, "-c", probe], capture_output=True, check=False)
    return "no MPI library loads" if loaded.returncode else None


def start_ranks(count: int, arguments: Sequence[str], *, or_one: bool = False) -> int | None:
    """Run `dpcmpi ARGUMENTS` on `count` local ranks, and return its exit status.

    None means that the caller should do the work itself: one rank was asked for, or it already is
    one of the ranks, or there is no MPI and `or_one` allows a single process.
    """
    launch = environment.launch()
    if launch.size != 1:
        if launch.size not in (count, None) and not or_one:
            raise InputError(
                f"--ranks {count}: {launch.launcher} has already started {launch.size} ranks; "
                "leave out one or the other"
            )
        return None
    if count == 1:
        return None
    if cause := obstacle():
        remedy = "`pip install 'dpcmpi[mpich]'` provides MPI"
        if not or_one:
            raise InputError(f"--ranks {count}: {cause}; {remedy}, or load your cluster's own")
        log.info("Running as one process, because %s; %s.", cause, remedy)
        return None
    program = [sys.executable, "-P", "-m", "dpcmpi", *arguments]
    return _supervise([str(find_mpiexec()), "-n", str(count), *program], _environment(count))


def _environment(count: int) -> dict[str, str]:
    """Without the variables of a one-task step or launcher that this process may be in."""
    stale = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_")
    inherited = {name: text for name, text in os.environ.items() if not name.startswith(stale)}
    own = {environment.OWN_SIZE: str(count)}
    if environment.on_terminal():
        own |= {environment.OWN_TERMINAL: "1", "COLUMNS": str(shutil.get_terminal_size().columns)}
    return _SETTINGS | inherited | own


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


def _supervise(command: list[str], variables: dict[str, str]) -> int:
    """Run the launcher, and pass every request to stop on as USR1.

    That is the one signal which all launchers deliver without killing the ranks soon after. The
    launcher has a session of its own, so that Ctrl-C reaches it only through this process.
    """
    child = subprocess.Popen(
        command,
        env=variables,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=_die_with_parent,
    )
    received: list[int] = []

    def forward(number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            child.kill()
        else:
            if number == signal.SIGINT:
                log.info("Stopping at a checkpoint; Ctrl-C again stops at once.")
            child.send_signal(signal.SIGUSR1)
        received.append(number)

    numbers = [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, forward) for number in numbers}
    try:
        status = child.wait()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if status < 0 and received.count(signal.SIGINT) > 1:
        return 128 + signal.SIGINT
    return status if status in (0, 2, os.EX_TEMPFAIL) else 1
