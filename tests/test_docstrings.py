"""The examples in the public docstrings. They share the `casts` and the `run` of that of `fit`."""

import contextlib
import doctest
import inspect

import numpy as np
import pandas as pd
import pytest

import dpcmpi

PUBLIC = {name: getattr(dpcmpi, name) for name in dpcmpi.__all__}
PUBLIC |= {
    f"Run.{name}": method
    for name, method in inspect.getmembers(dpcmpi.Run, inspect.isfunction)
    if not name.startswith("_")
}
WITH_EXAMPLES = [name for name, each in PUBLIC.items() if ">>>" in each.__doc__]
SLOW = {"demo", "seawater", "joint_ts", "cov3d", "objmap", "Run.report", "Run.save_figures"}


def run_example(name, names):
    """Check what it prints, and return the names that it leaves."""
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
    return example.globs


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        yield run_example("fit", {"dpcmpi": dpcmpi, "np": np, "pd": pd})


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * (name in SLOW))
        for name in WITH_EXAMPLES
        if name != "fit"
    ],
)
def test_the_example_runs(name, names):
    run_example(name, names)
