"""An untested numba is used without its internals, or refused."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import pytest

from dpcmpi.errors import InputError
from dpcmpi.numerics import lanes, numba_versions

LATER = """
import sys, numba
numba.__version__ = "0.99.0"
from dpcmpi.numerics import random
assert random.branch(numba.uint64(0), 0) == 0xE220A8397B1DCDAF
from dpcmpi.numerics.jit import loop
assert loop(lambda x: 2 * x)(4) == 8
assert "dpcmpi.numerics.cache" not in sys.modules
"""


@pytest.mark.parametrize(
    ("version", "tested"),
    [("0.61.2", False), ("0.62.0", True), ("0.68.1", True), ("0.68.0rc1", False), ("1.0.0", False)],
)
def test_only_releases_in_the_range_are_trusted(version, tested, monkeypatch):
    monkeypatch.setattr(numba, "__version__", version)
    assert numba_versions.is_tested() == tested


def test_the_range_is_that_which_pip_installs():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert numba_versions.REMEDY.split("'")[1] in project["dependencies"]


def test_a_later_numba_compiles_without_the_cache_and_says_so():
    done = subprocess.run([sys.executable, "-c", LATER], capture_output=True, text=True, check=True)
    assert done.stderr.count("has not been tested with numba 0.99.0") == 1


def test_a_numba_that_gives_wrong_numbers_is_refused(monkeypatch):
    monkeypatch.setattr(lanes, "larger", lanes.smaller)
    with pytest.raises(InputError, match=r"not compile.*\(AssertionError\).*pip install"):
        numba_versions.admit_untested()
