import pytest

import dpcmpi
from tests.models.dpc.end_to_end.cases import BRIEF, voyages


@pytest.fixture(scope="session")
def ships(tmp_path_factory):
    path = tmp_path_factory.mktemp("ships") / "ships.csv"
    voyages().to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def layered(ships):
    """A finished run of the default model. Leave it as it is."""
    return dpcmpi.fit(ships, ships.with_name("run"), **BRIEF)
