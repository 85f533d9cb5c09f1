"""Geweke's test and rank-based calibration, with the default's own layers and priors.

Data come from the dense statement of the model, so the passes are on trial with the moves.
"""

import numpy as np
import pytest
from scipy import stats

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.mcmc import moves
from dpcmpi.models.dpc.layered.mcmc.wide import WideMove
from tests.joint import Z_LIMIT
from tests.models.dpc.layered.dense import Small, steps

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def small():
    return Small(rows=42, spacing=1.0)


def narrow_auxiliary(monkeypatch):
    """The variances' move then gets the determinant wrong."""
    move = moves.update_variances
    monkeypatch.setattr(
        moves, "update_variances", lambda *given: move(*given[:3], given[3] / 2, *given[4:])
    )


def forgotten_jacobian(monkeypatch):
    """The wide layers' sds then grow unchecked by their contrasts' determinant."""
    stretched = WideMove.stretched
    monkeypatch.setattr(WideMove, "stretched", lambda *given: np.append(stretched(*given)[:-1], 0))


def forgotten_perturbation(monkeypatch):
    """The field then gets a draw from the prior, added to its conditional mean."""
    draw = moves.draw_coefficients
    monkeypatch.setattr(
        moves,
        "draw_coefficients",
        lambda post, state, *rest: draw(post, state, *rest)._replace(weights=state.weights.copy()),
    )


def statistics(small, theta, values, field, moved=None):
    """Theta, its spread, and the field's misfit to its exact conditional, which is chi-squared.
    And how the values' misfit changes when theta has `moved`, which on average it must not."""
    matrix, n = small.covariance(theta), small.rows
    after = matrix if moved is None else small.covariance(moved)
    white = np.linalg.solve(
        np.linalg.cholesky(matrix + 1e-10 * np.eye(len(matrix))), [*values, *field]
    )
    spread = (theta - small.prior.mean) ** 2 / small.prior.covariance.diagonal()
    sds = small.prior.sds
    return [
        *theta,
        theta[:sds].mean(),
        spread[:sds].mean(),
        spread[sds:].mean(),
        np.log(values @ np.linalg.solve(after[:n, :n], values) / (white[:n] @ white[:n])),
        *white[n:],
        *white[n:] ** 2,
    ]


def joint_scores(small, rounds, sweeps):
    """Each lane starts from the prior, then alternates fresh data with sweeps. A right sampler
    stays in the joint distribution, and the lanes are independent, however slowly they mix."""
    rng, direct, swept, moved = np.random.default_rng(3), [], [], []
    sampler = small.sampler(small.simulate(small.prior.mean, rng)[0])
    sampler.start(steps(0, 0))
    posterior, state = sampler.posterior, sampler.state
    for _ in range(2000):
        direct.append(
            statistics(small, theta := small.draw_theta(rng), *small.simulate(theta, rng))
        )
    for turn in range(rounds):
        first = state.theta[:] = np.transpose([small.draw_theta(rng) for _ in range(LANES)])
        sampler.at, state.step[:], found = posterior.covariance.variances(state.theta), 0.5, []
        for sweep in range(1, sweeps + 1):
            posterior.value[:] = np.transpose(
                [small.simulate(each, rng)[0] for each in state.theta.T]
            )
            state.weights, state.energy = moves.solve_weights(posterior, sampler.at), None
            sampler.proposal.contrasts.observe()
            sampler.sweep(steps(turn, sweep))
            parts = sampler.draw.theta, posterior.value, small.field(sampler), state.theta
            found.append([statistics(small, *(x[:, k] for x in parts)) for k in range(LANES)])
        moved += list((state.theta != first).any(axis=0))
        swept += list(np.mean(found, axis=0))
    assert np.mean(moved) > 0.5, "chains that stand still would pass"
    direct, swept = np.array(direct), np.array(swept)
    error = np.sqrt(direct.var(axis=0) / len(direct) + swept.var(axis=0, ddof=1) / len(swept))
    return (swept.mean(axis=0) - direct.mean(axis=0)) / error


def test_sweeps_keep_the_joint_distribution(small):
    assert np.abs(joint_scores(small, 12, 25)).max() < Z_LIMIT


@pytest.mark.parametrize(
    ("spoil", "rounds"),
    [(narrow_auxiliary, 6), (forgotten_jacobian, 6), (forgotten_perturbation, 4)],
)
def test_the_joint_test_fails_when_a_move_is_broken(small, monkeypatch, spoil, rounds):
    """Even with fewer rounds than the sound sampler has to pass."""
    spoil(monkeypatch)
    assert np.abs(joint_scores(small, rounds, 25)).max() > Z_LIMIT


def rank_p_value(small, replicates):
    """Fit each data set as `fit` does, and rank the truth among the chains' last draws. The least
    p-value, by Bonferroni, of the ranks' mean and spread for any parameter, or a group of them."""
    rng, ranks = np.random.default_rng(4), []
    for seed in range(replicates):
        values, field = small.simulate(theta := small.draw_theta(rng), rng)
        sampler = small.sampler(values)
        sampler.start(steps(seed, 0))
        for sweep in range(1, sampler.default_warmup + 2):
            sampler.sweep(steps(seed, sweep, sampler.default_warmup))
        draws = np.vstack([sampler.draw.theta, small.field(sampler)])
        ranks.append((draws < np.append(theta, field)[:, None]).sum(axis=1))
    uniform, centred = np.arange(LANES + 1) - LANES / 2, np.array(ranks) - LANES / 2
    p_values = []
    for power in (1, 2):
        excess = centred**power - (uniform**power).mean()
        scores = excess.mean(axis=0) * np.sqrt(replicates) / (uniform**power).std()
        groups = np.split(excess, [small.prior.sds, theta.size], axis=1)
        p_values += [*2 * stats.norm.sf(np.abs(scores))]
        p_values += [stats.ttest_1samp(each.mean(axis=1), 0).pvalue for each in groups]
    return min(p_values) * len(p_values)


def test_the_truth_ranks_uniformly_among_the_draws(small):
    assert rank_p_value(small, 50) > 0.001


@pytest.mark.parametrize(
    ("spoil", "replicates"), [(narrow_auxiliary, 20), (forgotten_perturbation, 50)]
)
def test_the_ranks_are_uneven_when_a_move_is_broken(small, monkeypatch, spoil, replicates):
    spoil(monkeypatch)
    assert rank_p_value(small, replicates) < 0.001
