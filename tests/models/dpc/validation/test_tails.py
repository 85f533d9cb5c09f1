"""The shape that held-out errors give to predictions."""

import numpy as np
import pytest
from scipy import integrate

from dpcmpi.models.dpc.products.predictive import Contaminated
from dpcmpi.models.dpc.study.tails import Tails

BLOCKS = np.arange(20_000) // 10


def test_a_mixture_is_recovered_whatever_its_scale_and_despite_gross_errors():
    rng = np.random.default_rng(0)
    errors = 0.5 * rng.standard_normal(BLOCKS.size) * np.where(rng.random(BLOCKS.size) < 0.2, 3, 1)
    errors[:5] = 80
    assert Tails.of(errors, BLOCKS) == pytest.approx((0.2, 9), rel=0.15)


@pytest.mark.parametrize("size", [60, 20_000])
def test_normal_errors_stay_normal(size):
    assert Tails.of(np.random.default_rng(0).standard_normal(size), BLOCKS[:size]) == Tails()


def test_one_bad_leg_does_not_shape_the_rest():
    errors = np.random.default_rng(0).standard_normal(2000)
    errors[:100] *= 3
    assert Tails.of(errors, np.arange(2000)).share > 0
    assert Tails.of(errors, np.arange(2000) // 100) == Tails()


def test_a_shaped_prediction_keeps_its_sd_and_has_the_crps_of_its_distribution():
    shaped = Contaminated(*np.array([[1.0], [4.0], [0.01], [90.0]]), Tails(0.2, 9))
    gap = np.linspace(-80, 80, 160_001)
    below = shaped.below(gap)
    variance = integrate.trapezoid(gap**2 * np.gradient(below, gap), gap)
    assert variance == pytest.approx(shaped.sd[0] ** 2, rel=1e-4)
    crps = integrate.trapezoid((below - (gap > 2)) ** 2, gap)
    assert shaped.crps(np.array([3.0]))[0] == pytest.approx(crps, rel=1e-3)
    assert shaped.below(shaped.upper - shaped.mean)[0] == pytest.approx(0.975)
