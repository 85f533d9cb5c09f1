import tempfile
from pathlib import Path

import pytest

from dpcmpi.parallel.world import world


@pytest.fixture
def folder():
    """One for all the ranks."""
    with tempfile.TemporaryDirectory() as mine:
        yield Path(world().broadcast(mine))
        world().any(False)
