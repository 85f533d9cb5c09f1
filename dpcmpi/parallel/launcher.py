"""Starting ranks on this machine, for `--ranks`."""

import contextlib
import ctypes
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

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
_POLL_SECONDS = 0.1


def mpiexec_on_path(path: str | None = None) -> str | None:
    return shutil.which("mpiexec", path=path) or shutil.which("mpirun", path=path)


def find_mpiexec() -> str | None:
    """The launcher beside this Python, where mpi4py too looks first, or else one on the PATH."""
    if "MPI4PY_LIBMPI" in os.environ:
        return mpiexec_on_path()
    return mpiexec_on_path(str(Path(sys.executable).parent)) or mpiexec_on_path()


def obstacle() -> str | None:
    """Why ranks cannot be started here, if they cannot."""
    if find_mpiexec() is None:
        return "there is no mpiexec"
    probe = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI"
    loaded = subprocess.run([sys.executable, "-c", probe], capture_output=True, check=False)
    return "no MPI library loads" if loaded.returncode else None


def start_ranks(
    count: int, arguments: Sequence[str], *, or_one: bool = False, warned: Callable[[], bool] = bool
) -> int | None:
    """Run `dpcmpi ARGUMENTS` on `count` local ranks, and return its exit status.

    None means that the caller should do the work itself: one rank was asked for, or it already is
    one of the ranks, or there is no MPI and `or_one` allows a single process. `warned` tells
    whether USR1 came before the ranks were started.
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
    in_checkout = Path(__file__).resolve().parents[2] == Path.cwd()
    safe_path = [] if in_checkout else ["-P"]  # or a user's numpy.py would hide the real one
    program = [sys.executable, *safe_path, "-m", "dpcmpi", *arguments]
    with tempfile.NamedTemporaryFile(prefix="dpcmpi-ranks-") as listing:
        launched = subprocess.Popen(
            [str(find_mpiexec()), "-n", str(count), *program],
            env=_environment(count) | {environment.OWN_LIST: listing.name},
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=_die_with_parent,
        )
        return _supervise(launched, count, Path(listing.name), warned)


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


def _supervise(
    launched: subprocess.Popen[bytes], count: int, listing: Path, warned: Callable[[], bool]
) -> int:
    """Wait for the launcher, and pass signals straight to the ranks once they can take them.

    Some launchers answer TERM and Ctrl-C by killing the ranks before they can save, so the launcher
    has a session of its own and sees neither.
    """
    numbers = [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    received: list[int] = []
    before = {each: signal.signal(each, lambda got, _: received.append(got)) for each in numbers}
    received += [signal.SIGUSR1] * warned()
    passed = 0
    while launched.poll() is None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            launched.wait(_POLL_SECONDS)
        if received[passed:] and len(ranks := listing.read_text().split()) == count:
            number = signal.SIGTERM if received[passed] == signal.SIGHUP else received[passed]
            passed += 1
            for rank in ranks if launched.poll() is None else ():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(rank), number)
        elif set(received[passed:]) - {signal.SIGUSR1}:
            launched.terminate()
    for number, handler in before.items():
        signal.signal(number, handler or signal.SIG_DFL)
    fatal = [number for number in received if number != signal.SIGUSR1]
    if launched.returncode in (2, os.EX_TEMPFAIL) or (
        launched.returncode == 0 and passed == len(received)
    ):
        return launched.returncode
    return 128 + fatal[-1] if fatal else int(launched.returncode != 0)
