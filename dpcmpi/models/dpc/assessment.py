"""How well the model fits each row: DIC, PPLC, predictive p-values and outlier probabilities.

Each rank goes through stored draws over its own strip. The plain criteria integrate the true
values (theta) out, and so compare any two runs on the same rows. The `_theta` ones condition on
draws of theta, as the paper does, and mean something only where instrument errors are known.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc import passes
from dpcmpi.models.dpc.kernels import Points, fill_average
from dpcmpi.models.dpc.sampler import AtlasSampler
from dpcmpi.numerics.jit import inline, loop
from dpcmpi.numerics.random import branch, normal, subkey, uniform
from dpcmpi.results.arrays import Arrays


def assessed_draws(rows: int) -> int:
    """Fewer for large data sets, whose criteria are sums over so many rows that they need fewer."""
    return min(max(20_000_000 // rows, 16), 100)


class Means(NamedTuple):
    """Running means over draws, a row at a time. Errors are the observation less the model."""

    residual: NDArray[np.float32]
    unresolved: NDArray[np.float32]
    offset: NDArray[np.float32]
    p_value: NDArray[np.float32]
    outlier: NDArray[np.float32]
    theta_error: NDArray[np.float32]


@inline
def _densities(
    residual: float, variance: float, chance: float, extra: float
) -> tuple[float, float]:
    """The log density of a residual, and the probability that its row is an outlier."""
    log_density = -(math.log(2 * math.pi * variance) + residual**2 / variance) / 2
    if chance == 0:
        return log_density, 0.0
    wide = variance + extra
    log_wide = math.log(chance) - (math.log(2 * math.pi * wide) + residual**2 / wide) / 2
    outlier = 1 / (1 + (1 - chance) * math.exp(log_density - log_wide))
    if outlier > 0.5:
        return log_wide - math.log(outlier), outlier
    return log_density + math.log((1 - chance) / (1 - outlier)), outlier


@loop
def _add_draw(
    points: Points,
    rows: passes.Rows,
    noise: NDArray,
    count: int,
    key: Any,
    means: Means,
    sums: NDArray,
) -> None:
    """`rows.precision` holds the unresolved variance here. `sums` is (cell, 4)."""
    chance, extra = noise[0], noise[1]
    for group, cell in enumerate(points.cell):
        for row in range(points.start[group], points.stop[group]):
            residual, unresolved = np.float64(rows.residual[row]), np.float64(rows.precision[row])
            error = np.float64(rows.error_variance[row])
            log_density, outlier = _densities(residual, unresolved + error, chance, extra)
            above = (1 - chance) * math.erfc(residual / math.sqrt(2 * (unresolved + error))) / 2
            if chance > 0:
                above += (
                    chance * math.erfc(residual / math.sqrt(2 * (unresolved + error + extra))) / 2
                )
            stream = branch(branch(key, cell), row - points.start[group])
            spread = error + extra * (uniform(stream, 0) < outlier)
            share = spread / (spread + unresolved)
            theta_error = share * residual + math.sqrt(share * unresolved) * normal(stream, 1)
            sums[cell, 0] -= 2 * log_density
            sums[cell, 1] += residual**2 + unresolved + error + chance * extra
            sums[cell, 2] -= 2 * _densities(theta_error, error, chance, extra)[0]
            sums[cell, 3] += theta_error**2 + error + chance * extra
            offset = rows.value[row] - rows.target[row]
            means.residual[row] += (residual - means.residual[row]) / count
            means.unresolved[row] += (unresolved - means.unresolved[row]) / count
            means.offset[row] += (offset - means.offset[row]) / count
            means.p_value[row] += (above - means.p_value[row]) / count
            means.outlier[row] += (outlier - means.outlier[row]) / count
            means.theta_error[row] += (theta_error - means.theta_error[row]) / count


@loop
def _plug_in(points: Points, error: NDArray, noise: NDArray, means: Means, sums: NDArray) -> None:
    """The deviances at the posterior means."""
    for group, cell in enumerate(points.cell):
        for row in range(points.start[group], points.stop[group]):
            variance = np.float64(error[row])
            marginal = np.float64(means.residual[row]), variance + means.unresolved[row]
            sums[cell, 0] -= 2 * _densities(*marginal, noise[0], noise[1])[0]
            given_theta = np.float64(means.theta_error[row]), variance
            sums[cell, 1] -= 2 * _densities(*given_theta, noise[0], noise[1])[0]


def assess(
    sampler: AtlasSampler, draws: Iterable[Arrays], seed: int
) -> tuple[dict[str, float], Means]:
    """The criteria in the data's units, and the strip's rows' means. Collective over the team."""
    state, unit = sampler.state, sampler.fitted.scale.unit
    strip, offsets = state.strip, state.offsets
    points, rows = strip.points, strip.rows
    voyages = strip.team.broadcast(sampler.fitted.voyages)
    means = Means(*np.zeros((len(Means._fields), points.x.size), np.float32))
    sums, at_means = np.zeros((strip.lattice.cells, 4)), np.zeros((strip.lattice.cells, 2))
    noise, count = np.zeros(4), 0
    rows.target[:] = rows.value
    for count, draw in enumerate(draws, 1):
        if offsets:
            offsets.platform[:] = draw["platform"]
            offsets.take_daily(voyages, draw["daily"])
            offsets.apply()
        state.field[state.held] = draw["field"][state.held]
        passes.spread_field(points, rows, state.field)
        passes.fill_residuals(points, rows, draw["mean_shapes"])
        fill_average(points, draw["noise_shapes"], draw["knot_variance"], rows.precision)
        _add_draw(points, rows, draw["noise"], count, subkey(seed, -2, count), means, sums)
        noise += draw["noise"]
    _plug_in(points, rows.error_variance, noise / count, means, at_means)
    deviance, loss, theta_deviance, theta_loss = strip.team.total(sums).sum(axis=0) / count
    plugged, theta_plugged = strip.team.total(at_means).sum(axis=0)
    change_of_units = 2 * strip.counts.sum() * math.log(unit)
    criteria = {
        "dic": 2 * deviance - plugged + change_of_units,
        "effective_parameters": deviance - plugged,
        "pplc": loss * unit**2,
        "dic_theta": 2 * theta_deviance - theta_plugged + change_of_units,
        "pplc_theta": theta_loss * unit**2,
    }
    return criteria, means
