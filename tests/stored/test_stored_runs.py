"""Runs that earlier releases wrote must open whole, and those of later ones be refused."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpcmpi
from dpcmpi.results.arrays import FORMAT_VERSION
from tests.stored import interface

FORMATS = range(1, FORMAT_VERSION + 1)
EVERY_FORMAT = pytest.mark.parametrize("version", FORMATS)
MAIN, SMALL, CHAINLESS = ["dpc", "layered"], ["joint-ts", "mrf"], ["objmap", "cov3d"]


def listing(version):
    return json.loads(Path(__file__).with_name(f"format-{version}.json").read_text())


def each_stored(models, but=()):
    """A model's run in every format that has one."""
    pairs = [(version, name) for version in FORMATS for name in models if name in listing(version)]
    pairs = [pair for pair in pairs if pair not in but]
    assert {name for _, name in pairs} == set(models)
    return pytest.mark.parametrize(("version", "model"), pairs)


@pytest.fixture
def stored(version, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.zip"), tmp_path)
    return tmp_path


@pytest.fixture
def released(version):
    return listing(version)


@EVERY_FORMAT
@pytest.mark.parametrize("part", ["commands", "names"])
def test_no_released_command_flag_name_or_signature_has_gone(released, part):
    assert interface.missing(released[part], getattr(interface, part)()) == {}


@EVERY_FORMAT
def test_a_lost_keyword_is_noticed(released, monkeypatch):
    monkeypatch.setattr(dpcmpi.Run, "predict", lambda self, points, **reading: None)
    gone = interface.missing(released["names"], interface.names())
    assert gone == {"Run.predict": ["latent", "latent = False"]}


@each_stored(MAIN + SMALL + CHAINLESS)
def test_a_stored_run_predicts_what_it_did(stored, model):
    run, then = dpcmpi.open_run(stored / model), pd.read_parquet(stored / f"{model}.parquet")
    answers = ["mean", "sd", "lower", "upper"]
    now = run.predict(then.drop(columns=answers))
    assert then[answers].notna().all(axis=None)
    np.testing.assert_allclose(now[answers], then[answers], rtol=1e-4)
    assert run.atlas.data_vars
    assert run.options.variable == "temperature"


@each_stored(MAIN + SMALL, but=[(k, "layered") for k in (2, 3, 4)])  # see test_former_sampler.py
def test_a_stored_checkpoint_carries_on(stored, released, model):
    before = dpcmpi.open_run(stored / model).posterior["posterior"].to_dataset()
    after = dpcmpi.resume(stored / model, draws=8)
    assert after.summary["draws"] == 8
    xr.testing.assert_equal(after.posterior["posterior"].to_dataset().isel(draw=range(4)), before)
    assert interface.missing(released[model], interface.outputs(after)) == {}


@each_stored(CHAINLESS)
def test_a_stored_run_without_chains_makes_its_maps_again(stored, released, model):
    (stored / model / "atlas.nc").unlink()
    assert (
        interface.missing(released[model], interface.outputs(dpcmpi.resume(stored / model))) == {}
    )


@each_stored(MAIN)
def test_a_stored_run_of_the_main_model_is_reported(stored, model):
    page = dpcmpi.open_run(stored / model).report().read_text()
    assert "run.plot.area_mean(" in page
    assert 'class="failure"' not in page


@each_stored(MAIN)
def test_a_later_release_opens_these_files(stored, model, monkeypatch):
    monkeypatch.setattr("dpcmpi.results.arrays.FORMAT_VERSION", FORMAT_VERSION + 1)
    assert dpcmpi.open_run(stored / model).area_mean()["mean"].notnull().all()


@each_stored(MAIN)
def test_a_later_format_is_refused_by_number(stored, model):
    path, later = stored / model / "summary.json", FORMAT_VERSION + 1
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": later}))
    with pytest.raises(dpcmpi.InputError, match=f"format version {later}.*upgrade"):
        dpcmpi.open_run(stored / model)
