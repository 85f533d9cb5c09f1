"""Sharing out chains, search candidates and sensitivity fits changes no result."""

import pytest
import xarray as xr

from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.world import world
from dpcmpi.workflow import fitting
from tests.models.joint_ts.conftest import floats
from tests.models.mrf.conftest import stations

pytestmark = pytest.mark.mpi

CASES = {
    "joint-ts": (floats, "search", {"knots": (3, 3, 3), "resolution": 2, "map_every": 100}),
    "mrf": (stations, "sensitivity", {"sensitivity": True, "contrast": (1970, 1980)}),
}


@pytest.mark.parametrize("model", CASES)
def test_many_ranks_give_the_run_of_one(model, tmp_path, monkeypatch):
    generate, table, options = CASES[model]
    data, options = generate(200), options | {"chains": 3, "warmup": 5, "draws": 12}
    shared = fitting.fit_model(model, data, world().broadcast(tmp_path) / "shared", **options)
    assert shared.summary["ranks"] == world().size
    if world().is_root:
        monkeypatch.setattr(fitting, "world", Communicator)
        alone = fitting.fit_model(model, data, tmp_path / "alone", **options)
        assert shared.posterior.equals(alone.posterior)
        xr.testing.assert_equal(shared.atlas, alone.atlas)
        assert shared.summary[table] == alone.summary[table] != []
