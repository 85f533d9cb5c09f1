"""The manual's generated reference, and the files that must agree with the code."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

import dpcmpi
from dpcmpi.cli.main import build_app
from scripts.manual import reference
from tests.test_manual import steps

ROOT = Path(__file__).parents[1]
COMMANDS = get_command(build_app()).commands


def test_the_reference_has_every_option_and_public_name(tmp_path):
    reference.write(tmp_path)
    for name, command in COMMANDS.items():
        page = (tmp_path / f"commands/{name}.md").read_text().replace("[no-]", "")
        listed = set(re.findall(r"--[\w-]+", " ".join(re.findall(r"^\| `.*?`", page, re.M))))
        flags = {flag for each in command.params if not each.hidden for flag in each.opts}
        assert listed == {flag for flag in flags if flag.startswith("--")}, name
    names = re.findall(r":: dpcmpi\.(\w+)", (tmp_path / "python.md").read_text())
    assert sorted(names) == sorted(dpcmpi.__all__)


@pytest.mark.parametrize(
    "page", ["tasks", "install", "from-divand", "from-sdmtmb", "objmap", "mrf", "joint-ts", "cov3d"]
)
def test_the_commands_in_blocks_and_tables_parse(page):
    lines = [text for _, text in steps(f"docs/{page}.md") if text.startswith("dpcmpi ")]
    if page == "tasks":
        lines += re.findall(r"`(dpcmpi .*?)`", (ROOT / "docs/tasks.md").read_text())
    assert lines
    for line in lines:
        _, name, *words = shlex.split(line, comments=True)
        assert COMMANDS[name].make_context(name, words)


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == version
