import pytest

from dpcmpi.observations import batch, rows
from dpcmpi.observations.formats import streams
from tests.observations import writers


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


@pytest.fixture
def points_file(tmp_path):
    """A netCDF file of four places along `obs`, with some more variables."""

    def write(kind="NETCDF3_CLASSIC", **variables):
        place = {
            "lon": ("obs", [-40.0, -41.0, -42.0, -43.0], {}),
            "lat": ("obs", [30.0] * 4, {}),
            "time": ("obs", [0.0] * 4, {"units": "days since 2001-02-03"}),
        }
        writers.netcdf(tmp_path / "points.nc", place | variables, kind)
        return tmp_path / "points.nc"

    return write
