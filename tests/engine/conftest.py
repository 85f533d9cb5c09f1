import pytest

from dpcmpi.models.registry import MODELS
from tests.engine import toy
from tests.engine.toy_options import TOY


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A file for the toy model, which is registered, in the working folder."""
    monkeypatch.setitem(MODELS, "toy", TOY)
    monkeypatch.setenv("DPCMPI_NO_REPORT", "1")
    monkeypatch.chdir(tmp_path)
    toy.table(depths=(0, 100, 200)).to_csv(tmp_path / "casts.csv", index=False)
    return tmp_path / "casts.csv"
