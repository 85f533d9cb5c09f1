"""Simulated profiles, and covariance matrices in full."""

import numpy as np
import pandas as pd

from dpcmpi.models.cov3d import kernel
from dpcmpi.models.cov3d.empirical import Smoother
from dpcmpi.models.cov3d.levels import Levels
from dpcmpi.models.cov3d.model import CORRELATION, SPLINE, Design, Model

PAIR = ("temperature", "salinity")
FAMILIES = ["I1", "I2", "I3", "B1", "B2", "B3", "B4"]
KNOTS = np.array([0.0, 300, 1000])


def layout(profiles, levels, seed=0):
    """Profiles at random positions and pressures, with values that mean nothing."""
    random, count = np.random.default_rng(seed), profiles * levels
    steps = np.tile(np.arange(levels), profiles) + random.uniform(0.1, 0.9, count)
    return pd.DataFrame(
        {
            "lon": np.repeat(random.uniform(-40, -35, profiles), levels),
            "lat": np.repeat(random.uniform(30, 34, profiles), levels),
            "pressure": 1000 * steps / levels,
            "profile": np.repeat(np.arange(profiles), levels),
            **{name: random.normal(size=count) for name in PAIR},
        }
    )


def perturbed(family, seed, smoothness=1.0, nugget=False, plain_term=False):
    model = Model.start(family, KNOTS, smoothness, nugget, plain_term)
    shake = np.random.default_rng(seed).normal(0, 0.5, model.free.sum())
    return model.moved(model.parameters[model.free] + shake)


def design_of(model, levels):
    return Design(model, levels, Smoother(levels, (300, 150)) if model.empirical else None)


def matrix_of(model, levels):
    design = design_of(model, levels)
    setting = design.setting(model)
    lower = kernel.within(setting.kernel, design.features(setting, np.arange(2 * levels.size)))
    return lower + np.tril(lower, -1).T


def simulated(profiles, levels, family="B4", seed=0):
    """Residuals whose fields correlate at 0.8. Under B4 their variance falls with pressure."""
    frame, model = layout(profiles, levels, seed), Model.start(family, KNOTS, 1.0, False, False)
    model.parameters[CORRELATION] = np.arctanh(0.8)
    model.rows[:, SPLINE:] *= [1.5, 2, 1, 0.3, 0.2]
    factor = np.linalg.cholesky(matrix_of(model, Levels.of(frame, PAIR)))
    values = factor @ np.random.default_rng(seed).normal(size=len(factor))
    return frame.assign(temperature=values[::2], salinity=0.1 * values[1::2])
