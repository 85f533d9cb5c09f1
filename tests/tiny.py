"""One small fit of the single lattice, for the tests of questions, comparison and reports."""

import numpy as np

import dpcmpi

OCEAN = {"region": (-74, -54, 32, 44), "period": (1981, 1985), "resolution": 1}
FIT = OCEAN | {"preset": "lattice", "spacing": 4, "chains": 2, "warmup": 40, "draws": 24}
MARKUP = "</script><img src=x onerror=alert(1)>$\\frac{$"
PLATFORMS = [MARKUP, "=1+1", "NA", "007", "Discovery"]
BLUNDERS = [10, 500, 1500]


def observations(n=2000, truth=None):
    """Five ships with awkward names, of which the first reads a degree warm; three blunders."""
    table = dpcmpi.simulate(n=n, truth=truth, **OCEAN)
    ship = np.arange(n) % len(PLATFORMS)
    table["platform"] = np.array(PLATFORMS)[ship]
    table["temperature"] += ship == 0
    table.loc[table.index.intersection(BLUNDERS), "temperature"] -= 11
    return table


def fit(folder):
    """The run, with its input as casts.csv and the true maps as truth.nc beside it."""
    observations(truth=folder / "truth.nc").to_csv(folder / "casts.csv", index=False)
    every_term = {"kernel": "flexible", "seasonal_drift": True}
    return dpcmpi.fit(folder / "casts.csv", folder / "run", **FIT, **every_term)
