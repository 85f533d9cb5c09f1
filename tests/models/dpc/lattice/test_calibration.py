"""Simulation-based calibration: 95% intervals must cover a truth drawn from the prior."""

import numpy as np
import pytest

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.setup.pilot import Pilot
from dpcmpi.models.dpc.lattice.setup.start import start_chain
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.results.intervals import interval
from tests.models.dpc.lattice import plain

WARMUP, DRAWS = 60, 160


def products(state, weights):
    """Climatology, anomaly and trend, at the places of the rows."""
    years = (weights @ state.field).reshape(len(weights), -1, 12)
    climatology = years.mean(axis=1)
    return climatology, years - climatology[:, None], weights @ state.nodes[:, 1]


def coverages(replicates, priors=plain.FIRM_PRIORS):
    """(replicate, product). Every chain starts afresh, knowing nothing of the truth."""
    terms = Terms(flexible=False, seasonal_drift=False)
    chain = plain.tiny_chain(terms, count=200, months=36, shape=(5, 4), priors=priors)
    state, rng, found = chain.state, np.random.default_rng(0), []
    weights = plain.weight_matrix(state.strip, np.tile([1.5, 1, 1, 0], (len(state.nodes), 1)))[::4]
    pilot = Pilot(np.random.default_rng(1).normal(0, 0.5, (len(state.nodes), 6)), 1.0)
    for replicate in range(replicates):
        plain.set_from_prior(state, rng)
        plain.simulate_values(state, rng)
        truth, draws = products(state, weights), []
        start_chain(state, pilot, Step(0, replicate, 0, 0))
        for sweep in range(1, WARMUP + DRAWS + 1):
            chain.sweep(Step(0, replicate, sweep, WARMUP))
            if sweep > WARMUP:
                draws.append(products(state, weights))
        bounds = (interval(np.array(each)) for each in zip(*draws, strict=True))
        found.append([np.mean((b[0] < t) & (t < b[1])) for t, b in zip(truth, bounds, strict=True)])
    return np.array(found)


@pytest.mark.long
def test_intervals_cover_the_truth():
    coverage = coverages(150).mean(axis=0)
    print("coverage of climatology, anomaly and trend:", coverage)
    assert np.all(abs(coverage - 0.95) < 0.02)


@pytest.mark.long
def test_a_sampler_with_the_wrong_prior_undercovers():
    timid = plain.FIRM_PRIORS._replace(innovation=plain.InverseGamma(5000, 500))
    assert coverages(10, timid).mean(axis=0)[1] < 0.9
