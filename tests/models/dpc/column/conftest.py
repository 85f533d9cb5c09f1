import pytest

import dpcmpi
from tests import column

FIT = {"region": column.REGION, "spacing": 3, "resolution": 1, "warmup": 2, "draws": 4, "ranks": 1}


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("column")
    column.casts().to_csv(path / "casts.csv", index=False)
    column.bathymetry().to_netcdf(path / "bed.nc")
    return path


def fitted(folder, variable):
    options = FIT | {"depths": column.DEPTHS, "bathymetry": str(folder / "bed.nc")}
    return dpcmpi.fit(folder / "casts.csv", folder / variable, variable=variable, **options)


@pytest.fixture(scope="session")
def warm(folder):
    return fitted(folder, "temperature")


@pytest.fixture(scope="session")
def salt(folder):
    return fitted(folder, "salinity")


@pytest.fixture(scope="session")
def members(warm):
    """Every draw of the temperature."""
    return warm.ensemble(members=32)
