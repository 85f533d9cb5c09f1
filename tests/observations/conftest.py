import pytest

from dpcmpi.observations import batch, rows
from dpcmpi.observations.formats import streams


@pytest.fixture
def small_pieces(monkeypatch):
    """Cut even a tiny file into many pieces, and its rows into many buckets."""
    monkeypatch.setattr(streams, "BLOCK_BYTES", 300)
    monkeypatch.setattr(batch, "PIECE_ROWS", 7)
    monkeypatch.setattr(rows, "BUCKET_ROWS", 11)


@pytest.fixture
def text_file(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
