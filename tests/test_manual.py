"""The commands and code of the README and the manual's walk-throughs, run as a reader would.

Each page runs from top to bottom in an empty folder: its `sh` blocks a line at a time, and its
`python` blocks in one namespace. Lines that install the project or need a cluster are left out,
as is any block of another language, such as `text`. In Python an address stands for that folder.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib as mpl
import pandas as pd
import pytest
from typer.main import get_command

import dpcmpi
from dpcmpi.cli.main import build_app
from dpcmpi.parallel import capacity
from dpcmpi.workflow.reporting import SKIP

ROOT = Path(__file__).parents[1]
RUN = ["README.md", "docs/tutorial.md", "docs/python.md"]
RUN += ["docs/water-column.md", "docs/bottom-map.md", "docs/plankton-index.md"]
RUN += ["docs/survey-index.md"]
PARSED = [*RUN, "docs/outputs.md", "docs/diagnostics.md", "docs/choosing-a-model.md"]
PARSED += ["docs/seawater.md", "docs/totals.md", "docs/from-sdmtmb.md"]
ELSEWHERE = re.compile(
    r"(git|cd|source|\.|pip|uv|sbatch|srun|open|xdg-open|python3? -m (pip|venv))\s|scripts/|\.ci/"
    r"|dpcmpi demo"  # which has a test of its own
)


def steps(page):
    """(language, text) for each command and each block of Python."""
    text = (ROOT / page).read_text()
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            yield language, block
        elif language in ("sh", "bash", "shell"):
            lines = (line.strip() for line in block.replace("\\\n", " ").splitlines())
            yield from (("sh", line) for line in lines if line and not line.startswith("#"))


@pytest.mark.parametrize("page", PARSED)
def test_every_command_parses_and_every_link_leads_somewhere(page):
    commands = get_command(build_app()).commands
    for language, text in steps(page):
        if language == "sh" and (found := re.search(r"(?:^|\s)dpcmpi ([a-z][^|>;&]*)", text)):
            name, *words = shlex.split(found[1], comments=True)
            assert commands[name].make_context(name, words, resilient_parsing="--help" in words)
    links = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", (ROOT / page).read_text())
    assert [link for link in links if not (ROOT / page).parent.joinpath(link).exists()] == []


def lay_out_survey(shared, folder):
    """The tutorial's download, in the layout in which it is published."""
    names = {"temperature": "sfc_temp", "salinity": "sfc_salt", "platform": "cruise_name"}
    table = pd.read_csv(shared / "data/ecomon_train.csv.gz", parse_dates=["time"])
    when = table["time"].dt
    table = table.assign(date=when.strftime("%d-%b-%y"), time=when.strftime("%H:%M"), depth=80)
    table.rename(columns=names).to_csv(folder / "EcoMon_Plankton_Data_v3_8.csv", index=False)


def run_line(line, command):
    """A plain command runs in this process, which saves seconds of start-up."""
    words = shlex.split(line, comments=True)
    if words[0] == "dpcmpi" and not re.search(r"--ranks|[|<>;&*$]", line):
        command(*words[1:])
    else:
        subprocess.run(["bash", "-eo", "pipefail", "-c", line], check=True)


@pytest.mark.long
@pytest.mark.parametrize("page", RUN)
def test_the_page_runs(page, request, command, tmp_path, monkeypatch):
    todo = [(kind, text) for kind, text in steps(page) if kind != "sh" or not ELSEWHERE.match(text)]
    assert todo
    if any("ecomon.csv.gz" in text for _, text in todo):
        lay_out_survey(request.getfixturevalue("shared"), tmp_path)
    if any("pcod.csv" in text for _, text in todo):
        for name in ("pcod.csv", "pcod_grid.csv"):
            shutil.copy(request.getfixturevalue("shared") / "data" / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    mpl.use("agg")
    namespace = {"__name__": "__main__"}
    for language, text in todo:
        if language == "python":
            exec(compile(re.sub(r"https?://[^\s\"']+", ".", text), page, "exec"), namespace)
        else:
            run_line(text, command)
    assert list(tmp_path.glob("*/atlas.nc"))


@pytest.mark.long
def test_the_demo_recovers_its_truth_on_two_ranks(tmp_path, monkeypatch):
    monkeypatch.delenv(capacity.MAX_RANKS)
    monkeypatch.delenv(SKIP)
    subprocess.run(
        [sys.executable, "-m", "dpcmpi", "demo", "-o", tmp_path / "demo", "--draws", "12"],
        check=True,
    )
    run, text = dpcmpi.open_run(tmp_path / "demo"), (tmp_path / "demo/report.html").read_text()
    assert run.summary["ranks"] == min(2, capacity.machine_limit().ranks)
    assert text.count("run.plot.truth(") == text.count("run.plot.recovered(") == 4
    assert 'class="failure"' not in text
    for name, share in ("climatology", 0.1), ("anomaly", 0.7), ("unresolved_sd", 0.5):
        error = run.atlas[name] - run.truth[name]
        assert (error**2).mean() ** 0.5 < share * run.truth[name].std()
    for name in ("climatology", "anomaly"):
        error = abs(run.atlas[name] - run.truth[name])
        assert (error < 1.96 * run.atlas[f"{name}_sd"]).sum() >= 0.9 * error.count()
