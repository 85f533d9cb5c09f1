"""An option that lists files is held to them, as one that names a single file is."""

from pathlib import Path

import pytest

import dpcmpi
from dpcmpi import InputError, StoppedEarly
from tests.engine import toy

SHORT = {"chains": 1, "draws": 8}
LISTED = ["a.nc:sst", "wind", "b.nc"]


@pytest.fixture(autouse=True)
def _files(data):
    for name in ("a.nc", "copy.nc"):
        Path(name).write_text("warm")
    Path("b.nc").write_text("green")


def test_a_listed_file_may_move_but_not_change(data):
    with pytest.raises(StoppedEarly):
        toy.run("run", data, max_time=1e-9, covariate=LISTED, **SHORT)
    Path("a.nc").write_text("cold")
    with pytest.raises(InputError, match=r"--covariate /\S*a\.nc:sst: changed"):
        dpcmpi.resume("run")
    for other in (["copy.nc:ice", "wind", "b.nc"], ["copy.nc:sst", "rain", "b.nc"], ["b.nc"]):
        with pytest.raises(InputError, match="other options: --covariate"):
            dpcmpi.resume("run", covariate=other)
    run = dpcmpi.resume("run", covariate=["copy.nc:sst", "wind", "b.nc"])
    assert run.options.covariate == [f"{Path.cwd()}/copy.nc:sst", "wind", f"{Path.cwd()}/b.nc"]
    assert Path.cwd() / "b.nc" in run._inputs()


def test_chains_merge_only_on_the_same_listed_files(data):
    toy.run("0", data, covariate=LISTED, **SHORT)
    for first in ("b.nc:sst", "a.nc:ice"):
        toy.run("1", data, covariate=[first, *LISTED[1:]], first_chain=1, force=True, **SHORT)
        with pytest.raises(InputError, match="1: --covariate is"):
            dpcmpi.merge(["0", "1"], "all")
    toy.run("1", data, covariate=["copy.nc:sst", *LISTED[1:]], first_chain=1, force=True, **SHORT)
    assert dpcmpi.merge(["0", "1"], "all").summary["chain_numbers"] == [0, 1]
