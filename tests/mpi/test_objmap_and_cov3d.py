"""Sharing out windows, likelihood blocks and grid points changes no result."""

import pytest
import xarray as xr

from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.world import world
from dpcmpi.workflow import fitting
from tests.models.cov3d.profiles import simulated
from tests.models.objmap.fields import scatter

pytestmark = pytest.mark.mpi

CASES = {
    "objmap": (lambda: scatter(200), "covariance", {"method": "local", "window": 100}),
    "cov3d": (lambda: simulated(12, 8), "stages", {"resolution": 0.4, "refinements": 0}),
}


@pytest.mark.parametrize("model", CASES)
def test_many_ranks_give_the_run_of_one(model, tmp_path, monkeypatch):
    generate, key, options = CASES[model]
    shared = fitting.fit_model(model, generate(), world().broadcast(tmp_path) / "shared", **options)
    assert shared.summary["ranks"] == world().size
    if world().is_root:
        monkeypatch.setattr(fitting, "world", Communicator)
        alone = fitting.fit_model(model, generate(), tmp_path / "alone", **options)
        assert alone.summary["ranks"] == 1
        xr.testing.assert_equal(shared.atlas, alone.atlas)
        assert shared.summary[key] == alone.summary[key]
