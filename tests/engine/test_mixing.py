"""R-hat and the effective sample sizes, against ArviZ."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter
from scipy.stats import rankdata

from dpcmpi.engine import mixing

AXES = {"chain_axis": 0, "draw_axis": 1}


def chains_of_every_kind(chains, length):
    """From antithetic to stuck; then apart, unequal in spread, skewed and tied."""
    noise = np.random.default_rng(length).normal(size=(chains, length, 4))
    memory = [lfilter([1], [1, -rho], noise, axis=1) for rho in (-0.9, 0, 0.5, 0.95, 1)]
    number = np.arange(chains)[:, None, None]
    odd = [noise + number, noise * (1 + 3 * number), np.exp(3 * noise), memory[2].round()]
    return np.stack(memory + odd, axis=2)


@pytest.mark.parametrize(("chains", "length"), [(1, 8), (1, 103), (2, 9), (3, 14), (8, 80)])
def test_they_are_those_of_arviz(chains, length, monkeypatch):
    monkeypatch.setattr(mixing, "_VALUES_AT_ONCE", 5 * chains * length)
    values = chains_of_every_kind(chains, length)
    compared = values if chains > 1 else np.stack(np.split(values[0, : length // 2 * 2], 2))
    with np.errstate(all="ignore"):
        expected = (
            array_stats.rhat(compared, **AXES),
            array_stats.ess(values, **AXES),
            array_stats.ess(values, **AXES, method="tail", prob=(0.05, 0.95)),
        )
    found = *mixing.rhat_and_ess(values), mixing.tail_ess(values)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_what_cannot_be_judged_is_nan():
    values = np.random.default_rng(0).normal(size=(2, 20, 4))
    values[..., 1], values[0, 3, 2], values[1, 5, 3] = 7, np.nan, np.inf
    for found in (*mixing.rhat_and_ess(values), mixing.tail_ess(values)):
        assert np.isnan(found).tolist() == [False, True, True, True]
    assert np.isnan(mixing.rhat_and_ess(values[:, :7])).all()
    assert mixing.rhat_and_ess(values[..., 0])[0].shape == ()


def test_ranks_are_scipys():
    rows = np.random.default_rng(0).integers(0, [[2], [9], [10**6], [1], [5]], (5, 30)).astype("f4")
    rows[4, 7], rows[1, :2] = np.nan, np.inf
    np.testing.assert_array_equal(mixing._ranks(rows), rankdata(rows, axis=1))
