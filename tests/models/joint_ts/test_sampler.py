import numpy as np
import pytest
from scipy import stats

from dpcmpi.geo.region import Region
from dpcmpi.models.joint_ts import sampler
from dpcmpi.models.joint_ts.design import QUADRATIC, Design, Lattice, Sites
from dpcmpi.models.joint_ts.gaussian import Priors, Problem
from tests.joint import Z_LIMIT, joint_z_scores, worst

LATTICE = Lattice(Region(0, 2, -1, 1), (0, 30), (2, 1, 2))
TERMS = ("intercept", "latitude"), ("intercept", *QUADRATIC)
DESIGN = Design(LATTICE, (0.005, 0.03, 0.01, 0.05), TERMS, (0,) * 12)
PRIORS = Priors(LATTICE.precision((0.004, 0.02)), shape=4.0, scale=3.0, coefficient_sd=0.3)
PLACES = np.array([0.2, 1.9, 1.0, 0.5]), np.array([-0.9, 0.1, 0.8, 0.4]), np.array([1, 9, 20, 29])


def prior_covariance(latent_variance):
    covariance = np.eye(DESIGN.size) * PRIORS.coefficient_sd**2
    correlation = np.linalg.inv(PRIORS.latent_precision)
    covariance[DESIGN.latent, DESIGN.latent] = latent_variance * correlation
    return covariance


def draw_prior(random):
    variances = PRIORS.scale / random.gamma(PRIORS.shape, size=3)
    factor = np.linalg.cholesky(prior_covariance(variances[2]))
    return sampler.State(factor @ random.standard_normal(DESIGN.size), variances, np.array(False))


def draw_data(state, random):
    sites = Sites(*PLACES, np.zeros(4), np.zeros(4))
    for variable in (0, 1):
        mean = DESIGN.matrix(variable, sites) @ state.unknowns[DESIGN.block(variable)]
        sites.value(variable)[:] = random.normal(mean, np.sqrt(state.variances[variable]))
    return sites


def stacked(sites):
    """Both variables as one linear model."""
    matrix = np.zeros((2, sites.size, DESIGN.size))
    for variable in (0, 1):
        matrix[variable][:, DESIGN.block(variable)] = DESIGN.matrix(variable, sites)
    return np.vstack(matrix), np.concatenate([sites.temperature, sites.salinity])


@pytest.fixture(scope="module")
def sites():
    random = np.random.default_rng(1)
    return draw_data(draw_prior(random), random)


def data_covariance(matrix, variances):
    noise = np.diag(np.repeat(variances[:2], 4))
    return matrix @ prior_covariance(variances[2]) @ matrix.T + noise


def test_kernel_weights_are_exponential_in_km_and_days():
    site = Sites(*np.array([[1.0], [0.0], [10], [2.0], [np.nan]]))
    in_space, in_time = np.exp(-0.01 * 111.195), np.exp(-0.05 * np.array([10, 20]))
    expected = [*np.tile(in_space * in_time, 2), 1, 2, 4]
    np.testing.assert_allclose(
        DESIGN.matrix(1, site._replace(day=np.array([10])))[0], expected, 1e-5
    )


def test_block_conditional_equals_kriging(sites):
    variances, (matrix, values) = np.array([0.7, 0.2, 1.6]), stacked(sites)
    prior = prior_covariance(variances[2])
    gain = prior @ matrix.T @ np.linalg.inv(data_covariance(matrix, variances))
    given = Problem.of(DESIGN, PRIORS, sites).conditional(variances)
    np.testing.assert_allclose(given.at(), gain @ values, atol=1e-10)
    np.testing.assert_allclose(given.covariance(), prior - gain @ matrix @ prior, atol=1e-10)
    shifts = np.array([given.at(unit) - given.at() for unit in np.eye(DESIGN.size)])
    np.testing.assert_allclose(shifts.T @ shifts, given.covariance(), atol=1e-10)


def exact_log_posterior(sites, variances):
    """Of the three log variances."""
    matrix, values = stacked(sites)
    prior = stats.invgamma.logpdf(variances, PRIORS.shape, scale=PRIORS.scale) + np.log(variances)
    return (
        stats.multivariate_normal.logpdf(values, cov=data_covariance(matrix, variances))
        + prior.sum()
    )


def test_collapsed_density_equals_the_marginal_likelihood_times_the_prior(sites):
    problem = Problem.of(DESIGN, PRIORS, sites)
    trials = [np.array([0.7, 0.2, latent]) for latent in (0.05, 1.0, 30.0)]
    gaps = [sampler.collapsed(problem, v)[0] - exact_log_posterior(sites, v) for v in trials]
    assert np.ptp(gaps) < 1e-9


def test_likely_variances_are_the_marginal_mode(sites):
    mode = Problem.of(DESIGN, PRIORS, sites).likely_variances(tolerance=1e-8)
    for shift in np.vstack([np.eye(3), -np.eye(3)]) * 0.01:
        assert exact_log_posterior(sites, mode * np.exp(shift)) < exact_log_posterior(sites, mode)


def statistics(state):
    logs, unknowns = np.log(state.variances), state.unknowns
    latent = unknowns[DESIGN.latent]
    standard = latent @ PRIORS.latent_precision @ latent / state.variances[2]
    return dict(enumerate([*logs, *logs**2, *unknowns, *np.abs(unknowns), standard]))


def geweke(sweeps):
    random, proposal = np.random.default_rng(0), sampler.Proposal(0.4, 0.5)
    prior, chain = [statistics(draw_prior(random)) for _ in range(sweeps)], []
    state = draw_prior(random)
    for _ in range(sweeps):
        problem = Problem.of(DESIGN, PRIORS, draw_data(state, random))
        state = sampler.sweep(problem, proposal, state, random)
        chain.append(statistics(state))
    return worst(joint_z_scores(prior, chain))


@pytest.mark.parametrize(
    "sweeps",
    [pytest.param(1500, marks=pytest.mark.abridged), pytest.param(8000, marks=pytest.mark.long)],
)
def test_joint_distribution(sweeps):
    assert geweke(sweeps) < Z_LIMIT


@pytest.mark.long
def test_joint_distribution_exposes_the_papers_missing_half(monkeypatch):
    right = Problem.squares
    monkeypatch.setattr(Problem, "squares", lambda *given: right(*given) * [1, 1, 2])
    assert geweke(3000) > Z_LIMIT


def test_joint_distribution_exposes_an_uncorrected_proposal(monkeypatch):
    monkeypatch.setattr(sampler.Proposal, "log_density", lambda *_: 0.0)
    assert geweke(1000) > Z_LIMIT
