"""Gibbs updates of the Gaussian states on one level of the multigrid.

A node's row is [6 coefficients c | field f by month | anomaly a by month]. With L the level's
Laplacian, M its mass matrix and H the data's precision, minus the log density is

      sum over months of   f'H f / 2 - linear_f' f
    + sum over c of        (c'(L + ridge M) c / 2 - linear_c' c) / variance_c
    + the same in a, with  L + decay M in space, AR(1) in time, over the innovation variance.

On the finest level the nodes are the knots, and the field also carries the seasonal random walks.
On a coarser one a node is a shift, of hat shape, that is then added to the level below.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.lattice.mcmc.adaptation import adapted, reflect
from dpcmpi.numerics.jit import jit, lanewise, loop, summing_loop
from dpcmpi.numerics.kalman import ANOMALY, COEFFICIENTS, Series, draw_series, filter_series
from dpcmpi.numerics.lanes import DOUBLES, larger, like, load, store, where
from dpcmpi.numerics.random import branch, normal, uniform

DISCOUNT_BOUNDS = (0.9, 1.0)
_NO_DATA = 1e-12


class LevelSystem(NamedTuple):
    """Matrices on one sparsity pattern, in compressed rows, and the nodes' rows."""

    start: NDArray[np.int64]
    neighbour: NDArray[np.int32]
    diagonal: NDArray[np.int64]
    laplacian: NDArray[np.float64]
    mass: NDArray[np.float64]
    pair: NDArray[np.intp]
    """The row of `precision` that an entry shares with its mirror image."""
    precision: NDArray[np.float32]
    """(pair, month)"""
    linear: NDArray[np.float64]
    """The finest level leaves out the anomaly's columns, which there are zero."""
    state: NDArray[np.float64]


class Smoothness(NamedTuple):
    """The priors' parameters. A variance of zero switches its term off."""

    design: NDArray[np.float64]
    variance: NDArray[np.float64]
    """Of the six coefficients and the anomaly's innovations, along an edge of unit weight."""
    ridge: float
    decay: float
    persistence: float


class Drift(NamedTuple):
    """The seasonal random walks. Without them `reference` has no rows."""

    reference: NDArray[np.float32]
    """(knot, month): the data's precision under round kernels and unit variance."""
    cap: float
    discount: NDArray[np.float64]
    """(knot, 2): the factor, and the size of its Metropolis steps."""
    update: bool
    adaptation: float


@loop
def node_gradient(level: LevelSystem, prior: Smoothness, node: int, out: NDArray) -> None:
    """A node's row of `linear` - matrix @ `state`, each part with its own matrix."""
    months = level.precision.shape[1]
    field, anomaly = out[COEFFICIENTS:], out[COEFFICIENTS + months :]
    for month in range(months):
        anomaly[month] = 0
    for k in range(level.linear.shape[1]):
        out[k] = level.linear[node, k]
    for entry in range(level.start[node], level.start[node + 1]):
        other = level.state[level.neighbour[entry]]
        precision = level.precision[level.pair[entry]]
        for k in range(COEFFICIENTS):
            out[k] -= (level.laplacian[entry] + prior.ridge * level.mass[entry]) * other[k]
        other_field, other_anomaly = other[COEFFICIENTS:], other[COEFFICIENTS + months :]
        for month in range(months):
            field[month] -= precision[month] * other_field[month]
        coupling = level.laplacian[entry] + prior.decay * level.mass[entry]
        if coupling != 0 and prior.variance[ANOMALY] > 0:
            for month in range(months):
                anomaly[month] -= coupling * other_anomaly[month]


@loop
def fill_gradients(level: LevelSystem, prior: Smoothness, nodes: NDArray, out: NDArray) -> None:
    """out[node] = `node_gradient`, for each node."""
    for node in nodes:
        node_gradient(level, prior, node, out[node])


@loop
def set_linear(level: LevelSystem, nodes: NDArray, first: int, gradient: NDArray) -> None:
    """linear = gradient + H field, from the data's gradient in some months from `first`."""
    months = min(gradient.shape[1], level.precision.shape[1] - first)
    for node in nodes:
        linear = level.linear[node, COEFFICIENTS + first :]
        for month in range(months):
            linear[month] = gradient[node, month]
        for entry in range(level.start[node], level.start[node + 1]):
            field = level.state[level.neighbour[entry], COEFFICIENTS + first :]
            precision = level.precision[level.pair[entry], first:]
            for month in range(months):
                linear[month] += precision[month] * field[month]


@loop
def _condition(
    level: LevelSystem, prior: Smoothness, node: int, series: Series, lane: int, mean: NDArray
) -> None:
    """Put a node's conditional into a lane, about its prior mean given the neighbours."""
    node_gradient(level, prior, node, mean)
    entry, state, months = level.diagonal[node], level.state[node], prior.design.shape[0]
    stiffness = level.laplacian[entry] + prior.ridge * level.mass[entry]
    for k in range(COEFFICIENTS):
        mean[k] = state[k] + mean[k] / stiffness
        series.variance[k, lane] = prior.variance[k] / stiffness
    compliance = 1 / (level.laplacian[entry] + prior.decay * level.mass[entry])
    series.variance[ANOMALY, lane] = prior.variance[ANOMALY] * compliance
    field, anomaly = mean[COEFFICIENTS:], mean[COEFFICIENTS + months :]
    old_field, old_anomaly = state[COEFFICIENTS:], state[COEFFICIENTS + months :]
    precisions = level.precision[level.pair[entry]]
    for month in range(months):
        precision = precisions[month]
        seen = precision > _NO_DATA
        observed = old_field[month] + field[month] / max(precision, _NO_DATA)
        expected = anomaly[month] = old_anomaly[month] + anomaly[month] * compliance
        for k in range(COEFFICIENTS):
            expected += prior.design[month, k] * mean[k]
        field[month] = expected
        series.precision[month, lane] = precision * seen
        series.observed[month, lane] = (observed - expected) * seen


@lanewise
def _set_drift(series: Series, reference: NDArray, discounts: NDArray, cap: float) -> None:
    """The discount recursion on the reference design, held through gaps and capped:

    drift_t = (1 / discount - 1) / I,   then I <- max(discount I + reference_t / 2, 1 / cap).
    A month's precision is shared by four coefficients whose regressors have mean square 1/2.
    """
    discount = load(discounts, 0)
    information, loss = like(discount, 1 / cap), 1 / discount - 1
    for month in range(reference.shape[0]):
        store(series.drift, month, loss / information)
        gained = 0.5 * load(reference, month)
        learned = larger(discount * information + gained, 1 / cap)
        information = where(gained > 0, learned, information)


@jit
def _choose_drift(
    drift: Drift, prior: Smoothness, knots: NDArray, series: Series, amplitude: NDArray
) -> None:
    """Metropolis for the discount factors, with the states integrated out.

    A knot whose factor moves must draw its states afresh, so its amplitude becomes 1.
    """
    reference = series.signal  # free until the draw
    work = np.ones((4, DOUBLES))
    current, proposed, before, after = work[0], work[1], work[2], work[3]
    for lane, knot in enumerate(knots):
        current[lane] = drift.discount[knot, 0]
        jump = drift.discount[knot, 1] * normal(series.keys[lane], -2)
        proposed[lane] = reflect(current[lane] + jump, *DISCOUNT_BOUNDS)
        for month in range(reference.shape[0]):
            reference[month, lane] = drift.reference[knot, month]
    if drift.update:
        for discounts, likelihood in ((current, before), (proposed, after)):
            _set_drift(series, reference, discounts, drift.cap)
            filter_series(series, prior.design, prior.persistence, likelihood)
        for lane, knot in enumerate(knots):
            accepted = math.log(uniform(series.keys[lane], -3)) < after[lane] - before[lane]
            drift.discount[knot, 1] = adapted(
                drift.discount[knot, 1], accepted, drift.adaptation, 0.1
            )
            if accepted:
                drift.discount[knot, 0] = current[lane] = proposed[lane]
                amplitude[lane] = 1
    _set_drift(series, reference, current, drift.cap)


@jit
def relax(
    level: LevelSystem,
    prior: Smoothness,
    drift: Drift,
    nodes: NDArray,
    series: Series,
    overrelaxation: float,
    key: Any,
) -> None:
    """Update nodes of one colour, all of a node's states at once.

    With Adler's over-relaxation r, the new state is mean - r (old - mean) + sqrt(1 - r^2) noise,
    which preserves the conditional for any r in (-1, 1). Zero is an ordinary Gibbs draw.
    """
    months = prior.design.shape[0]
    means, amplitude = np.empty((DOUBLES, level.state.shape[1])), np.empty(DOUBLES)
    for first in range(0, nodes.size, DOUBLES):
        batch = nodes[first : first + DOUBLES]
        amplitude[:] = math.sqrt((1 - overrelaxation) / (1 + overrelaxation))
        for month in range(months):
            store(series.observed, month, 0.0)
            store(series.precision, month, 0.0)
            store(series.drift, month, 0.0)
        for lane, node in enumerate(batch):
            _condition(level, prior, node, series, lane, means[lane])
            series.keys[lane] = branch(key, node)
        if drift.reference.shape[0]:
            _choose_drift(drift, prior, batch, series, amplitude)
        draw_series(series, prior.design, prior.persistence, amplitude)
        for lane, node in enumerate(batch):
            row, mean = level.state[node], means[lane]
            for k in range(COEFFICIENTS):
                mean[k] += series.first[k, lane]
            field, anomaly = mean[COEFFICIENTS:], mean[COEFFICIENTS + months :]
            for month in range(months):
                field[month] += series.signal[month, lane]
                anomaly[month] += series.anomaly[month, lane]
            beyond = 0.0 if amplitude[lane] == 1 else overrelaxation
            for k in range(row.size):
                row[k] = mean[k] + beyond * (mean[k] - row[k])


@summing_loop
def fill_roughness(level: LevelSystem, knots: NDArray, ridge: float, out: NDArray) -> None:
    """Each knot's share of the priors' quadratic forms: (knot, statistic).

    First come the six coefficients'. If `out` has room, the anomaly's follow, under L and then M:
    over all months, over all but the first and last, and between successive months.
    """
    months = level.precision.shape[1]
    for knot in knots:
        own, shares = level.state[knot], out[knot]
        for entry in range(level.start[knot], level.start[knot + 1]):
            laplacian, mass = level.laplacian[entry], level.mass[entry]
            if laplacian == 0:
                continue
            other = level.state[level.neighbour[entry]]
            for k in range(COEFFICIENTS):
                shares[k] += (laplacian + ridge * mass) * own[k] * other[k]
            if shares.size == COEFFICIENTS:
                continue
            here, there = own[COEFFICIENTS + months :], other[COEFFICIENTS + months :]
            same, lagged, later = 0.0, 0.0, there[1:]
            for month in range(months - 1):
                same += here[month] * there[month]
                lagged += here[month] * later[month]
            for first, weight in ((COEFFICIENTS, laplacian), (COEFFICIENTS + 3, mass)):
                shares[first] += weight * (same + here[-1] * there[-1])
                shares[first + 1] += weight * (same - here[0] * there[0])
                shares[first + 2] += weight * lagged


def roughness_shape(anomalies: bool) -> tuple[int]:
    """Of one knot's statistics in `fill_roughness`."""
    return (COEFFICIENTS + 2 * 3 * anomalies,)


@loop
def shift_rows(state: NDArray, knots: NDArray, shift: NDArray) -> None:
    """state[knots, : shift.size] += shift"""
    for knot in knots:
        row = state[knot]
        for k in range(shift.size):
            row[k] += shift[k]
