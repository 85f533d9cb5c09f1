"""Damaged, oversized and foreign files give one clear error."""

import gzip
import zipfile

import netCDF4
import numpy as np
import pytest

from dpcmpi import InputError, read
from dpcmpi.observations.formats import streams
from tests.observations import writers
from tests.observations.writers import mutations, random_casts

ROW = "-40,30,2001-02-03,9\n"
TOP = "lon,lat,time,sst\n"


@pytest.mark.parametrize("count", [20, pytest.param(250, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "write",
    [
        *(writers.wod_ascii, writers.iquod_ascii, writers.wod_csv, writers.odv, writers.whp_bottle),
        *(writers.whp_ctd, writers.nccsv, writers.cnv, writers.btl),
        *(
            writers.imma,
            writers.csv,
            writers.xlsx,
            writers.parquet,
            writers.en4,
            writers.cf_contiguous,
        ),
    ],
)
def test_a_mutated_file_is_read_or_refused_by_name(write, count, tmp_path):
    path = tmp_path / "mutant"
    write(path, random_casts(0, 3))
    for content in mutations(path.read_bytes(), np.random.default_rng(count), count):
        path.write_bytes(content)
        try:
            frame = read(path).frame
        except InputError as error:
            assert "mutant" in str(error)  # noqa: PT017
        else:
            assert frame.temperature.between(-3, 45).all()
            assert frame.lat.between(-90, 90).all()


@pytest.mark.parametrize("write", [writers.wod_ascii, writers.wod_csv])
def test_a_truncated_wod_file_names_the_file_and_the_cast(write, tmp_path):
    path = tmp_path / "OSDO1990"
    write(path, random_casts(0, 3))
    path.write_bytes(path.read_bytes().rstrip()[:-75])
    with pytest.raises(
        InputError, match=r"OSDO1990.*(cut short in cast 103|cast 103 is cut short)"
    ):
        read(path)


def test_a_cast_cut_at_any_place_is_noticed(text_file):
    first, second = map(writers.wod_cast, random_casts(0, 2))
    for length in range(len(second.rstrip()) - 1, 0, -3):
        with pytest.raises(InputError, match=r"cast 10[12]"):
            read(text_file(first + second[:length]))


def test_a_truncated_gzip_names_the_cast_that_it_reached(tmp_path):
    path = tmp_path / "XBTO1990.gz"
    writers.wod_ascii(path, random_casts(0, 200))
    path.write_bytes(gzip.compress(path.read_bytes())[:-3000])
    with pytest.raises(InputError, match=r"XBTO1990.gz.*cut short.*cast 2\d\d"):
        read(path)


@pytest.mark.parametrize("write", [writers.en4, writers.cf_indexed, writers.xlsx, writers.parquet])
def test_a_truncated_binary_file_is_refused(write, tmp_path):
    write(path := tmp_path / "short", random_casts(0))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"short: .*(cut short|cannot be read)"):
        read(path)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('Error {\n code=404;\n message="no matching results";\n}', "server's error.*no matching"),
        ("<!DOCTYPE html><title>503 Unavailable</title>", "server's error.*503 Unavailable"),
        ("", "empty"),
        (TOP, "no data rows"),
        (ROW * 3, "no header"),
        (bytes(range(32)) * 9, "binary"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"save it as \.xlsx"),
        (TOP + ROW + "-40,30,2001-02-03,9,5\n", "line 3 has 5 cells but the header has 4"),
        (TOP + ROW + '-40,30,2001-02-03,"9\n' + ROW * 2, "line 3: a quote is never closed"),
        (TOP + ROW + "-40,30,2001-0", "line 3 is incomplete"),
        ("QV:WOD\tTemperature [C]\tlat\tlon\n0\t9\t30\t-40\n", "each flag must follow its value"),
        ("a," * 20_000, "limit of 10,000 columns"),
        (TOP + ROW + "9" * (2 << 20), "line 3 is over the limit"),
        (TOP + ROW.replace(",9", ",35") + ROW.replace(",9", ",55") * 10, "Fahrenheit"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_the_cause_is_named(content, complaint, text_file):
    with pytest.raises(InputError, match=f"(?s)download.nc: .*{complaint}"):
        read(text_file(content, "download.nc"))


def test_a_file_that_expands_absurdly_is_refused(text_file, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "FREE_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * (4 << 20))
    for path in (text_file(gzip.compress((TOP + ROW * 200_000).encode())), tmp_path / "bomb.xlsx"):
        with pytest.raises(InputError, match="expands to over 200 times"):
            read(path)


def test_an_absurd_grid_is_refused_before_it_is_read(tmp_path):
    with netCDF4.Dataset(tmp_path / "grid.nc", "w") as file:
        for name in ("time", "lat", "lon"):
            file.createDimension(name, 100_000)
            file.createVariable(name, "f4", name)
        file.createVariable("sst", "f4", ("time", "lat", "lon"), chunksizes=(1, 9, 9))
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "grid.nc")


def test_names_that_lead_nowhere(tmp_path):
    for name, complaint in (("a.csv", "no such file"), ("*.nc", "matches"), ("", "no data files")):
        with pytest.raises(InputError, match=complaint):
            read(str(tmp_path / name))
