from pathlib import Path
from typing import NamedTuple

import pytest
import xarray as xr

from tests.cluster.programs import DPCMPI, run
from tests.engine import toy


class Reference(NamedTuple):
    """A plain fit of the single lattice in one process."""

    data: Path
    options: list[str]
    path: Path

    def assert_matches(self, folder):
        toy.assert_same_draws(self.path, Path(folder))
        atlases = [xr.load_dataset(Path(each) / "atlas.nc") for each in (self.path, folder)]
        assert atlases[0].identical(atlases[1])


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    setting = "--n 3000 --region -75 -10 25 45 --period 1981 1984"
    run(*DPCMPI, "simulate", *setting.split(), "-o", folder / "casts.csv")
    options = ["--preset=lattice", "--spacing=4", "--resolution=4"]
    options += ["--chains=2", "--warmup=40", "--draws=60"]
    run(*DPCMPI, "fit", folder / "casts.csv", *options, "-o", folder / "run")
    return Reference(folder / "casts.csv", options, folder / "run")


@pytest.fixture(scope="session")
def brief(reference):
    """A shorter one, for launches in which a sweep is dear."""
    options, path = (
        [*reference.options, "--warmup=6", "--draws=4"],
        reference.path.with_name("brief"),
    )
    run(*DPCMPI, "fit", reference.data, *options, "-o", path)
    return Reference(reference.data, options, path)


@pytest.fixture(autouse=True)
def casts(tmp_path, monkeypatch):
    """Every test works in a folder of its own, which holds casts.csv for the toy model."""
    monkeypatch.setenv("DPCMPI_NO_REPORT", "1")
    monkeypatch.chdir(tmp_path)
    toy.table().to_csv("casts.csv", index=False)
