"""The variogram that the layers' sds imply: half the expected squared difference over a lag.

A layer's correlation along an axis, averaged over positions, is a quintic B-spline of the lag in
knot spacings. The noise, the offsets and any further axis are left out.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.distance import KM_PER_DEGREE
from dpcmpi.models.dpc.layered.definition import DAY, TRANSIENT
from dpcmpi.models.dpc.layered.draws.parameters import layer_variances
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.results.intervals import summarise

LAGS = 25


def correlation(lag: NDArray) -> NDArray[np.float64]:
    """Of a sum of quadratic B-splines with independent coefficients, so many knots apart."""
    first, second, third = (np.maximum(reach - np.abs(lag), 0) ** 5 for reach in (3, 2, 1))
    return (first - 6 * second + 15 * third) / 66


def _curve(lag: NDArray, variances: NDArray, spacings: NDArray) -> dict[str, Any]:
    """`variances` is (draw, layer)."""
    mean, _, lower, upper, _ = summarise(variances @ (1 - correlation(lag / spacings[:, None])))
    curves = {"lag": lag, "mean": mean, "lower": lower, "upper": upper}
    return {name: values.tolist() for name, values in curves.items()}


def variograms(training: Training, thetas: NDArray, unit: float) -> dict[str, dict[str, Any]]:
    """At a typical row, from draws of theta as (draw, parameter). Lags are in km and in days."""
    basis = training.basis
    variances = np.array([layer_variances(training, theta) for theta in thetas]) * unit**2
    term = np.array([basis.term_of(layer) for layer in basis.layers])
    km = KM_PER_DEGREE * np.array([basis.spacing_of(layer.level) for layer in basis.layers])
    days = np.array([layer.months / DAY for layer in basis.layers])
    distances = np.geomspace(km.min() / 4, km.max(), LAGS)
    steady, transient = term == "mean", np.isin(term, TRANSIENT)
    found = {"mean_by_km": _curve(distances, variances[:, steady], km[steady])}
    if transient.any():
        found["anomaly_by_km"] = _curve(distances, variances[:, transient], km[transient])
        transient |= term == "regional"
        epoch_days = basis.months / DAY / max(basis.epochs.size - 1, 1)
        days = np.where(days > 0, days, epoch_days)[transient]
        lags = np.geomspace(days.min() / 4, 3 * days.max(), LAGS)
        found["anomaly_by_days"] = _curve(lags, variances[:, transient], days)
    return found
