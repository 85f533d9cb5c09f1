"""How a job starts and ends, under a launcher and without one."""

import json
import signal
import sys
from pathlib import Path

import pytest

import dpcmpi
from dpcmpi.models.registry import MODELS
from dpcmpi.parallel import environment
from tests.cluster import programs
from tests.cluster.programs import DPCMPI, WITH_TOY, finish, mpiexec, needs_mpi, run, started
from tests.engine import toy
from tests.engine.toy_options import TOY as TOY_MODEL

TOY = [*DPCMPI, "toy", "casts.csv", "--chains=2", "--draws=150"]
SLOW = WITH_TOY | {"TOY_PAUSE": "0.01"}
NO_MPI = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"}

FAILING = """
import sys
from dpcmpi.cli import main
from dpcmpi.errors import InputError, StoppedEarly
from dpcmpi.parallel.world import world

def work():
    if str(world().rank) in ranks:
        raise eval(kind)(f"fault on {world().rank}")
    world().allgather(None)

entry, ranks, kind = sys.argv[1:]
main._run_command, sys.argv = work, ["dpcmpi", "resume"]
main.main() if entry == "program" else work()
"""


@needs_mpi
@pytest.mark.parametrize(
    ("entry", "ranks", "kind", "status"),
    [
        ("program", "0", "RuntimeError", 1),
        ("program", "12", "InputError", 2),
        ("program", "012", "InputError", 2),
        ("program", "012", "StoppedEarly", 75),
        ("script", "2", "KeyError", 1),
    ],
)
def test_a_failure_anywhere_ends_every_rank_with_one_message(entry, ranks, kind, status):
    Path("failing.py").write_text(FAILING)
    done = run(*mpiexec(3), sys.executable, "failing.py", entry, ranks, kind, status=status)
    assert sum(done.stderr.count(f"fault on {rank}") for rank in range(3)) == 1
    assert f"fault on {ranks[0]}" in done.stderr
    assert done.stderr.count("Traceback") == (status == 1)
    assert status == 1 or len(done.stderr.splitlines()) == 1
    assert done.stdout == ""


@needs_mpi
def test_a_script_that_fails_before_its_first_call_does_not_hang():
    script = (
        "from dpcmpi.parallel import environment, world;"
        "assert environment.launch().rank, 'early';"
        "world.world()"
    )
    with started(*mpiexec(2), sys.executable, "-c", script) as job:
        assert "AssertionError: early" in job.communicate(timeout=60)[1]
        assert job.returncode


@needs_mpi
@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_ranks_that_cannot_find_each_other_write_nothing(variable):
    done = run(*DPCMPI, "fit", "casts.csv", "-o", "run", status=2, env={variable: "2"})
    assert f"2 processes ({variable})" in done.stderr
    assert not Path("run").exists()


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "8", "SLURM_PROCID": "0"},
        {"SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "1"},
        {"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"},
    ],
)
def test_one_process_in_a_larger_allocation_is_serial(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert environment.launch().size == 1


PTY = {"SLURM_PTY_PORT": "1", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SIZE = f"{sys.executable} -c 'from dpcmpi.parallel.environment import *; print(launch().size)'"


@pytest.mark.parametrize("plugin", [{}, {"PMI_SIZE": "4", "PMI_RANK": "0"}, {"PMIX_RANK": "0"}])
def test_only_what_a_launcher_starts_from_an_interactive_step_is_a_rank(plugin):
    """A shell that is named as SLURM's daemon starts the task, and then a step within it."""
    step = "(exec -a slurmstepd bash -c '\"$@\"; true' - {})"
    typed = f"{SIZE}\n{step.format(SIZE)}\nSLURM_PROCID=1 PMI_RANK=1 {SIZE}\n"
    Path("typed").write_text(typed)
    done = run("bash", "-c", step.format("bash") + " < typed", env=PTY | plugin)
    assert done.stdout.split() == ["1", "4", "4"]


def test_commands_work_in_an_interactive_step():
    assert "Usage" in run(*DPCMPI, "--help", env=PTY).stdout


@needs_mpi
def test_ranks_from_an_interactive_step_join_with_one_thread_each():
    script = (
        "from dpcmpi.parallel.world import *; size = world().size; mpi = load_mpi();"
        "assert (size, mpi.Query_thread()) == (2, mpi.THREAD_FUNNELED);"
        "raise SystemExit(conclude(75))"
    )
    run(*mpiexec(2), sys.executable, "-c", script, status=75, env=PTY | {"DPCMPI_STOP_MARK": "m"})
    assert Path("m").exists()


@pytest.mark.parametrize(("stopped", "status"), [(True, 75), (False, 137)])
@pytest.mark.parametrize("script", ["fit", "chains", "levels"])
def test_a_script_requeues_a_stopped_job_whatever_srun_reports(script, stopped, status):
    mark = 'touch "$DPCMPI_STOP_MARK"' if stopped else ""
    for name, body in (("srun", f"{mark}\nexit 137"), ("scontrol", "")):
        Path(name).write_text(f'#!/bin/sh\necho {name} "$1"\n{body}\n')
        Path(name).chmod(0o755)
    job = dict.fromkeys(("SLURM_JOB_ID", "SLURM_ARRAY_JOB_ID", "SLURM_ARRAY_TASK_ID"), "0")
    words = ["bash", programs.ROOT / f"slurm/{script}.sbatch", "run", "0,100"]
    done = run(*words, status=status, env=job | {"PATH": f"{Path.cwd()}:/usr/bin:/bin"})
    assert done.stdout.splitlines() == [
        "srun --kill-on-bad-exit=1",
        *["scontrol requeue"] * stopped,
    ]
    assert not list(Path().glob(".dpcmpi-*"))


@needs_mpi
@pytest.mark.parametrize("chosen", [{}, {"OPENBLAS_NUM_THREADS": "2"}])
def test_a_rank_has_one_blas_thread_unless_the_user_says_otherwise(chosen):
    script = (
        "import numpy, threadpoolctl; from dpcmpi.parallel.world import world; world();"
        "print(max(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    )
    expected = min(2, len(environment.cores())) if chosen else 1
    done = run(*mpiexec(2), sys.executable, "-c", script, env=chosen)
    assert "".join(done.stdout.split()) == str(expected) * 2


def test_nothing_slow_comes_before_the_signal_handler_or_with_help():
    script = (
        "import sys; from dpcmpi.cli import main; assert 'typer' not in sys.modules;"
        "import dpcmpi.workflow.spreading;"
        "main.build_app(); assert not {'numpy', 'mpi4py', 'pandas'} & {*sys.modules}"
    )
    run(sys.executable, "-c", script)


@pytest.mark.long
def test_without_mpi_local_ranks_still_work():
    run(*TOY, "-o", "run", "--ranks=2", env=WITH_TOY | NO_MPI)
    assert summary_of("run")["ranks"] == 2
    found = json.loads(run(*DPCMPI, "doctor", "--json", env=NO_MPI).stdout)
    assert found["a large fit would use"] == "1 rank: DPCMPI_MAX_RANKS is 1"
    assert found["mpi"]["library"] == "none"
    assert "/nowhere" in found["mpi"]["cause"]
    assert "this machine's cores" in found["advice"][0]


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@needs_mpi
@pytest.mark.long
def test_doctor_shows_the_ranks_or_the_remedy():
    found = json.loads(run(*mpiexec(2), *DPCMPI, "doctor", "--json").stdout)
    assert (found["ranks"], found["threads"], found["problems"]) == (2, 1, [])
    assert Path(found["cache"]).is_dir()
    done = run(*DPCMPI, "doctor", status=2, env={"SLURM_STEP_NUM_TASKS": "2"})
    assert "library" in done.stdout
    assert "srun --mpi=pmi2" in done.stderr


@needs_mpi
@pytest.mark.long
def test_a_command_for_one_process_prints_once():
    found = json.loads(run(*mpiexec(2), *DPCMPI, "inspect", "casts.csv", "--json").stdout)
    assert found["n_used"] == 40
    assert run(*mpiexec(2), *DPCMPI, "fit", "--nothing", status=2).stderr.count("--nothing") == 1


@pytest.mark.long
def test_a_fault_in_one_team_stops_the_other_and_keeps_the_checkpoints():
    faulty = WITH_TOY | {"TOY_FAULT": "1:input", "TOY_PAUSE": "0.5"}
    done = run(*TOY, "-o", "run", "--ranks=2", "--checkpoint-every=0", status=2, env=faulty)
    assert done.stderr.splitlines()[-1] == "error: fault on rank 1"
    assert {path.parent.name for path in programs.checkpoints("run")} == {"000", "001"}


def test_local_ranks_stop_at_a_checkpoint_and_resume_on_fewer(monkeypatch):
    command = [*TOY, "-o", "run", "--ranks=2", "--strips=2", "--checkpoint-every=0.1"]
    with started(*command, env=SLOW | NO_MPI) as job:
        programs.wait_until(lambda: programs.checkpoints("run"), job)
        job.terminate()
        done = finish(job, 75)
    assert done.stderr.count("Using 40") == done.stderr.count("stopped by SIGTERM") == 1
    assert_resumes_as_unbroken(monkeypatch)


def assert_resumes_as_unbroken(monkeypatch):
    monkeypatch.setitem(MODELS, "toy", TOY_MODEL)
    toy.assert_same_run(dpcmpi.resume("run"), toy.run("plain", "casts.csv", chains=2, draws=150))


@needs_mpi
@pytest.mark.long
def test_a_signal_to_one_rank_stops_every_team(monkeypatch):
    slower = WITH_TOY | {"TOY_PAUSE": "0.2"}
    with started(*mpiexec(2), *TOY, "-o", "run", "--checkpoint-every=0", env=slower) as job:
        programs.wait_until(lambda: programs.checkpoints("run"), job)
        programs.kill(programs.family(job.pid)[-1:], signal.SIGUSR1)
        finish(job, 75)
    assert max(int(path.stem[-8:]) for path in programs.checkpoints("run")) < 155
    assert_resumes_as_unbroken(monkeypatch)


@pytest.mark.long
def test_a_warning_during_start_up_is_kept_for_the_ranks():
    with started(*TOY, "-o", "run", "--ranks=2", env=WITH_TOY) as job:
        programs.wait_until(lambda: len(programs.family(job.pid)) > 1, job, step=0.002)
        job.send_signal(signal.SIGUSR1)
        assert "stopped by SIGUSR1" in finish(job, 75).stderr


@pytest.mark.long
def test_no_rank_outlives_the_process_that_started_it():
    stuck = WITH_TOY | {"TOY_PAUSE": "1000"}
    with started(*TOY, "-o", "run", "--ranks=2", env=stuck) as job:
        programs.wait_until(Path("run/config.toml").exists, job)
        members = programs.family(job.pid)
        job.kill()
        try:
            programs.wait_until(lambda: set(map(programs.state, members)) == {"Z"}, patience=30)
        finally:
            programs.kill([pid for pid in members if programs.state(pid) != "Z"])
