import numpy as np
import pandas as pd
import pytest

import dpcmpi

SMALL = {"bins": (4, 5, 6), "chains": 2, "warmup": 100}


def truth(lon, lat, year):
    """Warmer to the north and east, and half a degree warmer from 1976."""
    return 8 + 0.1 * (lat - 20) + 0.02 * lon + 0.5 * (year >= 1976)


def stations(rows, seed=0, west=-50.0):
    random = np.random.default_rng(seed)
    east, lat = random.uniform(0, 20, rows), random.uniform(20, 28, rows)
    time = pd.Timestamp("1970-01-01") + pd.to_timedelta(random.integers(0, 4383, rows), "D")
    temperature = truth(east, lat, time.year) + random.normal(0, 0.2, rows)
    return pd.DataFrame({"lon": west + east, "lat": lat, "time": time, "temperature": temperature})


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    questions = {"transect": 24.5, "box": (-50, -44, 20, 22), "contrast": (1971, 1980)}
    out = tmp_path_factory.mktemp("mrf")
    return dpcmpi.mrf(stations(900), out, draws=210, sensitivity=True, **questions, **SMALL)
