"""How many ranks a job starts when it is not told."""

import gzip
import logging
import multiprocessing
from pathlib import Path

import pytest

import dpcmpi
from dpcmpi.parallel import capacity, environment, memory
from dpcmpi.workflow import spreading
from dpcmpi.workflow.sizing import rows_in
from tests.engine import toy


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """16 cores and 64 GB, in a control group whose files lie in the working folder."""
    for name in (capacity.MAX_RANKS, "SLURM_JOB_ID", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(environment, "cores", lambda: set(range(16)))
    monkeypatch.setattr(memory, "spare", lambda: 64e9)
    monkeypatch.setattr(memory, "control_groups", lambda _: [tmp_path])
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)


ARRAY = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2", "SLURM_CPUS_ON_NODE": "16"}
STEP = {"SLURM_STEP_NUM_TASKS": "1", "PMI_SIZE": "1"}


@pytest.mark.parametrize(
    ("rows", "variables", "ranks", "reason"),
    [
        (10**6, {}, 16, "16 cores"),
        (3000, {}, 1, "about 3,000 rows"),
        (24_321, {}, 5, "about 24,000 rows"),
        (None, {}, 4, "not known"),
        (10**6, {capacity.MAX_RANKS: "3"}, 3, "DPCMPI_MAX_RANKS is 3"),
        (10**6, {capacity.MAX_RANKS: "99"}, 16, "16 cores"),
        (10**6, ARRAY, 1, "--cpus-per-task"),
        (10**6, ARRAY | {"SLURM_CPUS_PER_TASK": "4"}, 4, "4 cores"),
        (10**6, ARRAY | STEP | {"SLURM_CPUS_PER_TASK": "4"}, 4, "4 cores"),
        (10**6, {"PMI_SIZE": "1"}, 1, "mpiexec"),
    ],
)
def test_the_tightest_limit_decides(monkeypatch, rows, variables, ranks, reason):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    chosen = capacity.choose(lambda: rows)
    assert chosen.ranks == ranks
    assert reason in chosen.reason


@pytest.mark.parametrize(
    ("files", "ranks"),
    [
        ({"cpu.max": "250000 100000"}, 2),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.cfs_quota_us": "300000", "cpu.cfs_period_us": "100000"}, 3),
        ({"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_a_control_groups_quota(files, ranks):
    for name, text in files.items():
        Path(name).write_text(f"{text}\n")
    assert capacity.choose(lambda: 10**6).ranks == ranks


def test_memory_strips_and_a_pools_worker(monkeypatch):
    assert capacity.choose(lambda: 100, strips=3).ranks == 3
    monkeypatch.setattr(memory, "spare", lambda: 4e9)
    assert [capacity.choose(lambda n=n: n).ranks for n in (10**5, 10**7)] == [5, 5]
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    assert capacity.choose(lambda: 10**5).ranks == 1


def test_bad_numbers_are_refused(monkeypatch):
    for ranks in (0, 1.5, "2", True):
        with pytest.raises(dpcmpi.InputError, match=r"--ranks .*: give a whole number"):
            dpcmpi.fit("casts.csv", "run", ranks=ranks)
    monkeypatch.setenv(capacity.MAX_RANKS, "all")
    with pytest.raises(dpcmpi.InputError, match="DPCMPI_MAX_RANKS=all: give"):
        dpcmpi.fit("casts.csv", "run")


def test_rows_are_guessed_without_reading_them(monkeypatch, tmp_path):
    table = toy.table(rows=20_000)
    table.to_csv("big.csv", index=False)
    Path("big.gz").write_bytes(gzip.compress(Path("big.csv").read_bytes()))
    Path("config.toml").write_text('[provenance.inputs]\n"big.csv" = ""\n')
    for source in ("big.csv", "big.gz", table, table.to_xarray(), ["casts.csv", table]):
        assert rows_in(source) == pytest.approx(20_000, rel=0.1)
    assert rows_in(None, "config.toml") == rows_in("big.csv")
    assert rows_in("big.*") == pytest.approx(40_000, rel=0.1)
    assert rows_in("absent.csv") == rows_in(None) == rows_in(None, "big.gz") == 0
    monkeypatch.setenv("DPCMPI_DOWNLOADS", str(tmp_path))
    assert rows_in("http://localhost/casts.csv") is None


def test_what_only_the_users_code_can_unpack_stays_in_one_process(caplog):
    def work():
        spreading.announce()
        return "done"

    with caplog.at_level(logging.INFO, "dpcmpi"):
        assert spreading.spread(work, None, lambda: 10**6) == "done"
    assert caplog.messages[0].startswith("Running on 1 rank: the arguments cannot be sent")
    with pytest.raises(dpcmpi.InputError, match=r"--ranks 2: .*defined in tests\.engine\.toy"):
        spreading.spread(toy.table, 2)
