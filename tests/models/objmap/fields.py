"""Simulated observations, and a way to train on them without a run folder."""

import numpy as np
import pandas as pd

from dpcmpi.models.objmap.choices import choose
from dpcmpi.models.objmap.options import ObjmapOptions
from dpcmpi.models.objmap.points import Points
from dpcmpi.models.objmap.training import train
from dpcmpi.parallel.communicator import Communicator

GIVEN = {"signal_variance": 2.0, "noise_variance": 0.3, "length": 250.0}


def scatter(count, seed=0, days=0, box=(-45, -30, 25, 40)):
    """Random positions and times, with values that mean nothing."""
    random = np.random.default_rng(seed)
    offsets = (random.uniform(0, days, count) * 86400).astype("m8[s]")
    return pd.DataFrame(
        {
            "lon": random.uniform(*box[:2], count),
            "lat": random.uniform(*box[2:], count),
            "time": np.datetime64("2001-01-01", "s") + offsets,
            "temperature": random.normal(15, 1, count),
        }
    )


def gaussian_field(frame, seed, length=250.0, time_scale=np.inf):
    """A draw with an exponential covariance of variance 2."""
    points = Points.of(frame, static=False)
    places = np.column_stack([points.km() / length, points.days / time_scale])
    covariance = 2 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=len(frame))


def trained(frame, **values):
    options = ObjmapOptions(**{"static": frame["time"].nunique() == 1, **values})
    options = options.replace(**choose(Points.of(frame, options.static), options))
    return train(frame, options, Communicator(), [])


def estimated(analysis, frame):
    return analysis.estimate(Points.of(frame, analysis.options.static))[0]
