"""What a user's editor and type checker see."""

import re
import subprocess
import sys
import typing
from collections.abc import Sequence
from pathlib import Path

import pytest

import dpcmpi
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products.options import CrossValidateOptions
from dpcmpi.workflow.keywords import CrossValidateKeywords, FitKeywords


def test_the_keywords_are_the_options():
    """After a change to an option, make the same one in dpcmpi/workflow/keywords.py."""
    options = {name: field.annotation for name, field in FitOptions.model_fields.items()}
    options["depths"] |= Sequence[float]
    assert typing.get_type_hints(FitKeywords) == options
    with_folds = {name: each.annotation for name, each in CrossValidateOptions.model_fields.items()}
    assert typing.get_type_hints(CrossValidateKeywords) == with_folds | options


def test_importing_the_package_loads_nothing_heavy():
    command = [sys.executable, "-c", "import sys, dpcmpi; print(*sys.modules)"]
    loaded = set(subprocess.check_output(command, text=True).split())
    assert "dpcmpi" in loaded
    assert not loaded & {"numpy", "pandas", "numba", "pydantic", "mpi4py"}


@pytest.mark.long
def test_a_type_checker_knows_every_public_name(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import dpcmpi",
        "reveal_type(dpcmpi.fit('casts.csv', 'run', spacing=2, force=True, period=(1981, 1990)))",
        "reveal_type(dpcmpi.open_run('run'))",
        "dpcmpi.fit('casts.csv', 'run', spaceing=2)",
        "dpcmpi.fit('casts.csv', 'run', kernel='square')",
        "dpcmpi.fitt",
        *(f"reveal_type(dpcmpi.{name})" for name in dpcmpi.__all__),
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    said = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    revealed = re.findall(r'Revealed type is "(.*)"', said.stdout)
    assert revealed[:2] == ["dpcmpi.workflow.run.Run"] * 2, said.stdout + said.stderr
    assert [kind[:4] for kind in revealed[2:]] == ["def "] * len(dpcmpi.__all__)
    assert re.findall(r"user\.py:(\d+): error", said.stdout) == ["4", "5", "6"]
