"""`inspect`, files of options, and the tables that we write."""

import csv
import json
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from dpcmpi import InputError
from dpcmpi.cli.main import build_app
from dpcmpi.results.config import read_config
from dpcmpi.results.tables import write_table
from tests.observations import writers

CONFIG = '# Données\nsurface-depth = 12.5\nsheet = "a\xa0# b"\n[column]\nlon = "x-1"\n'


@pytest.fixture
def casts(tmp_path):
    writers.wod_csv(tmp_path / "casts", writers.random_casts(3))
    return str(tmp_path / "casts")


def test_inspect_accounts_for_every_row(casts):
    result = CliRunner().invoke(build_app(), ["inspect", casts, "--json"])
    facts, levels = json.loads(result.stdout), writers.levels_of(writers.random_casts(3))
    good = levels.temperature[levels.flag == 0]
    assert (result.exit_code, facts["format"]) == (0, "WOD CSV")
    assert (facts["n_profiles"], facts["n_used"]) == (6, 6)
    assert (facts["n_read"], facts["n_good"]) == (len(levels), len(good))
    assert facts["mean_good"] == pytest.approx(good.mean())
    assert sum(facts["dropped"].values()) == len(levels) - 6


def test_an_empty_period_exits_2_with_the_counts(casts, text_file):
    config = text_file("period = [1800, 1801]\nseed = 1")
    command = [sys.executable, "-m", "dpcmpi", "inspect", casts, "--config", config]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert "outside the period" in result.stderr
    assert "quality flag" in result.stderr
    assert "Traceback" not in result.stderr


def test_inspect_refuses_a_misspelt_key(casts, text_file):
    arguments = ["inspect", casts, "--config", str(text_file("deph = 100"))]
    with pytest.raises(InputError, match="nearest is 'depth'"):
        CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        CONFIG.replace("\n", "\r"),
        CONFIG.encode().replace("é".encode(), b"\xe9"),
        CONFIG.replace(" = ", "\xa0= "),
        f"```toml\n{CONFIG}```\n",
    ],
)
def test_a_resaved_config_is_the_same(content, text_file):
    expected = {"surface_depth": 12.5, "sheet": "a\xa0# b", "column": {"lon": "x-1"}}
    assert read_config(text_file(content)) == expected


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b'\nsheet = "Donn\xe9es"', "line 2 is not UTF-8"),
        ("variable = “salinity”", "straight quotes"),
        ('mask = "C:\\Users\\mask.nc"', "single quotes"),
        ("max-gap = 1\nmax_gap = 2", "twice"),
    ],
)
def test_a_bad_config_names_the_cause(content, complaint, text_file):
    with pytest.raises(InputError, match=complaint):
        read_config(text_file(content))


def test_text_never_becomes_a_formula_and_numbers_stay(tmp_path):
    risky = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", " =A1", "\t=A1", "-E5", "\r=A1"]
    safe = ["-68.25", "-68,25", "+007.70", "-1e-3", "-", "a=b", "x\r=A1", "12"]
    table = pd.DataFrame({"=name": risky, "text": safe, "number": -1.5})
    write_table(tmp_path / "out.csv", table.astype({"=name": "category"}))
    with (tmp_path / "out.csv").open(newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'=name", "text", "number"]
    assert rows == [["'" + bad, good, "-1.5"] for bad, good in zip(risky, safe, strict=True)]
