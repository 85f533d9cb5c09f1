"""Dispersed starting states."""

import math

import numpy as np

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.definition import MEAN, Scalars
from dpcmpi.models.dpc.lattice.mcmc.state import State
from dpcmpi.models.dpc.lattice.setup.pilot import Pilot
from dpcmpi.numerics.kalman import COEFFICIENTS


def start_chain(state: State, pilot: Pilot, step: Step) -> None:
    """Even chains start warm, rough and changeable; odd ones cold, smooth and steady.

    Each is the pilot fit moved by the whole spread of the data, with kernels from the prior.
    """
    rng, terms, held = step.generator(), state.terms, state.held
    warm = step.chain % 2 == 0

    def scattered(typical: float) -> float:
        return typical * math.exp(rng.uniform(0, 1) * (1 if warm else -1))

    coefficients = pilot.coefficients.copy()
    roughness = np.mean(coefficients * (state.laplacian @ coefficients), axis=0)
    state.edge_variance[:] = terms.coefficients * [scattered(2 * each + 0.01) for each in roughness]
    coefficients[:, MEAN] += (1 if warm else -1) / pilot.unit
    state.nodes[held] = 0
    state.nodes[held, :COEFFICIENTS] = coefficients[held]
    state.set_field(coefficients)
    state.discount[:] = (0.91 if warm else 0.95) if terms.seasonal_drift else 1.0, 0.03

    state.log_variance.value[:], state.log_variance.size[:] = math.log(scattered(0.5)), 0.5
    reach = state.strip.lattice.reach
    for walk in (state.mean_kernel, state.noise_kernel):
        low, high = walk.bounds.T
        drawn = rng.uniform(low, high, walk.value.shape)
        walk.value[:] = drawn if terms.flexible else (terms.fixed_power, reach, reach, 0)
        walk.size[:] = (high - low) / 4

    state.scalars = Scalars(
        innovation_variance=scattered(0.1) * terms.anomalies,
        persistence=rng.uniform(0.2, 0.7),
        decay=scattered(0.05),
        platform_variance=scattered(0.1) * terms.platform_offsets,
        daily_variance=scattered(0.1) * terms.daily_offsets,
        outlier_log_odds=math.log(scattered(0.02)) if terms.outliers else -math.inf,
        outlier_log_variance=math.log(scattered(15)),
    )
    if state.offsets:
        state.offsets.platform[:] = state.offsets.daily[:] = 0
    state.refresh()
