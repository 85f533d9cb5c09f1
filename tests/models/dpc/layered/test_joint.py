"""Geweke's test and rank-based calibration, with the default's own layers and priors.

Data come from the dense statement of the model, so the passes are on trial with the moves.
"""

import numpy as np
import pytest
from scipy import stats

from dpcmpi.models.dpc.layered.algebra.strips import LANES
from dpcmpi.models.dpc.layered.inference import contrasts, moves
from tests.joint import Z_LIMIT
from tests.models.dpc.layered.dense import Small, steps

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def small():
    return Small(rows=42, spacing=1.0)


@pytest.fixture(scope="module")
def larger():
    """With more rows than contrasts, so that z matters."""
    return Small(rows=200, spacing=1.0)


@pytest.fixture
def poor_surrogate(monkeypatch):
    """The usual contrasts span the few rows of Geweke's test, and make the surrogate exact. These
    do not; and since they are those of its first data, only short paths are accepted."""
    monkeypatch.setattr(contrasts, "COARSE_CONTRASTS", 8)
    monkeypatch.setattr(moves, "LONGEST_PATH", 0.6)
    orthonormal = contrasts._orthonormal

    def fewer(gram, sizes):
        coarse, data, sensitivities = orthonormal(gram, sizes)
        return [coarse, data, sensitivities[:, -8:]]

    monkeypatch.setattr(contrasts, "_orthonormal", fewer)


def narrow_auxiliary(monkeypatch):
    """The move of the sds then gets most of the determinant wrong."""
    move = moves.move_sds

    def narrowed(posterior, proposer, draw, *rest):
        return move(posterior, proposer, draw._replace(auxiliary=draw.auxiliary / 2), *rest)

    monkeypatch.setattr(moves, "move_sds", narrowed)


def forgotten_acceptance(monkeypatch):
    """The sds then follow the surrogate, and not the posterior."""
    propose = moves.propose
    monkeypatch.setattr(moves, "propose", lambda *given: propose(*given)._replace(slack=np.inf))


def forgotten_perturbation(monkeypatch):
    """The field then gets a draw from the prior, added to its conditional mean."""
    draw = moves.draw_coefficients
    monkeypatch.setattr(
        moves,
        "draw_coefficients",
        lambda post, state, *rest: draw(post, state, *rest)._replace(auxiliary=0 * state.weights),
    )


def statistics(small, theta, values, field, moved=None):
    """Theta, its spread, and the field's misfit to its exact conditional, which is chi-squared.
    And how the values' misfit changes when theta has `moved`, which on average it must not."""
    matrix, n = small.covariance(theta), small.rows
    after = matrix if moved is None else small.covariance(moved)
    white = np.linalg.solve(
        np.linalg.cholesky(matrix + 1e-10 * np.eye(len(matrix))), [*values, *field]
    )
    sds = small.prior.sds
    spread = (theta - small.prior.mean) ** 2 / small.prior.covariance.diagonal()
    return [
        *theta[:sds],
        theta[:sds].mean(),
        spread[:sds].mean(),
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
    posterior, mode, sds = sampler.posterior, sampler.pilot.theta, small.prior.sds
    assert sampler.partition.free.size == sds

    def from_prior():
        """The gammas are held, and independent of the sds."""
        return np.append(small.draw_theta(rng)[:sds], mode[sds:])

    for _ in range(2000):
        direct.append(statistics(small, theta := from_prior(), *small.simulate(theta, rng)))
    for turn in range(rounds):
        first = theta = np.column_stack([from_prior() for _ in range(LANES)])
        found = []
        for sweep in range(1, sweeps + 1):
            posterior.value = np.column_stack([small.simulate(each, rng)[0] for each in theta.T])
            at = posterior.covariance.variances(theta)
            weights, info = posterior.solver.solve(at, posterior.value, posterior.tolerance)
            unexplained = posterior.smooth_part.explaining(info.residual)
            sampler.state = moves.State(theta, at, weights, unexplained)
            sampler.proposer.data[:] = sampler.proposer.contrasts.of(posterior.value)
            sampler.sweep(steps(turn, sweep))
            parts = theta, posterior.value, small.field(sampler), sampler.state.theta
            found.append([statistics(small, *(x[:, k] for x in parts)) for k in range(LANES)])
            theta = sampler.state.theta
        moved += list((theta != first).any(axis=0))
        swept += list(np.mean(found, axis=0))
    assert np.mean(moved) > 0.5, "chains that stand still would pass"
    direct, swept = np.array(direct), np.array(swept)
    error = np.sqrt(direct.var(axis=0) / len(direct) + swept.var(axis=0, ddof=1) / len(swept))
    return (swept.mean(axis=0) - direct.mean(axis=0)) / error


def test_sweeps_keep_the_joint_distribution(small):
    assert np.abs(joint_scores(small, 8, 12)).max() < Z_LIMIT


@pytest.mark.usefixtures("poor_surrogate")
def test_they_do_so_with_a_poor_surrogate(small):
    assert np.abs(joint_scores(small, 8, 20)).max() < Z_LIMIT


@pytest.mark.usefixtures("poor_surrogate")
@pytest.mark.parametrize(
    ("spoil", "rounds", "sweeps"),
    [(narrow_auxiliary, 4, 20), (forgotten_acceptance, 4, 20), (forgotten_perturbation, 8, 8)],
)
def test_the_joint_test_fails_when_a_move_is_broken(small, monkeypatch, spoil, rounds, sweeps):
    """Even with fewer sweeps than the sound sampler has to pass."""
    spoil(monkeypatch)
    assert np.abs(joint_scores(small, rounds, sweeps)).max() > Z_LIMIT


def rank_p_value(small, replicates):
    """Fit each data set as `fit` does, and rank the truth among the chains' first draws. The least
    p-value, by Bonferroni, of the ranks' mean and spread for any sd or new row, or all of either.
    """
    rng, ranks, sds = np.random.default_rng(4), [], small.prior.sds
    for seed in range(replicates):
        values, field = small.simulate(theta := small.draw_theta(rng), rng)
        sampler = small.sampler(values)
        sampler.start(steps(seed, 0))
        for sweep in range(1, sampler.default_warmup + 2):
            sampler.sweep(steps(seed, sweep, sampler.default_warmup))
        draws = np.vstack([sampler.draw.state.theta[:sds], small.field(sampler)])
        ranks.append((draws < np.append(theta[:sds], field)[:, None]).sum(axis=1))
    uniform, centred = np.arange(LANES + 1) - LANES / 2, np.array(ranks) - LANES / 2
    p_values = []
    for power in (1, 2):
        excess = centred**power - (uniform**power).mean()
        scores = excess.mean(axis=0) * np.sqrt(replicates) / (uniform**power).std()
        groups = np.split(excess, [sds], axis=1)
        p_values += [*2 * stats.norm.sf(np.abs(scores))]
        p_values += [stats.ttest_1samp(each.mean(axis=1), 0).pvalue for each in groups]
    return min(p_values) * len(p_values)


def test_the_truth_ranks_uniformly_among_the_draws(larger):
    assert rank_p_value(larger, 50) > 0.001


@pytest.mark.parametrize(
    ("spoil", "replicates"), [(narrow_auxiliary, 20), (forgotten_perturbation, 50)]
)
def test_the_ranks_are_uneven_when_a_move_is_broken(larger, monkeypatch, spoil, replicates):
    spoil(monkeypatch)
    assert rank_p_value(larger, replicates) < 0.001
