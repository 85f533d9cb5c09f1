"""Catches and counts. Expectation propagation is held against exact draws of the hidden values."""

from dataclasses import replace

import numpy as np
import pytest

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.layered.definition import CATCH_PRIORS
from dpcmpi.models.dpc.layered.sampler import LayeredSampler
from dpcmpi.models.dpc.study.families import NegativeBinomial, Tweedie
from dpcmpi.models.dpc.study.transform import LogLink
from tests.models.dpc.layered.dense import Small, steps

pytestmark = pytest.mark.long


def fitted_to(small, family, catch, effort):
    """A sampler that has run its pilot."""
    link = LogLink(0.0, 0.1, (catch / effort).max(), family.at(np.zeros(family.size)))
    records = small.records._replace(
        value=link.rough(catch / effort),
        error_variance=np.full(small.rows, np.nan),
        catches=np.column_stack([catch, effort]),
    )
    study, strip = replace(small.study, transform=link), Strip.alone(small.rows)
    priors = CATCH_PRIORS._replace(field_precision=np.inf)
    sampler = LayeredSampler(study, small.basis, records, strip, priors)
    sampler.start(steps(0, 0))
    return sampler


def exact_moments(matrix, link, catch, effort, rng, chains=300, sweeps=2500):
    """The field's mean and sd at the new rows, by Crank-Nicolson proposals of the hidden values."""
    n = catch.size
    root = np.linalg.cholesky(matrix[:n, :n])

    def likelihood(x):
        return link.family.kernel(catch, np.log(effort) + link.log_inverse(x)).sum(axis=1)

    drawn, kept = np.zeros((chains, n)), []
    height = likelihood(drawn)
    for sweep in range(sweeps):
        proposed = np.sqrt(1 - 0.15**2) * drawn + 0.15 * rng.standard_normal((chains, n)) @ root.T
        new = likelihood(proposed)
        accepted = height - new < rng.exponential(size=chains)
        drawn[accepted], height[accepted] = proposed[accepted], new[accepted]
        kept += [drawn.copy()] * (sweep > sweeps / 2 and sweep % 50 == 0)
    gain = np.linalg.solve(matrix[:n, :n], matrix[:n, n:]).T
    means, rest = gain @ np.vstack(kept).T, np.diag(matrix[n:, n:] - gain @ matrix[:n, n:])
    return means.mean(axis=1), np.sqrt(means.var(axis=1) + rest)


@pytest.mark.parametrize("family", [Tweedie(1.0, (0.5, 0.0)), NegativeBinomial(1.0, (-0.5,))])
def test_propagation_gives_the_field_of_exact_draws(family):
    small, rng = Small(rows=90, spacing=1.0), np.random.default_rng(1)
    small._error[:] = 0.003**2
    hidden = small.simulate(small.prior.mean + 0.5 * (small.prior.mean < 0), rng)[0]
    effort = rng.lognormal(0, 0.5, small.rows)
    catch = family.draw(effort * np.exp(hidden - hidden.mean()), rng)
    assert 0.2 < (catch == 0).mean() < 0.7
    sampler = fitted_to(small, family, catch, effort)
    found, link = small.fields_at_the_mode(sampler, 480), sampler.posterior.likelihood.link
    mean, sd = exact_moments(small.covariance(sampler.pilot.theta), link, catch, effort, rng)
    assert abs((found.mean(axis=1) - mean) / sd).max() < 0.1
    assert abs(found.std(axis=1) / sd - 1).max() < 0.06
    assert abs(mean / sd).max() > 0.5  # so the prior alone would not pass
