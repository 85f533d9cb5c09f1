import re
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command

from dpcmpi.cli.main import build_app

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
        if parameter.param_type_name == "option":
            assert max(parameter.opts, key=len) in text.replace("[no-]", "")
    assert not re.search(r"<\w+>|[{}]|\]\.\.\.|VALUE\b", text)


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
