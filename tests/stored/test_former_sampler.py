"""Chains that today's samplers cannot take up start anew, and give what a new run gives.

Release 0.2.0 wrote the two runs of format-2-unfinished.zip, `layered` and `lattice`, with
`OPTIONS`, and stopped each after its first draw. It took 72 of the 180 rows of replicates.csv for
duplicates.
"""

import shutil
from pathlib import Path

import pytest

import dpcmpi
from dpcmpi.results.arrays import load_arrays, save_arrays
from tests.engine.toy import assert_same_draws, stored
from tests.stored import interface
from tests.stored.test_stored_runs import listing

OPTIONS = {"chains": 1, "warmup": 2, "draws": 4, "spacing": 4, "resolution": 4, "mask": "none"}
OPTIONS |= {"column": {"depth": ""}}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), "finished")
    shutil.unpack_archive(Path(__file__).with_name("format-2-unfinished.zip"))


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_finished_layered_run_is_left_alone_unless_it_is_extended(version, caplog):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.zip"), "old")
    before = stored(path := Path("old/layered"))
    dpcmpi.resume(path)
    assert stored(path) == before
    assert "start anew" not in caplog.text

    new = dpcmpi.fit(None, "new", config=path / "config.toml", draws=8)
    extended = dpcmpi.resume(path, draws=8)
    assert caplog.text.count("start anew") == 1
    assert_same_draws(extended.path, new.path)
    assert extended.atlas.equals(new.atlas)
    released = interface.of_the_layered_model(listing(version)["layered"])
    assert interface.missing(released, interface.outputs(extended)) == {}


def test_a_layered_run_merges_with_a_chain_of_today_and_is_not_changed(caplog):
    before = stored(old := Path("finished/layered"))
    dpcmpi.fit(None, "new", config=old / "config.toml", first_chain=1)
    merged = dpcmpi.merge([old, "new"], "merged")
    assert "start anew" in caplog.text
    assert stored(old) == before
    together = dpcmpi.fit(None, "together", config=old / "config.toml", chains=2)
    assert_same_draws(merged.path, together.path)


def test_an_unfinished_layered_run_starts_anew_on_the_rows_of_today(caplog):
    run = dpcmpi.fit("replicates.csv", "layered", resume=True, **OPTIONS)
    assert "start anew" in caplog.text
    assert run.summary["n_used"] == 180
    assert_same_draws(run.path, dpcmpi.fit(None, "new", config="layered/config.toml").path)


def test_an_unfinished_lattice_run_ends_on_the_rows_of_today():
    run = dpcmpi.fit("replicates.csv", "lattice", resume=True, preset="lattice", **OPTIONS)
    assert (run.summary["n_used"], run.summary["draws"]) == (180, 4)
    assert run.atlas["climatology_sd"].min() > 0


@pytest.mark.parametrize("names", [["nodes"], ["platform"], ["voyages", "daily"]])
def test_a_lattice_chain_of_fewer_knots_platforms_or_days_starts_anew(names, caplog):
    for path in Path("lattice").glob("chains/*/checkpoint-*"):
        state = load_arrays(path)
        save_arrays(path, state | {name: state[name][:-1] for name in names})
    run = dpcmpi.fit("replicates.csv", "lattice", resume=True, preset="lattice", **OPTIONS)
    assert "start anew" in caplog.text
    assert_same_draws(run.path, dpcmpi.fit(None, "new", config="lattice/config.toml").path)
