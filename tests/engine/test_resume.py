import logging
import shutil
from pathlib import Path

import pytest

import dpcmpi
from dpcmpi import InputError, StoppedEarly
from dpcmpi.results.folder import RunFolder
from tests.engine import toy

SHORT = {"chains": 2, "draws": 8}


def interrupt(out, source, **options):
    with pytest.raises(StoppedEarly):
        toy.run(out, source, max_time=1e-9, **SHORT | options)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_resume_gives_the_unbroken_run_with_its_choices_and_counts(data, monkeypatch):
    with data.open("a") as file:  # dropped as missing, though also outside the chosen region
        file.write("-60,20,2001-01-01,0,99\n")
    interrupt("run", [data.name, data.name])
    with pytest.raises(InputError, match="unfinished"):
        dpcmpi.open_run("run")
    monkeypatch.chdir("run")
    resumed = dpcmpi.resume(".")
    assert resumed.summary["choices"]
    toy.assert_same_run(resumed, toy.run("../unbroken", [data, data], **SHORT))


def test_an_extension_never_shows_the_old_results(data):
    toy.run("run", data, **SHORT)
    with pytest.raises(StoppedEarly):
        dpcmpi.resume("run", draws=12, max_time=1e-9)
    assert {path.name for path in Path("run").iterdir()} == {".lock", "chains", "config.toml"}
    toy.assert_same_run(dpcmpi.resume("run"), toy.run("long", data, chains=2, draws=12))


def test_one_command_starts_carries_on_and_then_does_nothing(data):
    interrupt("run", data, resume=True)
    moved = data.rename("moved.csv")
    finished = toy.run("run", moved, resume=True, **SHORT)
    toy.assert_same_run(finished, toy.run("unbroken", moved, **SHORT))
    before = contents("run")
    toy.run("run", moved, resume=True, **SHORT)
    dpcmpi.resume("run")
    assert contents("run") == before


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda data: dpcmpi.resume("run", seed=3), "--seed is 3, not 0"),
        (lambda data: dpcmpi.resume("run", drafts=3), "nearest is 'draws'"),
        (lambda data: dpcmpi.resume("run", draws=5), "already has 8 draws"),
        (lambda data: dpcmpi.resume("run", max_draws=50), "fixed length"),
        (lambda data: dpcmpi.resume("run", draws=20, strips=2), "--strips"),
        (lambda data: dpcmpi.resume("nowhere"), "nowhere: not a run"),
        (lambda data: toy.run("run", data), "already holds a run"),
        (lambda data: toy.run("run", data, resume=True, thin=2), "--thin is 2, not 1"),
        (lambda data: toy.run("run", [data, data], resume=True), "order or number"),
        (lambda data: toy.run("run", data, resume=True, force=True), "not both"),
        (lambda data: toy.run("run", data, force=True, strips=2), "--strips"),
        (lambda data: toy.run("run", "absent.csv", force=True), "no such file"),
        (lambda data: toy.run("new", data, strips=2), "--strips"),
        (lambda data: toy.run(".", data, force=True), "not a run"),
        (lambda data: toy.run(data, data), "it is a file"),
        (lambda data: dpcmpi.mrf(None, "new", config="run/config.toml"), "dpcmpi toy"),
    ],
)
def test_a_refusal_loses_and_leaves_nothing(data, action, message):
    toy.run("run", data, **SHORT)
    before = contents(".")
    with pytest.raises(InputError, match=message):
        action(data)
    assert contents(".") == before
    assert sorted(path.name for path in Path().iterdir()) == ["casts.csv", "run"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("casts.csv", "2001-01-02", "2001-01-03", "casts.csv: changed"),
        ("mask.nc", "sea", "land", "--mask /.*mask.nc:wet: changed"),
        ("run/config.toml", "seed = 0", "seed = 1", "edited.*--seed is 1, not 0"),
        ("run/config.toml", "record =", "recorded =", "provenance.*damaged"),
    ],
)
def test_an_edit_is_refused_by_name(data, name, old, new, message):
    Path("mask.nc").write_text("sea")
    interrupt("run", data, mask="mask.nc:wet")
    text = Path(name).read_text()
    Path(name).write_text(text.replace(old, new))
    with pytest.raises(InputError, match=message):
        dpcmpi.resume("run")
    Path(name).write_text(text)
    assert dpcmpi.resume("run").summary["draws"] == 8


def test_a_lost_input_is_named(data):
    interrupt("run", data)
    data.unlink()
    with pytest.raises(InputError, match=r"casts\.csv: read by run, but no longer there"):
        dpcmpi.resume("run")


@pytest.mark.parametrize("name", ["atlas.nc", "summary.json", "chains/001/fields-00000003.h5"])
def test_resume_mends_a_finished_run(data, name):
    toy.run("run", data, **SHORT)
    shutil.copytree("run", "copy")
    Path("run", name).write_bytes(b"[]")
    toy.assert_same_run(dpcmpi.resume("run"), dpcmpi.open_run("copy"))


@pytest.mark.parametrize("form", [lambda table: table, dpcmpi.read])
def test_data_in_memory_are_kept_with_the_run(data, form):
    source = form(toy.table())
    interrupt("run", source)
    with pytest.raises(InputError, match="other observations"):
        toy.run("run", form(toy.table(rows=41)), resume=True)
    with pytest.raises(StoppedEarly):
        toy.run("run", source, resume=True, max_time=1e-9)
    shutil.move("run", "moved")
    unbroken = toy.run("unbroken", source, **SHORT)
    toy.assert_same_run(dpcmpi.resume("moved"), unbroken)
    toy.assert_same_draws(toy.run("again", None, config="moved/config.toml").path, unbroken.path)


def test_observations_of_another_variable_need_not_name_it_again(data):
    table = toy.table().rename(columns={"temperature": "salinity"})
    run = toy.run("run", dpcmpi.read(table, variable="salinity"), **SHORT)
    assert run.options.variable == "salinity"


def test_the_config_of_a_run_repeats_it(data, caplog):
    first = toy.run("run", data, seed=5, depth=100, **SHORT)
    again = toy.run("again", None, config="run/config.toml")
    toy.assert_same_draws(first.path, again.path)
    assert "changed since" not in caplog.text
    toy.table(depths=(100,)).to_csv(data, index=False)
    toy.run("other", None, config="run/config.toml")
    assert "casts.csv: changed since" in caplog.text


def test_two_jobs_cannot_write_one_run(data):
    interrupt("run", data)
    with RunFolder(Path("run")).locked():
        for second in (lambda: dpcmpi.resume("run"), lambda: toy.run("run", data, force=True)):
            with pytest.raises(InputError, match="another job"):
                second()
    dpcmpi.resume("run")


def test_what_a_kill_leaves_is_cleared_and_what_a_user_adds_is_kept(data):
    Path("run/.replaced").mkdir(parents=True)
    Path("run/.7.part.config.toml").touch()
    toy.run("run", data, **SHORT)
    Path("run/notes.txt").touch()
    Path("run/chains/000/.7.part.trace-00000000.h5").touch()
    dpcmpi.resume("run")
    assert [path.name for path in Path("run").rglob(".*")] == [".lock"]
    toy.run("run", data, force=True, chains=1, draws=2)
    assert Path("run/notes.txt").exists()
    assert not Path("run/chains/001").exists()


def test_progress_goes_to_stderr_unless_logging_is_set_up(data, capsys, monkeypatch):
    toy.run("configured", data, **SHORT)
    assert "Wrote" not in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr(logging.getLogger(), "handlers", [])
        toy.run("plain", data, **SHORT)
    assert "Wrote plain" in capsys.readouterr().err
    assert not logging.getLogger("dpcmpi").handlers
