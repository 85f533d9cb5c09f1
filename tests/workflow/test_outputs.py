"""No command loses a user's file, and rows without a prediction are accounted for."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dpcmpi
from dpcmpi import InputError
from dpcmpi.workflow import fitting

CASTS = "lon,lat,time,temperature\n-60,36,1983-02-03,19\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("points.csv").write_text(CASTS)


def visible():
    return sorted(path.name for path in Path().glob("[!.]*"))


@pytest.mark.parametrize(
    ("words", "other"),
    [
        (["simulate", "--n=20", "--period", 1981, 1982], "--seed=5"),
        (["predict", "RUN", "points.csv"], "--latent"),
        (["rows", "RUN"], "--outliers"),
        (["area-mean", "RUN"], "--annual"),
    ],
)
def test_only_the_commands_own_output_is_replaced(words, other, tiny, command, caplog):
    words, out = [tiny.path if word == "RUN" else word for word in words], Path("out.csv")
    out.write_text(CASTS)
    command(*words, "-o", out)
    assert Path("out.1.csv").read_text() == CASTS
    assert "kept as out.1.csv" in caplog.text
    first = out.read_text()
    command(*words, other, "-o", out)
    assert out.read_text() != first
    assert visible() == ["out.1.csv", "out.csv", "points.csv"]
    out.write_text(edited := out.read_text() + "a note\n")
    command(*words, "-o", out)
    assert (out.read_text(), Path("out.2.csv").read_text()) == (first, edited)


def test_without_extended_attributes_and_across_commands(tiny, monkeypatch):
    monkeypatch.delattr(os, "setxattr", raising=False)
    for outliers in (False, True):
        tiny.save_rows("out.csv.gz", outliers)
    assert visible() == ["out.csv.gz", "points.csv"]
    tiny.save_predictions("points.csv", "out.csv.gz")
    assert "p_value" in pd.read_csv("out.1.csv.gz")


def test_inputs_and_a_runs_files_are_refused_under_any_name(tiny, command):
    casts = tiny.path.parent / "casts.csv"
    before = casts.read_bytes()
    Path("link.csv").symlink_to(casts)
    for words, complaint in (
        (["predict", tiny.path, "points.csv", "-o", "./points.csv"], "input of this command"),
        (["predict", tiny.path, "points.csv", "-o", casts], "input of the run"),
        (["rows", tiny.path, "-o", "link.csv"], "input of the run"),
        (["predict", tiny.path, "points.csv", "-o", tiny.path / "config.toml"], "own files"),
        (["simulate", "-o", "a.csv", "--truth", tiny.path / "atlas.nc"], "own files"),
        (["simulate", "-o", "a.nc", "--truth", "a.nc"], "different names"),
        (["area-mean", tiny.path, "--mask", "points.csv:a", "-o", "points.csv"], "input of this"),
    ):
        with pytest.raises(InputError, match=complaint):
            command(*words)
    assert (casts.read_bytes(), Path("points.csv").read_text()) == (before, CASTS)
    assert visible() == ["link.csv", "points.csv"]


def test_force_spares_the_input_of_the_new_run(tiny, command, monkeypatch):
    shutil.copytree(tiny.path, "m")
    dpcmpi.read("points.csv").save(saved := Path("m/observations.parquet"))
    with pytest.raises(InputError, match=r"observations\.parquet: is an input"):
        command("fit", saved, "-o", "m", "--force")
    assert len(dpcmpi.read(saved)) == 1
    assert dpcmpi.open_run("m").summary == tiny.summary
    started = []
    monkeypatch.setattr(fitting, "_start", lambda *arguments: started.append(arguments[1]))
    shutil.copy("points.csv", "m/mine.csv")
    command("fit", "m/mine.csv", "-o", "m", "--force")
    assert started == [[Path("m/mine.csv")]]


def test_blank_predictions_are_counted_by_reason(tiny, command, caplog):
    rows = [
        ",36,1983-02-03",
        "-60,36,",
        "-20,36,1983-02-03",
        "-60,36,1980-12-20",
        "-60,36,1988-01-01",
    ]
    Path("blank.csv").write_text("\n".join(["lon,lat,time", *rows, ""]))
    with pytest.raises(InputError, match=r"blank\.csv: 5 of 5 rows have no prediction"):
        command("predict", tiny.path, "blank.csv", "-o", "out.csv")
    assert not Path("out.csv").exists()
    Path("some.csv").write_text("\n".join(["lon,lat,time", "300,36,1983-02-03", *rows, ""]))
    command("predict", tiny.path, "some.csv", "-o", "out.csv")
    assert pd.read_csv("out.csv")["mean"].notna().tolist() == [True] + [False] * 5
    assert [line.strip() for line in caplog.messages[-1].splitlines()] == [
        "some.csv: 5 of 6 rows have no prediction:",
        "1  without a position",
        "1  without a time",
        "1  outside the region, -74 -54 32 44",
        "2  outside the period, 1981 to 1985 "
        "(a fit with --period 1980 1988 gives a forecast for them)",
    ]
