"""Geweke's test, with proper priors in place of the paper's flat ones."""

import functools

import numpy as np
import pytest

from dpcmpi.models.mrf import sampler
from dpcmpi.models.mrf.graph import build_graph
from dpcmpi.models.mrf.precisions import EdgePrior
from tests.joint import Z_LIMIT, joint_z_scores, worst

BINS, PERIODS = 3, 3
GRAPH = build_graph(np.array([[True, True], [True, False]]), PERIODS)
NU, FLOOR = np.array([0.9, 0.5, 0.3]), np.array([0.7, 1.0, 0.5])
EDGES = EdgePrior.of(GRAPH, NU, FLOOR)
SITES = np.array([0, 0, 2, 4, 5, 7])


def priors(levels):
    return sampler.Priors(EDGES, (4.0, 4.0) if levels else None, data=(4.0, 8.0), anchor=1.0)


@functools.cache
def prior_precisions(count):
    """Independent draws of the edges with the field integrated out, and the field's precisions.

    Their density is exp(-floor x - nu |x - x'|) / sqrt(det Q). With Q's determinant near that of
    a spanning tree, no rejection bound exists, so a long list of weighted proposals is resampled.
    """
    random, size = np.random.default_rng(7), 150_000
    shape, rate = 0.75, EDGES.floor + 0.3 * EDGES.nu * EDGES.neighbours
    offered = random.gamma(shape, 1 / rate, (size, GRAPH.edges))
    across = np.subtract(*np.eye(BINS * PERIODS)[GRAPH.ends])
    forms = np.einsum("ei,ej->eij", across, across).reshape(GRAPH.edges, -1)
    first = np.diag(np.arange(BINS * PERIODS) % PERIODS == 0) * priors(False).anchor
    matrices = (offered @ forms).reshape(size, *first.shape) + first
    log = offered @ (rate - EDGES.floor) - (shape - 1) * np.log(offered).sum(axis=1)
    for side, edge in np.argwhere(GRAPH.alike < np.arange(GRAPH.edges)):
        log -= EDGES.nu[edge] * np.abs(offered[:, edge] - offered[:, GRAPH.alike[side, edge]])
    weights = np.exp(log - np.linalg.slogdet(matrices)[1] / 2)
    assert weights.sum() ** 2 / np.sum(weights**2) > 5 * count
    chosen = random.choice(size, count, p=weights / weights.sum())
    return offered[chosen], matrices[chosen]


def draw_prior(given, precision, matrix, random):
    own = np.linalg.solve(np.linalg.cholesky(matrix).T, random.standard_normal(len(matrix)))
    steps, step_precision = np.zeros(PERIODS - 1), 1.0
    if given.step:
        step_precision = random.gamma(given.step[0]) / given.step[1]
        steps = random.normal(0, step_precision**-0.5, PERIODS - 1)
    field = own.reshape(BINS, PERIODS) + np.append(0, steps.cumsum())
    scalars = np.array(random.gamma(given.data[0]) / given.data[1]), np.array(step_precision)
    return sampler.State(field, steps, np.append(precision, 0), *scalars)


def statistics(state, levels):
    """Bounded or logarithmic, because the field's prior has heavy tails."""
    own, edges = (state.field - np.append(0, state.steps.cumsum())).ravel(), state.precision[:-1]
    energy = edges * np.subtract(*own[GRAPH.ends]) ** 2
    values = [*np.tanh(own), *np.log(np.abs(own)), *edges, *energy, np.log(state.data_precision)]
    values += [*np.abs(np.diff(edges[np.argsort(GRAPH.kind, kind="stable")]))]
    if levels:
        values += [*state.steps, *state.steps**2, np.log(state.step_precision)]
    return dict(enumerate(values))


def geweke(sweeps, levels=True, used=None):
    random, given = np.random.default_rng(0), priors(levels)
    prior = [draw_prior(given, *each, random) for each in zip(*prior_precisions(4000), strict=True)]
    state, chain = prior[0], []
    for _ in range(sweeps):
        values = random.normal(state.field.ravel()[SITES], state.data_precision**-0.5)
        data = sampler.Binned.of(SITES, values, BINS * PERIODS)
        state = sampler.sweep(GRAPH, used or given, data, state, random)
        chain.append(statistics(state, levels))
    return worst(joint_z_scores([statistics(each, levels) for each in prior], chain))


@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize(
    "sweeps",
    [pytest.param(4000, marks=pytest.mark.abridged), pytest.param(25_000, marks=pytest.mark.long)],
)
def test_joint_distribution(sweeps, levels):
    assert geweke(sweeps, levels) < Z_LIMIT


def test_joint_distribution_exposes_a_doubled_nu():
    assert (
        geweke(3000, used=priors(True)._replace(edges=EdgePrior.of(GRAPH, 2 * NU, FLOOR))) > Z_LIMIT
    )


@pytest.mark.long
def test_joint_distribution_exposes_steps_that_ignore_their_prior(monkeypatch):
    right = sampler.draw_steps

    def wrong(graph, field, state, random):
        return right(graph, field, state._replace(step_precision=0.0), random)

    monkeypatch.setattr(sampler, "draw_steps", wrong)
    assert geweke(4000) > Z_LIMIT
