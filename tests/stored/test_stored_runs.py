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

SAMPLED = ["dpc", "layered", "joint-ts", "mrf"]


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format-{}".format)
def archive(request):
    path = Path(__file__).with_name(f"format-{request.param}.zip")
    if request.param == FORMAT_VERSION and not path.exists():
        pytest.skip("this format is not released yet; see make_archive")
    return path


@pytest.fixture
def stored(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    return tmp_path


@pytest.fixture
def released(archive):
    return json.loads(archive.with_suffix(".json").read_text())


@pytest.mark.parametrize("part", ["commands", "names"])
def test_no_released_command_flag_name_or_signature_has_gone(released, part):
    assert interface.missing(released[part], getattr(interface, part)()) == {}


def test_a_lost_keyword_is_noticed(released, monkeypatch):
    monkeypatch.setattr(dpcmpi.Run, "predict", lambda self, points, **reading: None)
    gone = interface.missing(released["names"], interface.names())
    assert gone == {"Run.predict": ["latent", "latent = False"]}


@pytest.fixture
def model(request, archive):
    if request.param == "layered" and archive.stem == "format-1":
        pytest.skip("format 1 has no layered model")
    return request.param


@pytest.mark.parametrize("model", [*SAMPLED, "objmap", "cov3d"], indirect=True)
def test_a_stored_run_predicts_what_it_did(stored, model):
    run, then = dpcmpi.open_run(stored / model), pd.read_parquet(stored / f"{model}.parquet")
    answers = ["mean", "sd", "lower", "upper"]
    now = run.predict(then.drop(columns=answers))
    assert then[answers].notna().all(axis=None)
    np.testing.assert_allclose(now[answers], then[answers], rtol=1e-4)
    assert run.atlas.data_vars
    assert run.options.variable == "temperature"


@pytest.mark.parametrize("model", SAMPLED, indirect=True)
def test_a_stored_checkpoint_carries_on(stored, released, model):
    before = dpcmpi.open_run(stored / model).posterior["posterior"].to_dataset()
    after = dpcmpi.resume(stored / model, draws=8)
    assert after.summary["draws"] == 8
    xr.testing.assert_equal(after.posterior["posterior"].to_dataset().isel(draw=range(4)), before)
    assert interface.missing(released[model], interface.outputs(after)) == {}


@pytest.mark.parametrize("model", ["objmap", "cov3d"], indirect=True)
def test_a_stored_run_without_chains_makes_its_maps_again(stored, released, model):
    (stored / model / "atlas.nc").unlink()
    assert (
        interface.missing(released[model], interface.outputs(dpcmpi.resume(stored / model))) == {}
    )


@pytest.mark.parametrize("model", ["dpc", "layered"], indirect=True)
def test_a_stored_run_of_the_main_model_is_reported(stored, model):
    page = dpcmpi.open_run(stored / model).report().read_text()
    assert "run.plot.area_mean(" in page
    assert 'class="failure"' not in page


def test_a_later_release_opens_these_files(stored, monkeypatch):
    monkeypatch.setattr("dpcmpi.results.arrays.FORMAT_VERSION", FORMAT_VERSION + 1)
    assert dpcmpi.open_run(stored / "dpc").area_mean()["mean"].notnull().all()


def test_a_later_format_is_refused_by_number(stored):
    path, later = stored / "dpc/summary.json", FORMAT_VERSION + 1
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": later}))
    with pytest.raises(dpcmpi.InputError, match=f"format version {later}.*upgrade"):
        dpcmpi.open_run(stored / "dpc")
