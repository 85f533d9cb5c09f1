import numpy as np
import pandas as pd
import pytest

import dpcmpi
from dpcmpi.geo.distance import great_circle_km

SMALL = {"knots": (3, 3, 3), "chains": 2, "resolution": 2.0, "variance_prior": (2, 0.01)}
FIXED = SMALL | {"decay": (0.002, 0.0001, 0.2, 1), "seasonal": True, "interaction": "none"}


def floats(rows, seed=0, west=-40.0, days=365):
    """A warm patch and a seasonal step, with salinity a quadratic in temperature."""
    random = np.random.default_rng(seed)
    east, lat = random.uniform(0, 10, rows), random.uniform(30, 40, rows)
    time = pd.Timestamp("2004-01-01") + pd.to_timedelta(random.integers(0, days, rows), "D")
    patch = 3 * np.exp(-0.002 * great_circle_km(east, lat, 0, 34))
    temperature = 30 - 0.4 * lat + patch + 2 * (time.month > 6) + random.normal(0, 0.5, rows)
    salinity = 35 - 0.2 * temperature + 0.01 * temperature**2 + random.normal(0, 0.1, rows)
    columns = {"temperature": temperature, "salinity": salinity}
    return pd.DataFrame({"lon": west + east, "lat": lat, "time": time, **columns})


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("joint")
    return dpcmpi.joint_ts(floats(600), out, region=(-40, -4, 28, 40), draws=250, **FIXED)
