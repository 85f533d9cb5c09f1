"""Metropolis updates of each knot's kernels and variance.

Every rank holds these few numbers for all knots, and makes the same proposals and decisions. Only
the likelihood is distributed: a cell's owner scores it, and the ranks pool the scores.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.models.dpc.lattice.geometry.kernels import POWER_BOUNDS, SHORTEST_AXIS, set_shape
from dpcmpi.models.dpc.lattice.geometry.knots import Lattice
from dpcmpi.models.dpc.lattice.mcmc.adaptation import adapted, reflect
from dpcmpi.numerics.jit import jit, loop
from dpcmpi.numerics.random import branch, normal, uniform
from dpcmpi.numerics.sparse_rows import SparseRows, colour_classes

POWER, FIRST_AXIS, SECOND_AXIS, ANGLE = range(4)
_LOG_VARIANCE_LIMIT = 40.0  # beyond it the variance leaves the range of single precision

Scorer = Callable[[NDArray[np.bool_]], NDArray[np.float64]]
"""The log-likelihood of each wanted cell, at the parameters as they stand."""


class Colouring(NamedTuple):
    """Sets of knots that can move at once, each with the cells that its knots reach."""

    cells: SparseRows
    colours: list[tuple[NDArray[np.intp], NDArray[np.bool_]]]

    @classmethod
    def of(
        cls, lattice: Lattice, incidence: sparse.csr_array, period: int, prior: Any = 0
    ) -> "Colouring":
        preferred = lattice.knot_column % period * period + lattice.knot_row % period
        classes = colour_classes(incidence @ incidence.T + abs(prior), preferred)
        colours = [(knots, incidence[knots].sum(axis=0) > 0) for knots in classes]
        return cls(SparseRows.of(incidence), colours)


class Walk(NamedTuple):
    """Parameters by (knot, coordinate), their step sizes, and the form that the passes read."""

    value: NDArray[np.float64]
    size: NDArray[np.float64]
    derived: NDArray[np.float32]
    bounds: NDArray[np.float64]
    """(coordinate, 2). The prior is uniform within them, apart from any `prior` matrix."""


def kernel_walk(knots: int, reach: int) -> Walk:
    """Either axis may be the longer: that is the paper's ordered prior, with each ellipse twice."""
    axis = (SHORTEST_AXIS, reach)
    bounds = np.array([POWER_BOUNDS, axis, axis, (0, math.pi)])
    return Walk(
        np.zeros((knots, 4)), np.zeros((knots, 4)), np.zeros((knots, 4), np.float32), bounds
    )


def variance_walk(knots: int) -> Walk:
    bounds = np.array([[-_LOG_VARIANCE_LIMIT, _LOG_VARIANCE_LIMIT]])
    return Walk(
        np.zeros((knots, 1)), np.zeros((knots, 1)), np.zeros((knots, 1), np.float32), bounds
    )


@loop
def derive(walk: Walk, knot: int) -> None:
    """What the passes read of a knot: exp(log variance), or its kernel's `set_shape`."""
    value = walk.value[knot]
    if value.size == 1:
        walk.derived[knot, 0] = math.exp(value[0])
    else:
        set_shape(walk.derived[knot], value[0], value[1], value[2], value[3])


@loop
def derive_all(walk: Walk) -> None:
    """`derive`, at every knot."""
    for knot in range(walk.value.shape[0]):
        derive(walk, knot)


@jit
def _propose(walk: Walk, coordinate: int, knots: NDArray, key: Any) -> NDArray:
    """x += size * N(0, 1) at the knots, folded into its bounds. Returns where they were."""
    before = np.empty(knots.size)
    low, high = walk.bounds[coordinate, 0], walk.bounds[coordinate, 1]
    for index, knot in enumerate(knots):
        before[index] = walk.value[knot, coordinate]
        moved = before[index] + walk.size[knot, coordinate] * normal(branch(key, knot), 0)
        walk.value[knot, coordinate] = (
            moved % math.pi if coordinate == ANGLE else reflect(moved, low, high)
        )
        derive(walk, knot)
    return before


@loop
def _decide(
    walk: Walk,
    coordinate: int,
    knots: NDArray,
    before: NDArray,
    cells: SparseRows,
    scores: NDArray,
    proposed: NDArray,
    prior: SparseRows,
    prior_scale: float,
    rate: float,
    key: Any,
) -> int:
    """Keep or undo each knot's move, bring `scores` up to date, and count those kept.

    A move stays if log U < the change in its cells' scores - prior_scale * that in x' prior x / 2.
    """
    kept, widest = 0, walk.bounds[coordinate, 1] - walk.bounds[coordinate, 0]
    for index, knot in enumerate(knots):
        reached = cells.column[cells.start[knot] : cells.start[knot + 1]]
        gain, after = 0.0, walk.value[knot, coordinate]
        for cell in reached:
            gain += proposed[cell] - scores[cell]
        for entry in range(prior.start[knot], prior.start[knot + 1]):
            other = prior.column[entry]
            midway = (after + before[index]) / 2 if other == knot else walk.value[other, coordinate]
            gain -= prior_scale * prior.value[entry] * (after - before[index]) * midway
        accepted = math.log(uniform(branch(key, knot), 1)) < gain
        walk.size[knot, coordinate] = adapted(walk.size[knot, coordinate], accepted, rate, widest)
        if accepted:
            kept += 1
            for cell in reached:
                scores[cell] = proposed[cell]
        else:
            walk.value[knot, coordinate] = before[index]
            derive(walk, knot)
    return kept


class Move(NamedTuple):
    """One coordinate of a walk, whose log prior is -prior_scale * x' prior x / 2."""

    walk: Walk
    coordinate: int
    colouring: Colouring
    prior: SparseRows
    prior_scale: float = 0.0

    def make(self, score: Scorer, scores: NDArray, rate: float, key: Any) -> float:
        """Try it at every knot, keeping `scores` current. Returns the share accepted."""
        walk, coordinate, (cells, colours), prior, scale = self
        kept = 0
        for knots, reached in colours:
            before = _propose(walk, coordinate, knots, key)
            proposed = score(reached)
            kept += _decide(
                walk, coordinate, knots, before, cells, scores, proposed, prior, scale, rate, key
            )
        return kept / walk.value.shape[0]
