import re
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command

from dpcmpi.cli.main import build_app
from dpcmpi.errors import InputError
from dpcmpi.models.registry import MODELS

PROGRAM = get_command(build_app())


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_help_has_a_usable_example_and_every_option(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    PROGRAM([name, "--help"], prog_name="dpcmpi", standalone_mode=False)
    text, command = capsys.readouterr().out, PROGRAM.commands[name]
    examples = re.findall(rf"^  .*\bdpcmpi {name}\b(.*)", text, re.MULTILINE)
    assert examples
    for example in examples:
        command.make_context(name, shlex.split(example))
    for parameter in command.params:
        assert parameter.help
        if parameter.param_type_name == "option" and not parameter.hidden:
            assert max(parameter.opts, key=len) in text.replace("[no-]", "")
    assert not re.search(r"<\w+>|[{}]|\]\.\.\.|VALUE\b", text)


@pytest.mark.parametrize("model", MODELS.values(), ids=lambda model: model.command)
def test_help_leaves_out_only_what_the_model_refuses(model):
    values = {"bottom": True, "depths": "0,100"}
    hidden = [each.name for each in PROGRAM.commands[model.command].params if each.hidden]
    assert ("depths" in hidden) == (model.command != "fit")
    for name in hidden:
        with pytest.raises(InputError, match=r"needs `dpcmpi fit`|uses whole profiles"):
            model.options.parse({name: values.get(name, 27.0)})


def test_an_option_takes_the_same_values_in_every_command():
    shapes = {}
    for command in PROGRAM.commands.values():
        for each in command.params:
            if each.param_type_name == "option" and each.name != "out":
                shapes.setdefault(each.opts[0], set()).add((each.nargs, each.metavar))
    assert {name: found for name, found in shapes.items() if len(found) > 1} == {}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dpcmpi", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "numba", "matplotlib", "mpi4py", "rich.console"}
