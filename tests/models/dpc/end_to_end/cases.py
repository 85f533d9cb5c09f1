"""Small data sets for the default model, with a field that is known."""

import numpy as np
import pandas as pd

from dpcmpi.models.dpc.layered import checking
from dpcmpi.models.dpc.layered.algebra import schwarz
from dpcmpi.models.dpc.layered.inference import held, samples
from dpcmpi.models.dpc.study import records
from dpcmpi.results import pieces
from tests.models.dpc.test_globe import casts

BOX = (-44, -36, 30, 38)
BRIEF = {"spacing": 2, "resolution": 2, "warmup": 2, "draws": 4}
ONE = BRIEF | {"chains": 1}
NOISE = 0.2


def ocean(lon, lat, year):
    return 18 - 0.4 * (lat - 34) + 3 * np.sin(2 * np.pi * year) + 0.2 * year


def truth(table):
    years = (table["time"] - pd.Timestamp("2000-01-01")) / pd.Timedelta(days=365.25)
    return ocean(table["lon"], table["lat"], years)


def voyages(count=600, years=4, region=BOX, seed=0):
    """Three ships, of which Ada reads half a degree warm and Bea as much cold, and rows of none."""
    table = casts(ocean, region, count, NOISE, years, seed)
    table["platform"] = np.resize(["Ada", "Bea", "Cyd", None], len(table))
    table["temperature"] += np.resize([0.5, -0.5, 0, 0], len(table))
    return table


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def as_if_massive(patch, patches):
    """Give a few hundred rows what only very many would have. With 2 patches the sds move."""
    patch.setattr(schwarz, "patch_count", lambda *_: patches)
    patch.setattr(held, "MOST_ROWS", 0 if patches > 2 else held.MOST_ROWS)
    patch.setattr(checking, "CHECKED_ROWS", 250)
    patch.setattr(samples, "SAMPLE_ROWS", 100)
    patch.setattr(records, "SAMPLED_ROWS", 300)
    patch.setattr(pieces, "SHORTEST_PIECE", 170)
    patch.setattr(pieces, "MOST_PIECES", 2)
