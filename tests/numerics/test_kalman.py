import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dpcmpi.numerics.kalman import draw_series, filter_series, new_series

MONTHS, PERSISTENCE = 14, 0.7


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    series = new_series(MONTHS)
    series.observed[:] = rng.normal(size=(MONTHS, 8))
    series.precision[:] = rng.gamma(1, 3, (MONTHS, 8)) * (rng.random((MONTHS, 8)) < 0.7)
    series.drift[:] = rng.gamma(1, 0.1, (MONTHS, 8))
    series.variance[:] = rng.gamma(2, 1, (7, 8))
    series.variance[[1, 6], 3] = 0
    return series, rng.normal(size=(MONTHS, 6))


def dense(series, design, lane):
    """The prior covariance of (first coefficients, signal, anomaly), and the rows observed."""
    t = np.arange(MONTHS)
    walked = np.cumsum(np.r_[0, series.drift[1:, lane]])[np.minimum.outer(t, t)]
    first = np.diag(series.variance[:6, lane])
    anomaly = PERSISTENCE ** abs(t - t[:, None]) * series.variance[6, lane] / (1 - PERSISTENCE**2)
    signal = design @ first @ design.T + walked * (design[:, 2:] @ design[:, 2:].T) + anomaly
    none = np.zeros((6, MONTHS))
    prior = np.block(
        [
            [first, first @ design.T, none],
            [design @ first, signal, anomaly],
            [none.T, anomaly, anomaly],
        ]
    )
    seen = np.flatnonzero(series.precision[:, lane])
    marginal = signal[np.ix_(seen, seen)] + np.diag(1 / series.precision[seen, lane])
    gain = prior[:, 6 + seen] @ np.linalg.inv(marginal)
    data = series.observed[seen, lane]
    constant = 0.5 * np.sum(np.log(series.precision[seen, lane] / (2 * np.pi)))
    log_likelihood = multivariate_normal(cov=marginal).logpdf(data) - constant
    return gain @ data, prior - gain @ prior[6 + seen], log_likelihood


def drawn(series):
    return np.vstack([series.first[:6], series.signal, series.anomaly])


def test_likelihood_and_mean_match_dense_algebra(case):
    series, design = case
    means, _, likelihoods = zip(*(dense(series, design, lane) for lane in range(8)), strict=True)
    found = np.empty(8)
    filter_series(series, design, PERSISTENCE, found)
    np.testing.assert_allclose(found, likelihoods, atol=1e-5)
    draw_series(series, design, PERSISTENCE, np.zeros(8))
    np.testing.assert_allclose(drawn(series).T, means, atol=1e-10)


def test_draws_have_the_posterior_covariance(case):
    series, design = case
    mean, covariance, _ = dense(series, design, 0)
    observed, count, draws = series.observed.copy(), 20_000, []
    for key in np.random.default_rng(1).integers(2**63, size=count):
        series.observed[:], series.keys[:] = observed, key
        draw_series(series, design, PERSISTENCE, np.ones(8))
        draws.append(drawn(series)[:, 0] - mean)
    draws, variance = np.array(draws), np.diag(covariance)
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.max(abs(draws.T @ draws / count - covariance) / error) < 4.5
    assert np.max(abs(draws.mean(axis=0)) / np.sqrt(variance / count)) < 4.5
