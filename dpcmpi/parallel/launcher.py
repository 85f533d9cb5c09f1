"""Starting ranks on this machine. The caller stays the root, and fresh interpreters help it."""

import contextlib
import io
import json
import os
import pickle
import resource
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

from dpcmpi.errors import RankLost
from dpcmpi.parallel import capacity, environment, helper

_ENTRY = (
    "import json, sys; sys.path[:], *place = json.loads(sys.argv[1]); "
    "from dpcmpi.parallel.helper import serve; serve(*place)"
)
_INSTALLED = {"site-packages", "dist-packages"}


def mpiexec_on_path(path: str | None = None) -> str | None:
    return shutil.which("mpiexec", path=path) or shutil.which("mpirun", path=path)


def find_mpiexec() -> str | None:
    """The launcher beside this Python, where mpi4py too looks first, or else one on the PATH."""
    if "MPI4PY_LIBMPI" in os.environ:
        return mpiexec_on_path()
    return mpiexec_on_path(str(Path(sys.executable).parent)) or mpiexec_on_path()


class CannotStart(Exception):
    """No rank was started, for the reason given."""


class _Packer(pickle.Pickler):
    """Refuses what a helper could unpack only by running the user's own code again."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType):
            package = item.__module__.partition(".")[0]
            file = getattr(sys.modules.get(package), "__file__", None) or ""
            known = package == "dpcmpi" or package in sys.stdlib_module_names
            if package == "__main__" or not (known or _INSTALLED & {*Path(file).parts}):
                raise pickle.PicklingError(f"{item.__qualname__} is defined in {item.__module__}")
        return NotImplemented


def _packed(job: Callable[[], Any]) -> bytes:
    try:
        _Packer(stream := io.BytesIO(), 5).dump(job)
    except Exception as error:  # an object's own __reduce__ may raise anything
        raise CannotStart(f"the arguments cannot be sent to another process ({error})") from None
    return stream.getvalue()


def _search_path() -> list[str]:
    """That of this process, without the working folder, which may have changed since."""
    path, home = [str(each) for each in sys.path if each], str(Path(__file__).parents[2])
    return path if home in path else [home, *path]


@contextlib.contextmanager
def _while_starting() -> Iterator[None]:
    """Allow many open files, and have the helpers hold signals back until they can take them."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (files[1], files[1]))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, helper.HELD_SIGNALS)
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, files)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class Crew:
    """The other `count - 1` ranks, each of which calls `job` and so joins the root's calls.

    `job` must unblock `helper.HELD_SIGNALS`. `alarm` is called, in a thread, when a helper fails.
    """

    def __init__(
        self, count: int, job: Callable[[], Any], alarm: Callable[[], None], one_thread: bool
    ) -> None:
        self._crowded, self._alarm = count > capacity.core_limit().ranks, alarm
        self._ends: list[list[socket.socket | None]] = [[None] * count for _ in range(count)]
        self._helpers: dict[int, subprocess.Popen[bytes]] = {}
        self._attendants: list[threading.Thread] = []
        self._failures: dict[int, bytes] = {}
        self._one_thread, self._dismissed = one_thread, False
        packed = _packed(job)
        threads = dict.fromkeys(environment.THREAD_VARIABLES if one_thread else (), "1")
        try:
            with _while_starting():
                self._connect(0)
                for rank in range(1, count):
                    self._start(rank, packed, os.environ | threads)
        except BaseException as error:
            self._dismiss()
            if isinstance(error, OSError | RuntimeError):
                raise CannotStart(f"no more processes can be started ({error})") from None
            raise

    def _connect(self, rank: int) -> None:
        for other in range(rank + 1, len(self._ends)):
            self._ends[rank][other], self._ends[other][rank] = socket.socketpair()

    def _start(self, rank: int, job: bytes, variables: dict[str, str]) -> None:
        """In a process group of its own, so that a terminal's Ctrl-C reaches the root alone."""
        self._connect(rank)
        numbers = [end.fileno() if end else None for end in self._ends[rank]]
        place = json.dumps([_search_path(), numbers, self._crowded, os.getpid()])
        self._helpers[rank] = subprocess.Popen(
            [sys.executable or "python", "-P", "-c", _ENTRY, place],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=variables,
            pass_fds=[number for number in numbers if number is not None],
            process_group=0,
        )
        for end in filter(None, self._ends[rank]):
            end.close()
        attendant = threading.Thread(target=self._attend, args=(rank, [job]), daemon=True)
        attendant.start()
        self._attendants.append(attendant)

    def _attend(self, rank: int, job: list[bytes]) -> None:
        """Hand a helper its job, and keep the exception that it ends with."""
        orders, answer = self._helpers[rank].stdin, self._helpers[rank].stdout
        assert orders
        assert answer
        with contextlib.suppress(OSError), orders:
            orders.write(job.pop())  # which may be large, and is not needed again
        with answer:
            self._failures[rank] = answer.read()
        if not self._dismissed and self._helpers[rank].wait():
            self._alarm()

    def signal(self, number: int) -> None:
        for process in self._helpers.values():
            process.send_signal(number)

    def lead(self, work: Callable[[], Any]) -> Any:
        """Do the root's part. However it ends no helper is left, and one's exception is raised."""
        threads = environment.one_thread if self._one_thread else contextlib.nullcontext
        try:
            with threads(), helper.joined(self._ends[0], self._crowded):
                return work()
        except RankLost as error:
            lost = error.rank
        finally:
            self._dismiss()
        raise self._cause(lost)

    def _dismiss(self) -> None:
        self._dismissed = True
        self.signal(signal.SIGKILL)
        for process in self._helpers.values():
            process.wait()
        for attendant in self._attendants:
            attendant.join()
        for ends in self._ends:
            for end in filter(None, ends):
                end.close()

    def _cause(self, lost: int) -> BaseException:
        """The lowest rank's own exception, or else the death that the others ran into."""
        errors = {}
        for rank, packed in sorted(self._failures.items()):
            with contextlib.suppress(Exception):  # none, or cut short
                errors[rank] = pickle.loads(packed)
        for error in errors.values():
            if not isinstance(error, RankLost):
                return error
        while lost in errors:
            lost = errors.pop(lost).rank
        return RankLost(lost, self._helpers[lost].returncode if lost else None)
