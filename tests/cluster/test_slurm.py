"""The scripts in slurm/, under a real controller and node daemon."""

import shutil
import tempfile
import time
from pathlib import Path

import pandas as pd
import pytest

import dpcmpi
from tests.cluster import programs
from tests.cluster.programs import ROOT, checkpoints, needs_mpi, run, wait_until

pytestmark = [pytest.mark.long, needs_mpi]

AWKWARD = 'it\'s a "run"; $(touch oops) *'
ISOLATED = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]


class Cluster:
    def __init__(self, pid, folder):
        self.enter = ["nsenter", f"--net=/proc/{pid}/ns/net"]
        self.env = {"SLURM_CONF": f"{folder}/slurm.conf"}

    def __call__(self, *command, status=0):
        done = run(*self.enter, *command, status=status, env=self.env)
        return done.stderr if status else done.stdout

    def drain(self):
        """Wait for the queue to empty, and return all that the jobs wrote."""
        wait_until(lambda: not self("squeue", "--noheader"), step=1)
        return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))

    def warn_once_sampling(self, job, folder):
        """Send what SLURM sends before the time limit."""
        wait_until(lambda: checkpoints(folder) or not self("squeue", "--noheader"), step=0.1)
        self("scancel", "--signal=USR1", job)


@pytest.fixture(scope="module")
def slurm():
    tools = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")
    programs.require(*tools, trial=[*ISOLATED, "true"])
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))  # short enough for a socket's name
    folder.chmod(0o755)
    script = Path(__file__).with_name("loopback_slurm.sh")
    with programs.started(*ISOLATED, "bash", script, folder) as daemons:
        wait_until(lambda: (folder / "started").exists() or daemons.poll() is not None)
        if daemons.poll() is not None:
            pytest.skip(f"SLURM cannot be started: {daemons.stderr.read()}")
        cluster, deadline = Cluster(daemons.pid, folder), time.monotonic() + 60
        while "idle" not in cluster("sinfo", "--noheader"):
            if time.monotonic() > deadline:
                pytest.skip(f"SLURM's node does not come up: {(folder / 'node.log').read_text()}")
            time.sleep(0.5)
        yield cluster
    shutil.rmtree(folder)


def test_one_job_is_requeued_at_its_warning(slurm, fitted):
    reference = fitted("default", 4, 26)
    command = [reference.data, *reference.options, "--checkpoint-every=0", "-o", AWKWARD]
    command.append("--strips=2")
    job = slurm("sbatch", "--parsable", "--ntasks=2", ROOT / "slurm/fit.sbatch", *command).strip()
    slurm.warn_once_sampling(job, AWKWARD)
    log = slurm.drain()
    assert log.count("stopped by SIGUSR1") == log.count("Resuming") == 1, log
    assert dpcmpi.open_run(AWKWARD).summary["ranks"] == 2
    reference.assert_matches(AWKWARD)


def test_an_array_of_chains_is_requeued_and_merged(slurm, reference):
    data = shutil.copy(reference.data, "my $HOME 'casts'.csv")
    command = ["chains", 2, AWKWARD, data, *reference.options, "--checkpoint-every=0"]
    array, _ = slurm(ROOT / "slurm/submit", "--ntasks=2", *command).split()
    slurm.warn_once_sampling(f"{array}_1", f"{AWKWARD}.tasks/chain-1")
    log = slurm.drain()
    assert log.count("stopped by SIGUSR1") == log.count("Resuming") == 1, log
    reference.assert_matches(AWKWARD)
    assert not Path("oops").exists()


def test_an_array_of_levels_names_a_failed_task_and_then_stacks(slurm, brief):
    table = pd.read_csv(brief.data)
    deep = table.assign(depth=100, temperature=table["temperature"] - 3)
    pd.concat([table.assign(depth=0), deep]).to_csv("profiles.csv", index=False)
    options = ["atlas", "profiles.csv", *brief.options, "--chains=1", "--warmup=5", "--draws=5"]
    slurm(ROOT / "slurm/submit", "--ntasks=1", "levels", "0,100,5000", *options)
    assert "atlas.tasks/level-5000: missing" in slurm.drain()
    slurm(ROOT / "slurm/submit", "--ntasks=1", "levels", "0,100", *options)
    assert slurm.drain().count("already finished") == 2
    maps = dpcmpi.open_run("atlas").atlas["climatology"]
    assert maps.dims == ("month", "depth", "lat", "lon")
    assert (maps.sel(depth=0) - maps.sel(depth=100)).mean() == pytest.approx(3, abs=0.1)


def test_plain_srun_is_refused_and_a_serial_job_in_an_allocation_is_not(slurm):
    refusal = slurm(
        "srun", "--mpi=none", "-n2", "dpcmpi", "fit", "casts.csv", "-o", "run", status=2
    )
    assert refusal.count("srun --mpi=pmi2") == 1
    assert not Path("run").exists()
    both = "dpcmpi doctor --json && dpcmpi doctor --json --ranks 3"
    slurm("sbatch", "--ntasks=2", f"--wrap={both}")
    log = slurm.drain()
    assert log.count('"ranks": 1') == log.count('"ranks": 3') == 1, log
