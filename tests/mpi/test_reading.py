import shutil
import tempfile
from pathlib import Path

import pytest

from dpcmpi.observations.formats import streams
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.world import world
from tests.observations.sharing import SELECTIONS, check_shares, write_archive


@pytest.mark.mpi
def test_shares_make_up_the_whole(monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 300)
    ranks, folder = world(), None
    if ranks.is_root:
        write_archive(folder := Path(tempfile.mkdtemp()))
    folder = ranks.broadcast(folder)
    gathered = [ranks.gather(read_share(folder, selection, ranks)) for selection in SELECTIONS]
    if ranks.is_root:
        for shares, selection in zip(gathered, SELECTIONS, strict=True):
            check_shares(shares, folder, selection)
        shutil.rmtree(folder)
