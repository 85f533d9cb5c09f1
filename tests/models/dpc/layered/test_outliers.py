import numpy as np
import pytest

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.inference.outliers import Mixture, is_significant, screen
from dpcmpi.models.dpc.layered.inference.pilot import Sample, begin, rounds
from tests.models.dpc.layered.dense import Small, steps


def test_the_mixture_is_recovered_though_the_variances_are_out_by_a_factor():
    rng, rows = np.random.default_rng(0), 20_000
    variance, wild = rng.uniform(0.5, 2, rows), rng.random(rows) < 0.04
    residual = rng.normal(0, np.sqrt(variance + 49 * wild))
    strip, prior = Strip.alone(rows), Mixture.prior(Priors(), 1)
    factor, mixture = screen(strip, residual, variance / 2, prior)
    assert mixture.typical == pytest.approx((0.04, 49), rel=0.15)
    assert np.median(factor[~wild]) < 1.02
    assert factor[np.abs(residual) > 8].min() > 20


@pytest.fixture(scope="module")
def small():
    return Small(rows=600, outliers=True)


@pytest.mark.parametrize("dirty", [False, True])
def test_discounting_pays_only_where_rows_err_alone(small, dirty):
    rng = np.random.default_rng(2)
    values, blocks = (
        small.simulate(small.prior.mean, rng)[0],
        np.arange(small.rows, dtype=np.uint64),
    )
    values += dirty * (rng.random(small.rows) < 0.15) * rng.normal(0, 1, small.rows)
    posterior = small.sampler(values).posterior
    first = begin(posterior, 0, None)
    assert list(rounds(Sample(posterior, blocks), first))[-1].gross != dirty


def test_the_gain_of_one_long_track_is_not_significant():
    strip, gain = Strip.alone(400), np.repeat([1.0, 0.0], [100, 300])
    assert is_significant(strip, gain, np.arange(400))
    assert not is_significant(strip, gain, np.arange(400) // 100)


def test_gross_errors_leave_the_field_where_clean_rows_put_it(small):
    rng = np.random.default_rng(1)
    clean = small.simulate(small.prior.mean, rng)[0]
    wild = rng.random(clean.size) < 0.03
    fields = []
    for values in (clean, clean + wild * rng.choice([-4, 6], clean.size)):
        sampler, draws = small.sampler(values), []
        sampler.start(steps(0, 0))
        for sweep in range(1, 9):
            sampler.sweep(steps(0, sweep))
            draws.append(small.field(sampler))
        fields.append(np.hstack(draws))
    assert np.array_equal(sampler.pilot.inflation > 4, wild)
    before, after = fields
    assert (np.abs(after.mean(axis=1) - before.mean(axis=1)) < before.std(axis=1)).all()
    assert np.mean(after.std(axis=1) / before.std(axis=1)) < 1.25
