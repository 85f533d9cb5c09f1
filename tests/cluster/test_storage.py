"""Disks that are full, read-only or without locks, and a compile cache under strain."""

import contextlib
import itertools
import os
import subprocess
import sys
from pathlib import Path

import netCDF4
import pytest

import dpcmpi
from dpcmpi.models.registry import MODELS
from tests.cluster.programs import DPCMPI, WITH_TOY, finish, require, run, started
from tests.engine import toy
from tests.engine.toy_options import TOY

SHORT = {"chains": 1, "draws": 20}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(MODELS, "toy", TOY)


@pytest.fixture
def disk(tmp_path):
    """A small file system at ./disk, and a function that changes its options."""
    (path := tmp_path / "disk").mkdir()
    require("mount", trial=["mount", "-t", "tmpfs", "-o", "size=60k", "tmpfs", str(path)])
    yield lambda options: run("mount", "-o", f"remount,{options}", path)
    run("umount", "--lazy", path)


def test_a_full_disk_is_named_and_loses_no_checkpoint(disk):
    with pytest.raises(dpcmpi.InputError, match=r"No space left.*dpcmpi resume disk/run"):
        toy.run("disk/run", "casts.csv", checkpoint_every=0, **SHORT)
    assert len(list(Path("disk/run").rglob("checkpoint-*"))) == 2
    assert not list(Path("disk/run").rglob(".*.part.*"))
    failures = set()
    for kilobytes in itertools.count(60, 16):  # so that it fills up at every later stage too
        assert kilobytes < 400
        disk(f"size={kilobytes}k")
        try:
            resumed = dpcmpi.resume("disk/run")
            break
        except dpcmpi.InputError as error:
            failures.add(Path(str(error).partition(":")[0]).suffix)
    assert {".h5", ".nc"} <= failures
    toy.assert_same_run(resumed, toy.run("plain", "casts.csv", **SHORT))


def test_an_unwritable_folder_is_found_before_reading(disk):
    disk("ro")
    with pytest.raises(dpcmpi.InputError, match="disk/run: cannot be written: Read-only"):
        toy.run("disk/run", "absent.csv")


def test_an_atlas_that_is_open_elsewhere_is_replaced():
    toy.run("run", "casts.csv", **SHORT)
    with netCDF4.Dataset("run/atlas.nc") as old:
        before = old["mean"][:]
        assert (dpcmpi.resume("run", draws=40).atlas["mean"] != before).all()
        assert (old["mean"][:] == before).all()


@pytest.mark.long
def test_a_file_system_without_locks_works_or_is_found_before_sampling(monkeypatch):
    require("cc")
    refusal = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
    build = ["cc", "-shared", "-fPIC", "-o", "nolock.so", "-x", "c", "-"]
    subprocess.run(build, input=refusal, text=True, check=True)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    env = WITH_TOY | {"LD_PRELOAD": str(Path("nolock.so").resolve())}
    command = [*DPCMPI, "toy", "casts.csv", "--draws=5", "-o", "run"]
    insisting = run(*command, status=2, env=env | {"HDF5_USE_FILE_LOCKING": "TRUE"})
    assert "HDF5_USE_FILE_LOCKING=FALSE" in insisting.stderr
    assert not Path("run").exists()
    assert "no file locks here" in run(*command, env=env).stderr
    assert dpcmpi.open_run("run").summary["draws"] == 5


COMPILED = """
import sys
import numpy as np
from dpcmpi.numerics.jit import jit

@jit
def double(x):
    return x + x

for kind in sys.argv[1:]:
    assert double(np.dtype(kind).type(3)) == 6
print(sum(double.stats.cache_hits.values()))
"""
KINDS = ["f8", "i4", "f4", "i8"]


def loaded(script, kinds, env=None):
    """How many signatures came from the cache."""
    return int(run(sys.executable, script, *kinds, env=env).stdout)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    Path("compiled.py").write_text(COMPILED)
    return "compiled.py"


@pytest.mark.long
def test_the_cache_survives_a_race_and_damage(script):
    with contextlib.ExitStack() as stack:
        racers = [stack.enter_context(started(sys.executable, script, kind)) for kind in KINDS]
        for racer in racers:
            finish(racer)
    assert loaded(script, KINDS) == 4
    cut, altered, *_ = Path("__pycache__").glob("*.nbc")
    os.truncate(cut, 100)
    altered.write_bytes(altered.read_bytes().replace(b"ELF", b"FLE"))
    assert loaded(script, KINDS) == 2
    assert loaded(script, KINDS) == 4


@pytest.mark.long
def test_a_read_only_install_and_home_still_cache(script, disk, tmp_path):
    Path("disk", script).write_text(COMPILED)
    disk("ro")
    home = str(tmp_path / "disk")
    env = {"HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": str(tmp_path)}
    assert [loaded(f"disk/{script}", ["f8"], env) for _ in range(2)] == [0, 1]
