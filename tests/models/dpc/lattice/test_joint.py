"""Geweke's test: a sweep between fresh simulations of the data must preserve the prior."""

import numpy as np
import pytest

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.mcmc import anomaly, multigrid
from dpcmpi.models.dpc.study.terms import Terms
from tests.joint import Z_LIMIT, joint_z_scores, worst
from tests.models.dpc.lattice import plain

FULL_LENGTH = 30_000
PAPER = Terms(
    dates=False,
    anomalies=False,
    platform_offsets=False,
    daily_offsets=False,
    outliers=False,
    spherical=False,
)


def statistics(state, mean, variance):
    """Of the parameters, and of how they fit the data that the sweep saw."""
    now, terms, months = state.scalars, state.terms, state.strip.months
    coefficients, anomalies = state.nodes[:, :6], state.nodes[:, 6 + months :]
    walks = state.field - anomalies - coefficients @ state.design.T
    misfit = (state.strip.rows.value[state.strip.real] - mean) ** 2 / variance
    sigma = state.log_variance.value[:, 0]
    found = {
        "misfit": np.log1p(misfit).mean(),
        "field": state.field.mean(),
        "field square": (state.field**2).mean(),
        "field mean square": state.field.mean() ** 2,
        "sigma": sigma.mean(),
        "sigma square": (sigma**2).mean(),
        "sigma edge": np.log(now.log_variance_edge),
        "discount": state.discount[:, 0].mean(),
        "walks": (walks**2).mean(),
        "walks by discount": (walks**2 * (state.discount[:, :1] - 0.95)).mean(),
    }
    for k in range(6):
        found[f"edge {k}"] = np.log(state.edge_variance[k])
        found[f"coefficient {k}"] = (coefficients[:, k] ** 2).mean()
        found[f"coefficient {k} mean"] = coefficients[:, k].mean() ** 2
    for name in ("mean_kernel", "noise_kernel"):
        walk = getattr(state, name)
        for k in range(4):
            found[f"{name} {k}"] = walk.derived[:, k].mean()
            found[f"{name} {k} spread"] = walk.value[:, k].var()
    if terms.anomalies:
        found["anomaly"] = np.log((anomalies**2).mean())
        found["anomaly pattern"] = np.log((anomalies.mean(axis=0) ** 2).mean())
        found["anomaly lag"] = (anomalies[:, 1:] * anomalies[:, :-1]).sum() / (anomalies**2).sum()
        found["persistence"] = now.persistence
        found |= {name: np.log(getattr(now, name)) for name in ("decay", "innovation_variance")}
    if state.offsets:
        found["platform"] = (state.offsets.platform**2).mean()
        found["platform by level"] = state.offsets.platform.mean() * coefficients[:, 0].mean()
        found["daily"] = (state.offsets.daily**2).mean()
        found |= {n: np.log(getattr(now, n)) for n in ("platform_variance", "daily_variance")}
    if terms.outliers:
        found |= {n: getattr(now, n) for n in ("outlier_log_odds", "outlier_log_variance")}
    return found


def z_scores(terms, sweeps, reach=1, sampler_priors=plain.FIRM_PRIORS, look_every=None):
    """With `look_every`, it stops at the first look that finds a fault."""
    rng, chain = np.random.default_rng(0), plain.tiny_chain(terms, reach, priors=sampler_priors)
    state = chain.state
    prior, swept = [], []
    for _ in range(sweeps // 4):
        plain.set_from_prior(state, rng)
        moments = plain.simulate_values(state, rng)
        prior.append(statistics(state, *moments))
    for sweep in range(1, sweeps + 1):
        plain.simulate_values(state, rng, moments)
        chain.sweep(Step(0, 0, sweep, 0))
        moments = plain.moments(state)
        swept.append(statistics(state, *moments))
        if look_every and sweep % look_every == 0 and worst(joint_z_scores(prior, swept)) > Z_LIMIT:
            break
    return joint_z_scores(prior, swept)


@pytest.mark.parametrize(
    ("terms", "reach", "sweeps"),
    [
        pytest.param(Terms(), 1, 4_000, id="default-short", marks=pytest.mark.abridged),
        pytest.param(Terms(), 1, FULL_LENGTH, id="default", marks=pytest.mark.long),
        pytest.param(PAPER, 1, 15_000, id="paper", marks=pytest.mark.long),
        pytest.param(Terms(), 2, 10_000, id="reach-2", marks=pytest.mark.long),
    ],
)
def test_the_sweep_preserves_the_joint_distribution(terms, reach, sweeps):
    scores = z_scores(terms, sweeps, reach)
    assert worst(scores) < Z_LIMIT, scores


def test_a_wrong_discount_recursion_is_caught():
    wrong = plain.FIRM_PRIORS._replace(drift_cap=0.4)
    assert worst(z_scores(PAPER, 2_000, sampler_priors=wrong)) > Z_LIMIT


@pytest.mark.long
def test_a_missing_jacobian_is_caught(monkeypatch):
    def unchecked(slope, curvature, variance, priors, rng):
        return abs(1 + slope / curvature + rng.standard_normal() / curvature**0.5)

    monkeypatch.setattr(anomaly, "stretch_factor", unchecked)
    assert worst(z_scores(Terms(), 2_000)) > Z_LIMIT


@pytest.mark.long
def test_a_block_move_that_ignores_the_data_is_caught(monkeypatch):
    cycle = multigrid.Multigrid.cycle

    def blind(self, prior, drift, overrelaxation, key, depth=0):
        if depth:
            self.grids[depth].level.precision[:] *= 0.7
        cycle(self, prior, drift, overrelaxation, key, depth)

    monkeypatch.setattr(multigrid.Multigrid, "cycle", blind)
    assert worst(z_scores(Terms(), FULL_LENGTH, look_every=5_000)) > Z_LIMIT
