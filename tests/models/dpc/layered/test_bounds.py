"""Values that are only bounds. Expectation propagation is an approximation, so it is held against
exact draws of the hidden values."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri_exp

from tests.models.dpc.layered.dense import Small, steps
from tests.models.dpc.layered.test_joint import rank_p_value

pytestmark = pytest.mark.long


@dataclass
class Censored(Small):
    """The lower half of the values, or with `side` 1 the upper, are known only to be so."""

    roughness: float = 0.0
    side: int = -1
    taken: str = "as bounds"

    def hidden(self, values):
        """Which, and their limit."""
        limit = np.sort(values)[values.size // 2]
        return self.side * (values - limit) > 0, limit

    def sampler(self, values):
        hidden, limit = self.hidden(values)
        records = self.records._replace(value=np.where(hidden, limit, values))
        if self.taken == "as bounds":
            records = records._replace(bound=(self.side * hidden).astype(np.int8))
        elif self.taken == "dropped":
            records = records._replace(error_variance=np.where(hidden, 1e4, records.error_variance))
        return self.sampler_of(records)


def exact_moments(small, theta, values, rng, chains=600, sweeps=2500):
    """The field's mean and sd at the new rows, by Gibbs draws of each hidden value in turn."""
    (hidden, limit), matrix, n = small.hidden(values), small.covariance(theta), small.rows
    precision, drawn = np.linalg.inv(matrix[:n, :n]), np.repeat(values[:, None], chains, axis=1)
    gain, kept = matrix[n:, :n] @ precision, []
    for _ in range(sweeps):
        for row in np.flatnonzero(hidden):
            sd = precision[row, row] ** -0.5
            mean = drawn[row] - precision[row] @ drawn * sd**2
            beyond = log_ndtr(small.side * (mean - limit) / sd)
            drawn[row] = mean - small.side * sd * ndtri_exp(beyond - rng.exponential(size=chains))
        kept.append(gain @ drawn)
    means, rest = np.hstack(kept[sweeps // 2 :]), np.diag(matrix[n:, n:] - gain @ matrix[:n, n:])
    return means.mean(axis=1), np.sqrt(means.var(axis=1) + rest)


def errors_at_the_mode(small, sweeps):
    """Of the draws' means, in exact sds, and of their sds, as shares: the largest of each."""
    rng = np.random.default_rng(1)
    values = small.simulate(small.prior.mean, rng)[0]
    sampler = small.sampler(values)
    sampler.start(steps(0, 0))
    found = small.fields_at_the_mode(sampler, sweeps)
    mean, sd = exact_moments(small, sampler.pilot.theta, values, rng)
    return abs((found.mean(axis=1) - mean) / sd).max(), abs(found.std(axis=1) / sd - 1).max()


@pytest.mark.parametrize("side", [-1, 1])
def test_propagation_gives_the_field_of_exact_draws_of_the_hidden_values(side):
    in_mean, in_sd = errors_at_the_mode(Censored(rows=90, spacing=1.0, side=side), 480)
    assert in_mean < 0.2
    assert in_sd < 0.1


@pytest.mark.parametrize("taken", ["as values", "dropped"])
def test_the_field_is_another_if_the_bounds_are_mistaken(taken):
    assert errors_at_the_mode(Censored(rows=90, spacing=1.0, taken=taken), 10)[0] > 1


def test_the_truth_ranks_uniformly_when_half_the_rows_are_bounds():
    assert rank_p_value(Censored(rows=42, spacing=1.0), 50) > 0.001


def test_the_ranks_are_uneven_if_the_bounds_are_taken_as_values():
    assert rank_p_value(Censored(rows=42, spacing=1.0, taken="as values"), 20) < 0.001
