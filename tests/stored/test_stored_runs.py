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

SAMPLED = ["dpc", "joint-ts", "mrf"]


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format-{}".format)
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{request.param}.zip"), tmp_path)
    return tmp_path


@pytest.mark.parametrize("model", [*SAMPLED, "objmap", "cov3d"])
def test_a_stored_run_predicts_what_it_did(stored, model):
    run, then = dpcmpi.open_run(stored / model), pd.read_parquet(stored / f"{model}.parquet")
    answers = ["mean", "sd", "lower", "upper"]
    now = run.predict(then.drop(columns=answers))
    assert then[answers].notna().all(axis=None)
    np.testing.assert_allclose(now[answers], then[answers], rtol=1e-4)
    assert run.atlas.data_vars
    assert run.options.variable == "temperature"


@pytest.mark.parametrize("model", SAMPLED)
def test_a_stored_checkpoint_carries_on(stored, model):
    before = dpcmpi.open_run(stored / model).posterior["posterior"].to_dataset()
    after = dpcmpi.resume(stored / model, draws=8)
    assert after.summary["draws"] == 8
    xr.testing.assert_equal(after.posterior["posterior"].to_dataset().isel(draw=range(4)), before)


def test_a_later_format_is_refused_by_number(stored):
    path, later = stored / "dpc/summary.json", FORMAT_VERSION + 1
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": later}))
    with pytest.raises(dpcmpi.InputError, match=f"format version {later}.*upgrade"):
        dpcmpi.open_run(stored / "dpc")
