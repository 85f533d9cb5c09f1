import math

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from dpcmpi.engine import classical
from dpcmpi.engine.diagnostics import parameter_table


def autoregression(persistence, *shape):
    noise = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 200))
    return lfilter([1], [1, -persistence], noise)[..., 200:]


@pytest.mark.parametrize("persistence", [-0.5, 0, 0.8])
def test_the_long_run_variance_of_an_autoregression(persistence):
    found = classical.long_run_variance(autoregression(persistence, 100_000))
    assert found == pytest.approx((1 - persistence) ** -2, rel=0.08)


def test_the_long_run_variance_of_a_moving_average():
    noise = np.random.default_rng(0).normal(size=100_000)
    found = classical.long_run_variance(noise[1:] + 0.5 * noise[:-1])
    assert found == pytest.approx(1.5**2, rel=0.08)


@pytest.mark.parametrize(
    ("statistic", "tail"), [(0.11888, 0.5), (0.34730, 0.1), (0.46136, 0.05), (1.16786, 0.001)]
)
def test_the_critical_values_of_cramer_and_von_mises(statistic, tail):
    assert classical.bridge_tail(statistic) == pytest.approx(tail, rel=1e-3)


def test_the_tail_falls_all_the_way():
    tails = [classical.bridge_tail(each) for each in np.geomspace(1e-5, 1e3, 200)]
    assert (tails[0], tails[-1]) == (1, 0)
    assert np.diff(tails).max() < 1e-9


def test_stationary_chains_fail_about_one_time_in_twenty():
    chains = autoregression(0.6, 400, 2000)
    assert np.std([classical.geweke(chain) for chain in chains]) == pytest.approx(1, abs=0.15)
    failed = [classical.heidelberger_welch(chain).p < 0.05 for chain in chains]
    assert 0.02 < np.mean(failed) < 0.09


def test_geweke_measures_a_shifted_start_in_standard_errors():
    chain = autoregression(0, 20_000)
    shifted = chain + 0.5 * (np.arange(chain.size) < 2000)
    expected = 0.5 / math.sqrt(1 / 2000 + 1 / 10_000)
    assert classical.geweke(shifted) - classical.geweke(chain) == pytest.approx(expected, rel=0.1)


def test_heidelberger_and_welch_discard_a_transient_and_refuse_a_drift():
    chains, draw = 10 + autoregression(0, 21, 4000), np.arange(4000)
    each = [classical.heidelberger_welch(chain + 3 * (draw < 1000)) for chain in chains]
    found = classical.Stationarity(*np.nanmedian(each, axis=0))
    assert found.p < 1e-6
    assert found.discard == 0.3
    assert found.halfwidth == pytest.approx(1.96 / math.sqrt(2800) / 10, rel=0.1)
    assert math.isnan(classical.heidelberger_welch(chains[0] + draw / 4000).discard)


def test_raftery_and_lewis_on_independent_draws():
    assert math.ceil(classical.independent_draws(0.025, 0.005)) == 3746
    needed = classical.raftery_lewis(autoregression(0, 4, 20_000), 0.025, 0.005)
    assert needed == pytest.approx(3746, rel=0.05)


def test_raftery_and_lewis_on_a_chain_that_holds_its_value():
    """A chain that moves with chance p has the autocorrelation time (2 - p) / p."""
    rng, size = np.random.default_rng(0), 400_000
    chain = rng.normal(size=size)[np.cumsum(rng.random(size) < 0.2)]
    assert classical.raftery_lewis(chain[None], 0.025, 0.005) == pytest.approx(9 * 3746, rel=0.1)


def test_the_summary_has_the_worst_chain_and_nothing_for_constants_or_short_chains():
    good = autoregression(0.3, 4, 500)
    bad = good - 5 * np.outer([0, 0, 1, 0], np.arange(500) < 50)
    draws = {"good": good, "bad": bad, "constant": np.ones_like(good)}
    group = xr.Dataset({name: (("chain", "draw"), each) for name, each in draws.items()})
    table = parameter_table(xr.DataTree.from_dict({"posterior": group}))
    assert table["bad"]["geweke_z"] < -10 < -4 < table["good"]["geweke_z"]
    assert table["bad"]["heidelberger_welch_p"] < 1e-6 < table["good"]["heidelberger_welch_p"]
    assert 0.9 < table["good"]["raftery_lewis_dependence"] < 2
    short = classical.classical(good[:, :50])
    assert np.isnan([*short.values(), *(table["constant"][name] for name in short)]).all()
