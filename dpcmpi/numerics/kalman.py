"""Exact draws from a structural time-series model, eight independent series at a time.

    observed[t] ~ N(signal[t], 1 / precision[t])          a precision of 0 means no observation
    signal[t]   = design[t] . coefficients[t] + anomaly[t]

There are six zero-mean coefficients. The first two are constant; the other four are random walks
whose steps into month t have variance `drift[t]`. The anomaly is a stationary AR(1). Any variance
may be zero. The method is Durbin and Koopman's (2002): simulate from the prior, then add the
smoothed mean of what the simulation failed to explain. It factorises no matrix.

The last axis of every array in `Series` is the lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from numpy.typing import NDArray

from dpcmpi.numerics.jit import jit, lanewise
from dpcmpi.numerics.lanes import (
    DOUBLES,
    convert,
    lane_sum,
    larger,
    like,
    load,
    sqrt,
    stack_doubles,
    store,
)
from dpcmpi.numerics.random import bits_at, normal_lanes
from dpcmpi.numerics.vector_math import LN2, log2

CONSTANTS = 2
COEFFICIENTS = 6
ANOMALY = COEFFICIENTS
STATES = COEFFICIENTS + 1
_VECTOR, _MATRIX = STATES * DOUBLES, STATES * STATES * DOUBLES


class Series(NamedTuple):
    """Inputs, outputs and working memory of a batch."""

    observed: NDArray[np.float64]
    precision: NDArray[np.float64]
    drift: NDArray[np.float64]
    variance: NDArray[np.float64]
    """Of the six coefficients in the first month, and of the anomaly's innovations."""
    keys: NDArray[np.uint64]
    first: NDArray[np.float64]
    """Drawn: the states in the first month."""
    signal: NDArray[np.float64]
    anomaly: NDArray[np.float64]
    surprise: NDArray[np.float64]
    gain: NDArray[np.float64]


def new_series(months: int) -> Series:
    def zeros(*shape: int) -> NDArray[np.float64]:
        block = np.zeros((math.prod(shape) + 1) * DOUBLES)
        start = -block.ctypes.data % 64 // block.itemsize  # a lane load then takes one cache line
        return block[start : start + block.size - DOUBLES].reshape(*shape, DOUBLES)

    per_month = ("observed", "precision", "drift", "signal", "anomaly", "surprise")
    return Series(
        **{name: zeros(months) for name in per_month},
        variance=zeros(STATES),
        keys=np.zeros(DOUBLES, np.uint64),
        first=zeros(STATES),
        gain=zeros(months, STATES),
    )


@lanewise
def _signal(design: NDArray, month: int, state: NDArray) -> Any:
    """design[month] . coefficients + anomaly"""
    total = load(state, ANOMALY)
    for k in range(COEFFICIENTS):
        total += design[month, k] * load(state, k)
    return total


@lanewise
def _first_variance(series: Series, k: int, persistence: float) -> Any:
    """Of state k in the first month. The AR(1)'s is variance / (1 - persistence^2)."""
    return load(series.variance, k) * (1 / (1 - persistence**2) if k == ANOMALY else 1.0)


@jit
def filter_series(
    series: Series, design: NDArray, persistence: float, log_likelihood: NDArray
) -> None:
    """Kalman's filter. The log-likelihood omits terms that depend on `precision` alone."""
    covariance = carray(stack_doubles(_MATRIX), (STATES, STATES, DOUBLES))  # the lower triangle
    mean = carray(stack_doubles(_VECTOR), (STATES, DOUBLES))
    cross = carray(stack_doubles(_VECTOR), (STATES, DOUBLES))
    for i in range(STATES):
        store(mean, i, 0.0)
        for k in range(STATES):
            store(covariance, (i, k), 0.0)
        store(covariance, (i, i), _first_variance(series, i, persistence))
    deviance = like(load(mean, 0), 0)
    months = design.shape[0]
    for month in range(months):
        for i in range(STATES):
            total = load(covariance, (ANOMALY, i))
            for k in range(COEFFICIENTS):
                total += design[month, k] * load(covariance, (max(i, k), min(i, k)))
            store(cross, i, total)
        precision = load(series.precision, month)
        inflation = 1 + precision * larger(_signal(design, month, cross), 0)
        weight = precision / inflation
        error = load(series.observed, month) - _signal(design, month, mean)
        store(series.surprise, month, weight * error)
        log_inflation = LN2 * convert(log2(convert(inflation, np.float32)), np.float64)
        deviance += log_inflation + weight * error * error

        drift = load(series.drift, min(month + 1, months - 1))
        for i in range(STATES):
            gain = weight * load(cross, i)
            store(series.gain, (month, i), gain)
            decay = persistence if i == ANOMALY else 1.0
            store(mean, i, decay * (load(mean, i) + gain * error))
            for k in range(STATES):
                if k <= i:
                    entry = decay * (load(covariance, (i, k)) - gain * load(cross, k))
                    if k == i == ANOMALY:
                        entry = decay * entry + load(series.variance, ANOMALY)
                    elif k == i >= CONSTANTS:
                        entry += drift
                    store(covariance, (i, k), entry)
    store(log_likelihood, 0, -0.5 * deviance)


@lanewise
def _normals(keys: Any, position: int, amplitude: Any) -> tuple[Any, Any]:
    """Two independent N(0, amplitude^2) in each float64 lane."""
    first, second = normal_lanes(bits_at(keys, np.uint64(position)))
    return amplitude * convert(first, np.float64), amplitude * convert(second, np.float64)


@jit
def _simulate(series: Series, design: NDArray, persistence: float, amplitude: NDArray) -> None:
    """Draw from the prior, and take the simulated observations from the real ones."""
    state = carray(stack_doubles(_VECTOR), (STATES, DOUBLES))
    keys, size = load(series.keys, 0), load(amplitude, 0)
    for k in range(STATES):
        value = _normals(keys, k, size)[0] * sqrt(_first_variance(series, k, persistence))
        store(state, k, value)
        store(series.first, k, value)
    innovation_sd = sqrt(load(series.variance, ANOMALY))
    for month in range(design.shape[0]):
        position = STATES + 3 * month
        innovation, noise = _normals(keys, position, size)
        if month:
            store(state, ANOMALY, persistence * load(state, ANOMALY) + innovation_sd * innovation)
            step_sd = size * sqrt(load(series.drift, month))
            for pair in range(1, 3 if lane_sum(step_sd) > 0 else 1):
                sine, cosine = _normals(keys, position + pair, step_sd)
                store(state, 2 * pair, load(state, 2 * pair) + sine)
                store(state, 2 * pair + 1, load(state, 2 * pair + 1) + cosine)
        signal = _signal(design, month, state)
        noise /= sqrt(larger(load(series.precision, month), 1e-30))
        store(series.signal, month, signal)
        store(series.anomaly, month, load(state, ANOMALY))
        store(series.observed, month, load(series.observed, month) - signal - noise)


@jit
def _add_smoothed_mean(series: Series, design: NDArray, persistence: float) -> None:
    """After the filter: its adjoint backwards, in the gains' place; then the states forwards."""
    state = carray(stack_doubles(_VECTOR), (STATES, DOUBLES))
    for k in range(STATES):
        store(state, k, 0.0)
    for month in range(design.shape[0] - 1, -1, -1):
        store(state, ANOMALY, persistence * load(state, ANOMALY))
        pull = load(series.surprise, month)
        for k in range(STATES):
            pull -= load(series.gain, (month, k)) * load(state, k)
        for k in range(STATES):
            store(state, k, load(state, k) + pull * (design[month, k] if k < ANOMALY else 1.0))
            store(series.gain, (month, k), load(state, k))
    for k in range(STATES):
        store(state, k, _first_variance(series, k, persistence) * load(state, k))
        store(series.first, k, load(series.first, k) + load(state, k))
    for month in range(design.shape[0]):
        if month:
            for k in range(CONSTANTS, COEFFICIENTS):
                step = load(series.drift, month) * load(series.gain, (month, k))
                store(state, k, load(state, k) + step)
            step = load(series.variance, ANOMALY) * load(series.gain, (month, ANOMALY))
            store(state, ANOMALY, persistence * load(state, ANOMALY) + step)
        store(series.signal, month, load(series.signal, month) + _signal(design, month, state))
        store(series.anomaly, month, load(series.anomaly, month) + load(state, ANOMALY))


@jit
def draw_series(series: Series, design: NDArray, persistence: float, amplitude: NDArray) -> None:
    """Fill `first`, `signal` and `anomaly`; `observed` is used up.

    A lane's deviation from the posterior mean is multiplied by its `amplitude`: 1 gives a
    posterior draw, and 0 the mean.
    """
    _simulate(series, design, persistence, amplitude)
    filter_series(series, design, persistence, np.empty(DOUBLES))
    _add_smoothed_mean(series, design, persistence)
