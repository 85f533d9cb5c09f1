"""The examples in the public docstrings. They share the `casts` and the `run` of that of `fit`."""

import contextlib
import doctest
import inspect
import re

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


def arguments_of(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


WITH_ARGUMENTS = [
    name for name, each in PUBLIC.items() if inspect.isfunction(each) and arguments_of(each)
]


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


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_a_docstring_has_every_parameter_and_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    entries = re.findall(r"^(\*\*\w+|[*\w, ]+(?= : ))", text, re.MULTILINE)
    assert re.findall(r"\w+", " ".join(entries)) == arguments_of(PUBLIC[name])
    assert name in WITH_EXAMPLES
