import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.study.transform import Transform
from dpcmpi.models.dpc.validation.misfit import Tally, doubts
from dpcmpi.parallel.communicator import Communicator

POSITIVE = np.linspace(1, 2, 100)


@pytest.mark.parametrize(
    ("values", "outliers", "lower", "high", "expected"),
    [
        (POSITIVE, 5, 0.5, 3, None),
        (POSITIVE - 1.5, 0, -1, 0, None),
        (POSITIVE, 0, -1, 0, "100% of the climatology's lower bounds"),
        (POSITIVE * (POSITIVE > 1.6), 0, 0.5, 0, "60 of the 100 values are zero"),
        (POSITIVE, 12, 0.5, 0, "12 of the 100 rows were set aside"),
        (POSITIVE, 0, 0.5, 30, "30 rows lie far above the field and 0 far below"),
    ],
)
def test_each_sign_of_a_wrong_model_has_its_warning(values, outliers, lower, high, expected):
    table = pd.DataFrame({"value": values, "outlier_probability": np.arange(100) < outliers})
    table["p_value"] = np.where(np.arange(100) < high, 0.001, 0.5)
    maps = {"climatology_lower": ("lon", [lower, -9, np.nan]), "supported": ("lon", [1, 0, 1])}
    found = doubts(Tally.of(table, Communicator()), xr.Dataset(maps), Transform())
    assert [expected in each for each in found] == [True] * bool(expected)


def test_with_no_mask_the_layered_model_keeps_rows_inland_unless_told():
    assert FitOptions.parse({"mask": "none"}).max_inland == 3000
    assert FitOptions.parse({"mask": "none", "max_inland": 20}).max_inland == 20
    assert FitOptions.parse({"mask": "none", "preset": "lattice"}).max_inland == 50
