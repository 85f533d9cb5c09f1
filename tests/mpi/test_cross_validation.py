import pytest

from dpcmpi.parallel.communicator import Communicator
from dpcmpi.workflow import comparison
from tests.tiny import OCEAN, observations

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("blocks", ["legs", "years"])
@pytest.mark.parametrize("preset", ["lattice", "layered"])
def test_many_ranks_give_the_scores_of_one(preset, blocks, monkeypatch):
    """With whole years held out, some ranks have no row of some folds."""
    options = OCEAN | {"spacing": 4, "folds": 3, "blocks": blocks, "warmup": 4, "draws": 4}
    options["preset"] = preset
    shared = comparison.cross_validate(observations(600), **options)
    monkeypatch.setattr(comparison, "world", Communicator)
    assert shared == comparison.cross_validate(observations(600), **options)
