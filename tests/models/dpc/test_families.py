"""The families for catches and counts, and what is made of them, against plain statements."""

import numpy as np
import pytest
from scipy import stats

from dpcmpi.models.dpc.products.catch import Catch
from dpcmpi.models.dpc.study.families import NegativeBinomial, Tweedie
from dpcmpi.models.dpc.study.tilting import tilted
from dpcmpi.models.dpc.study.transform import LogLink, Transform

BOTH = [Tweedie(3.0, (0.4, -0.3)), NegativeBinomial(3.0, (-0.5,))]


def log_density(family, catch, mean):
    return family.kernel(catch, np.log(mean)) + family.constant(catch)


@pytest.mark.parametrize("parameters", [(0.0, 0.0), (1.5, -2.0), (-7.0, 1.0), (0.5, 3.0)])
def test_tweedies_density_is_that_of_a_poisson_number_of_gammas(parameters):
    family, mean, catch = Tweedie(3.0, parameters), 5.0, np.array([0.02, 1, 5.1, 300])
    p, phi, lumps = family.power, family.dispersion, np.arange(1, 100_000)[:, None]
    rate, scale = mean ** (2 - p) / (phi * (2 - p)), phi * (p - 1) * mean ** (p - 1)
    terms = stats.gamma.logpdf(catch, lumps * (2 - p) / (p - 1), scale=scale)
    expected = np.logaddexp.reduce(terms + stats.poisson.logpmf(lumps, rate))
    np.testing.assert_allclose(log_density(family, catch, mean), expected, rtol=1e-6, atol=1e-5)
    assert log_density(family, np.zeros(1), mean) == pytest.approx(-rate)


@pytest.mark.parametrize("size", [0.3, 2, 500])
def test_the_negative_binomial_is_scipys(size):
    count = np.array([0.0, 1, 7, 900])
    found = log_density(NegativeBinomial(3.0, (-np.log(size),)), count, 5.0)
    np.testing.assert_allclose(found, stats.nbinom.logpmf(count, size, size / (size + 5)))


@pytest.mark.parametrize("family", BOTH)
def test_the_tilted_moments_are_those_of_a_fine_grid(family):
    """For zeros and huge catches, narrow and wide cavities, and both parts of the link."""
    link, z = LogLink(0.0, 0.3, 200.0, family), np.linspace(-25, 25, 100_001)[:, None]
    catch, effort = np.array([0.0, 0, 0, 2, 900, 900]), np.array([1, 0.1, 30, 1, 2, 0.5])
    centre, sd = np.array([-6.0, 1, 2, 0, -1, 6]), np.array([2, 0.1, 2, 1, 1, 1.5])
    mean = effort * link.inverse(centre + sd * z)
    mass = np.exp(log_density(family, catch, mean) + stats.norm.logpdf(z)) * (z[1] - z[0])
    first, second = ((mass * z**k).sum(axis=0) / mass.sum(axis=0) for k in (1, 2))
    found = tilted(link, catch, effort, centre, sd)
    np.testing.assert_allclose(found.log_evidence, np.log(mass.sum(axis=0)), atol=0.01)
    np.testing.assert_allclose(found.mean, first, atol=0.01)
    np.testing.assert_allclose(found.variance, second - first**2, rtol=0.02)


@pytest.mark.parametrize("family", BOTH)
def test_a_prediction_describes_the_catches_that_follow(family):
    link, rng, count = LogLink(0.0, 0.3, 200.0, family), np.random.default_rng(0), 200_000
    catch = family.draw(2.5 * link.inverse(rng.normal(1, 0.6, count)), rng)
    found = Catch(link, np.ones(1000), np.full(1000, 0.36), np.full(1000, 2.5))
    assert found.mean[0] == pytest.approx(catch.mean(), rel=0.01)
    assert found.sd[0] == pytest.approx(catch.std(), rel=0.02)
    quantiles = [found.lower[0], found.median[0], found.upper[0]]
    np.testing.assert_allclose(quantiles, np.quantile(catch, [0.025, 0.5, 0.975]), rtol=0.12)
    crps = np.abs(catch - 4).mean() - np.abs(catch - catch[::-1]).mean() / 2
    assert found.crps(np.full(1000, 4.0))[0] == pytest.approx(crps, rel=0.06)
    p_values = found.p_values(catch[:1000], rng.integers(2**64, size=1000, dtype=np.uint64))
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize("family", BOTH)
def test_a_link_is_stored_whole(family):
    link = LogLink(0.0, 0.3, 200.0, family)
    assert Transform.from_arrays(link.to_arrays()) == link
