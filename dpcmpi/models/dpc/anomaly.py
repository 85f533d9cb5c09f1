"""The anomaly's persistence, range and innovation variance, given the anomaly itself."""

import math

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dpcmpi.models.dpc.priors import Priors
from dpcmpi.models.dpc.steps import reflect
from dpcmpi.numerics.jit import inline, jit

_TRIES = 60
_DEGREE = 32


def log_determinant_series(
    laplacian: sparse.csr_array, mass: NDArray, bounds: tuple[float, float]
) -> NDArray[np.float64]:
    """Chebyshev coefficients of log |L + decay M| over log(decay), good to about 1e-8 a knot."""

    def exact(log_decays: NDArray) -> NDArray:
        matrices = (laplacian + sparse.diags_array(math.exp(each) * mass) for each in log_decays)
        factors = (splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A") for matrix in matrices)
        return np.array([np.log(np.abs(factor.U.diagonal())).sum() for factor in factors])

    return Chebyshev.interpolate(exact, _DEGREE, tuple(np.log(bounds))).coef


@inline
def _chebyshev(series: NDArray, x: float) -> float:
    this = last = 0.0
    for k in range(series.size - 1, 0, -1):
        this, last = series[k] + 2 * x * this - last, this
    return series[0] + x * this - last


@inline
def _squares(sums: NDArray, persistence: float, log_decay: float) -> float:
    """The innovations' quadratic form, from (L or M) by (all months, inner months, lagged)."""
    total = 0.0
    for matrix, weight in enumerate((1.0, math.exp(log_decay))):
        whole, inner, lagged = sums[matrix, 0], sums[matrix, 1], sums[matrix, 2]
        total += weight * (whole + persistence * (persistence * inner - 2 * lagged))
    return total


@jit
def _walk(
    at: NDArray,
    bounds: NDArray,
    sums: NDArray,
    series: NDArray,
    size: tuple[int, int],
    prior: tuple[float, float],
    noise: NDArray,
) -> float:
    """Metropolis for (persistence, log decay), with the variance integrated out."""
    (knots, months), (shape, rate), best = size, prior, -np.inf
    for attempt in range(-1, noise.shape[0]):
        k = attempt % 2
        before = at[k]
        if attempt >= 0:  # steps of every size, so that none needs tuning
            jump = (2 * noise[attempt, 0] - 1) * 1e-3 ** noise[attempt, 1]
            at[k] = reflect(
                before + jump * (bounds[k, 1] - bounds[k, 0]), bounds[k, 0], bounds[k, 1]
            )
        scaled = 2 * (at[1] - bounds[1, 0]) / (bounds[1, 1] - bounds[1, 0]) - 1
        density = (months * _chebyshev(series, scaled) + knots * math.log(1 - at[0] ** 2)) / 2
        density -= (shape + knots * months / 2) * math.log(rate + _squares(sums, at[0], at[1]) / 2)
        if attempt < 0 or math.log(noise[attempt, 2]) < density - best:
            best = density
        else:
            at[k] = before
    return _squares(sums, at[0], at[1])


def update_anomaly_parameters(
    persistence: float,
    decay: float,
    sums: NDArray,
    series: NDArray,
    size: tuple[int, int],
    priors: Priors,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    """New persistence, decay and innovation variance. `size` is (knots, months)."""
    at = np.array([persistence, math.log(decay)])
    bounds = np.array([priors.persistence, np.log(priors.decay)])
    prior = float(priors.innovation.shape), float(priors.innovation.rate)
    squares = _walk(at, bounds, sums.copy(), series, size, prior, rng.random((_TRIES, 3)))
    return at[0], math.exp(at[1]), priors.innovation.given(math.prod(size), squares, rng)


def stretch_factor(
    slope: float, curvature: float, variance: float, priors: Priors, rng: np.random.Generator
) -> float:
    """A factor for the anomaly and its sd together: the non-centred half of an interweaving.

    The likelihood is normal in the factor, and proposes it; the sd's prior accepts or refuses.
    """
    noise, chance = rng.standard_normal(), rng.random()
    factor = 1 + slope / curvature + noise / math.sqrt(curvature) if curvature > 0 else 0.0
    if factor <= 0:
        return 1.0
    shape, rate = priors.innovation
    gain = -(2 * shape + 1) * math.log(factor) - rate / variance * (factor**-2 - 1)
    return factor if math.log(chance) < gain else 1.0
