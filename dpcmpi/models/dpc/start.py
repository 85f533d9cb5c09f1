"""Dispersed starting states."""

import math

import numpy as np

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.pilot import Pilot
from dpcmpi.models.dpc.priors import MEAN
from dpcmpi.models.dpc.chain import Chain, Scalars
from dpcmpi.numerics.kalman import COEFFICIENTS


def start_chain(chain: Chain, pilot: Pilot, step: Step) -> None:
    """Even chains start warm, rough and changeable; odd ones cold, smooth and steady.

    Each is the pilot fit moved by the whole spread of the data, with kernels from the prior.
    """
    rng, terms, held = step.generator(), chain.terms, chain.fine.held
    warm = step.chain % 2 == 0

    def scattered(typical: float) -> float:
        return typical * math.exp(rng.uniform(0, 1) * (1 if warm else -1))

    coefficients = pilot.coefficients.copy()
    roughness = np.mean(coefficients * (chain.laplacian @ coefficients), axis=0)
    chain.edge_variance[:] = terms.coefficients * [scattered(2 * each + 0.01) for each in roughness]
    coefficients[:, MEAN] += (1 if warm else -1) / pilot.unit
    chain.nodes[held] = 0
    chain.nodes[held, :COEFFICIENTS] = coefficients[held]
    chain.field[held] = sum(map(np.outer, coefficients[held].T, chain.design.T))
    chain.discount[:] = (0.91 if warm else 0.95) if terms.seasonal_drift else 1.0, 0.03

    chain.log_variance.value[:], chain.log_variance.size[:] = math.log(scattered(0.5)), 0.5
    reach = chain.strip.lattice.reach
    for walk in (chain.mean_kernel, chain.noise_kernel):
        low, high = walk.bounds.T
        drawn = rng.uniform(low, high, walk.value.shape)
        walk.value[:] = drawn if terms.flexible else (2, reach, reach, 0)
        walk.size[:] = (high - low) / 4

    chain.scalars = Scalars(
        innovation_variance=scattered(0.1) * terms.anomalies,
        persistence=rng.uniform(0.3, 0.8),
        decay=scattered(0.05),
        platform_variance=scattered(0.1) * terms.platform_offsets,
        daily_variance=scattered(0.1) * terms.daily_offsets,
        outlier_log_odds=math.log(scattered(0.02)) if terms.outliers else -math.inf,
        outlier_log_variance=math.log(scattered(15)),
    )
    if chain.offsets:
        chain.offsets.platform[:] = chain.offsets.daily[:] = 0
    chain.refresh()
