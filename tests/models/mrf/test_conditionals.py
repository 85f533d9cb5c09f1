import itertools

import numpy as np
import pytest
from scipy import integrate

from dpcmpi.models.mrf import precisions
from dpcmpi.models.mrf.graph import build_graph, reached
from dpcmpi.models.mrf.series import draw_series


@pytest.mark.parametrize(("columns", "periodic"), [(4, False), (4, True), (5, True), (2, True)])
def test_graph_matches_a_count_by_brute_force(columns, periodic):
    wet = np.ones((3, columns), bool)
    wet[1, 1] = False
    graph, place = build_graph(wet, 3, periodic), np.argwhere(np.dstack([wet] * 3))

    def adjacent(first, second):
        apart = np.abs(place[first] - place[second])
        if periodic:
            apart[1] = min(apart[1], columns - apart[1])
        return apart.sum() == 1

    pairs = [pair for pair in itertools.combinations(range(len(place)), 2) if adjacent(*pair)]
    assert sorted(map(tuple, np.sort(graph.ends.T).tolist())) == pairs
    colour = np.searchsorted(graph.colours, np.arange(graph.edges), side="right")
    for edge in range(graph.edges):
        same = np.flatnonzero(graph.kind == graph.kind[edge])
        alike = {other for other in same if adjacent(graph.ends[0, edge], graph.ends[0, other])}
        assert set(graph.alike[:, edge]) - {graph.edges} == alike
        assert colour[edge] not in colour[list(alike)]
    for site, side in np.argwhere(graph.side_edges < graph.edges):
        assert set(graph.ends[:, graph.side_edges[site, side]]) == {
            site,
            graph.side_sites[site, side],
        }
    assert np.sum(graph.side_edges < graph.edges) == 2 * np.sum(graph.kind < 2)


def test_a_sea_without_observations_is_left_out():
    wet, observed = np.array([[1, 1, 0, 1]], bool), np.array([[1, 0, 0, 0]], bool)
    assert reached(wet, observed, False).tolist() == [[True, True, False, False]]
    assert reached(wet, observed, True).tolist() == wet.tolist()


@pytest.mark.parametrize("tie", [0.5, 1e7])
def test_series_has_the_mean_and_covariance_of_the_dense_solution(tie):
    weight, pull = np.array([0.0, 2.0, 0.0, 0.5]), np.array([0.0, 3.0, 0.0, -1.0])
    ties, difference = tie * np.array([1.0, 3.0, 0.2]), np.diff(np.eye(4), axis=0)
    covariance = np.linalg.inv(np.diag(weight) + difference.T @ np.diag(ties) @ difference)

    def drawn(normals):
        out = np.empty(4)
        draw_series(weight.copy(), pull.copy(), ties, normals, out)
        return out

    mean = drawn(np.zeros(4))
    shifts = np.array([drawn(unit) - mean for unit in np.eye(4)])
    np.testing.assert_allclose(mean, covariance @ pull, rtol=1e-7)
    np.testing.assert_allclose(shifts.T @ shifts, covariance, rtol=1e-7)


def test_the_network_sorts_every_input():
    for bits in itertools.product((0, 1), repeat=6):
        assert precisions._corners(*map(float, bits)) == (0, *sorted(bits))


@pytest.mark.parametrize(
    ("gap", "nu", "around"),
    [
        (0.5, 0.7, [3.0, 0.2, 5.0, 1.0, 2.0, 0.5]),
        (0.002, 5e-6, [3e4, 2e5, 10.0, 7e4]),
        (2.0, 1.0, [1.0, 4.0, 2.0, 3.0]),  # one piece is exactly flat
        (0.1, 50.0, [900.0, 900.1, 899.9, 900.0, 900.0]),  # heights beyond the range of exp
        (30.0, 0.1, [5.0, 8.0]),
        (1.0, 1.0, []),
    ],
)
def test_an_edge_is_the_quantile_of_its_density_integrated_numerically(gap, nu, around):
    copies = 1000
    alike = np.full((6, copies), copies + len(around), np.uint32)
    alike[: len(around)] = copies + np.arange(len(around))[:, None]
    graph = build_graph(np.ones((1, 1), bool), 2)._replace(
        ends=np.repeat(np.array([[0], [1]], np.uint32), copies, axis=1),
        kind=np.zeros(copies, int),
        alike=alike,
        colours=np.array([0, copies]),
    )
    prior = precisions.EdgePrior(*(np.full(copies, each, float) for each in (nu, 0, len(around))))
    values = np.concatenate([np.zeros(copies), around, [0.0]])
    uniforms = (np.arange(copies) + 0.5) / copies
    precisions.draw_precisions(graph, prior, np.array([0, gap]), uniforms, values)
    drawn = values[:copies]
    x = np.linspace(max(drawn.min() - np.ptp(drawn), 0), drawn.max() + np.ptp(drawn), 100_000)
    log = -(gap**2) / 2 * x - nu * np.abs(x[:, None] - around).sum(axis=1)
    total = integrate.cumulative_trapezoid(np.exp(log - log.max()), x, initial=0)
    np.testing.assert_allclose(np.interp(drawn, x, total / total[-1]), uniforms, atol=1e-6)
