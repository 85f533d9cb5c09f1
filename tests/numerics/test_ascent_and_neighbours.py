import numpy as np
from scipy.optimize import rosen, rosen_der

from dpcmpi.numerics.ascent import maximise
from dpcmpi.numerics.neighbours import blend, build_tree, earlier_neighbours, spread_out

POINTS = np.random.default_rng(0).uniform(size=(400, 2))


def valley(point):
    """Undefined a little beyond its peak at (1, 1)."""
    return -rosen(point) if point.max() < 1.5 else np.nan, -rosen_der(point)[None]


def test_the_search_follows_a_curved_ridge_and_says_whether_it_arrived():
    start = np.array([-1.2, 1.0])
    best = maximise(valley, start, tolerance=1e-10)
    assert best.converged
    assert np.allclose(best.point, 1, atol=1e-3)
    assert not maximise(valley, start, max_steps=3).converged
    assert maximise(valley, start + 5).value == -np.inf


def test_earlier_neighbours_are_the_nearest_that_come_before():
    found = earlier_neighbours(POINTS, np.arange(400), 8)
    for row, near in enumerate(found):
        expected = np.argsort(np.linalg.norm(POINTS[:row] - POINTS[row], axis=1))
        assert near[near >= 0].tolist() == expected[: (near >= 0).sum()].tolist()
    assert (found[8:] >= 0).mean() > 0.98


def test_blends_are_continuous():
    line = np.linspace([0, 0.3], [1, 0.7], 20_000)
    shares, rows = blend(build_tree(POINTS[:30]), line, 4)
    assert np.allclose(shares.sum(axis=1), 1)
    assert np.abs(np.diff(np.sum(shares * (rows % 2), axis=1))).max() < 0.02


def test_spread_out_points_cover_the_rest():
    chosen = POINTS[spread_out(POINTS, 0.2)]
    assert build_tree(chosen).query(POINTS)[0].max() <= 0.2
    assert len(chosen) < 30
