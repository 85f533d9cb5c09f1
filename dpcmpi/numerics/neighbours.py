"""Nearest neighbours among scattered points, one a row."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
_ASKED_AT_ONCE = 20_000


def build_tree(points: Floats) -> KDTree:
    """A tree with the settings that build fastest."""
    return KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, targets: Floats, count: int) -> tuple[Floats, Indices]:
    """Distances and rows, nearest first, of `count` points or of all if there are fewer."""
    count = min(count, tree.n)
    distances, rows = tree.query(targets, count)
    return distances.reshape(len(targets), count), rows.reshape(len(targets), count)


def shuffled(count: int) -> Indices:
    """An order that looks random and is the same on every run."""
    return np.random.default_rng(0).permutation(count)


def earlier_neighbours(points: Floats, rows: Indices, count: int, growth: float = 2) -> Indices:
    """For each of `rows`, up to `count` near points that come before it; -1 fills the rest.

    These are the conditioning sets of Vecchia's approximation. The points should be shuffled.
    Each tree holds `growth` times the points of the last: less means more but quicker trees.
    """
    found, searched = np.full((rows.size, count), -1), round(count * (2 * growth - 1))
    start, stop = 0, searched
    while start < len(points):
        due = np.flatnonzero((rows >= start) & (rows < stop))
        if due.size:
            tree = build_tree(points[:stop])
        for at in range(0, due.size, _ASKED_AT_ONCE):
            asked = due[at : at + _ASKED_AT_ONCE]
            _, near = nearest(tree, points[rows[asked]], searched)
            later = near >= rows[asked, None]
            first = np.argsort(later, axis=1, kind="stable")[:, :count]
            found[asked, : first.shape[1]] = np.take_along_axis(np.where(later, -1, near), first, 1)
        start, stop = stop, math.ceil(growth * stop)
    return found


def blend(anchors: KDTree, targets: Floats, count: int) -> tuple[Floats, Indices]:
    """Weights that sum to one, and the rows of the anchors that they belong to.

    A weight falls to zero as its anchor leaves the nearest `count`, so blends are continuous.
    """
    distances, rows = nearest(anchors, targets, count + 1)
    reach = distances[:, -1:] * (1 if anchors.n > count else 2) + 1e-12
    weights = (1 - (distances / reach) ** 2) ** 2 + 1e-12
    return weights / weights.sum(axis=1, keepdims=True), rows


def spread_out(points: Floats, spacing: float) -> Indices:
    """Some rows, chosen farthest first, such that every point is within `spacing` of one."""
    rows = [int(np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1)))]
    gaps = np.full(len(points), np.inf)
    while True:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[rows[-1]], axis=1))
        if gaps.max() <= spacing:
            return np.array(rows)
        rows.append(int(np.argmax(gaps)))
