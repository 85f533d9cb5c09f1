"""Running the program as its users do, in processes of its own."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dpcmpi.parallel.environment import THREAD_VARIABLES
from dpcmpi.parallel.launcher import find_mpiexec

ROOT = Path(__file__).parents[2]
DPCMPI = [sys.executable, "-m", "dpcmpi"]
WITH_TOY = {"PYTHONPATH": f"{ROOT / 'tests/cluster/plug'}{os.pathsep}{ROOT}"}
PATIENCE = 600

needs_mpi = pytest.mark.skipif(find_mpiexec() is None, reason="there is no mpiexec")


def mpiexec(ranks):
    return [find_mpiexec(), "-n", ranks]


def environment(more=None):
    inherited = {name: text for name, text in os.environ.items() if name not in THREAD_VARIABLES}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return inherited | {"PATH": path, "DPCMPI_NO_REPORT": "1"} | (more or {})


@contextlib.contextmanager
def started(*command, env=None):
    """A process, which is killed with all its descendants if it outlives the block."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(list(map(str, command)), env=environment(env), text=True, **pipes) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                kill(family(job.pid))


def finish(job, status=0):
    out, err = job.communicate(timeout=PATIENCE)
    assert job.returncode == status, out + err
    return subprocess.CompletedProcess(job.args, status, out, err)


def run(*command, status=0, env=None):
    with started(*command, env=env) as job:
        return finish(job, status)


def family(pid):
    """A process and its descendants."""
    children = []
    with contextlib.suppress(OSError):
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = [int(child) for path in lists for child in path.read_text().split()]
    return [pid, *(member for child in children for member in family(child))]


def kill(pids, number=signal.SIGKILL):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def state(pid):
    """R, S, T and so on, or Z for a process that has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "Z"


def wait_until(condition, job=None, step=0.02, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not condition():
        assert job is None or job.poll() is None, job.communicate()
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(step)


def checkpoints(folder):
    return list(Path(folder).glob("chains/*/checkpoint-*.h5"))


def require(*programs, trial=()):
    """Skip, with the reason, unless the programs are installed and the trial command works."""
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"not installed: {', '.join(missing)}")
    if trial and (tried := subprocess.run(trial, capture_output=True, text=True)).returncode:
        pytest.skip(f"`{' '.join(trial)}` fails here: {tried.stderr.strip()}")
