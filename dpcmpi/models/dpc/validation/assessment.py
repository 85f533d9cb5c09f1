"""How well the model fits each row: DIC, PPLC, predictive p-values and outlier probabilities.

Each rank goes through stored draws at the rows of one strip. The plain criteria integrate the true
values (theta) out, and so compare any two runs on the same rows. The `_theta` ones condition on
draws of theta, as the paper does, and mean something only where instrument errors are known.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products.predictions import row_blocks
from dpcmpi.models.dpc.products.tables import extreme_shares, row_table
from dpcmpi.models.dpc.study.catches import effort_of
from dpcmpi.models.dpc.study.fitted import FittedModel, RowDraws
from dpcmpi.models.dpc.study.records import (
    assumed_errors,
    bounds_of,
    error_variances,
    is_celsius,
    is_hydrographic,
    row_keys,
)
from dpcmpi.models.dpc.study.tiles import divide
from dpcmpi.models.dpc.study.transform import LogLink
from dpcmpi.models.dpc.validation.catches import assess_catches
from dpcmpi.models.dpc.validation.totals import by_year
from dpcmpi.numerics.jit import inline, jit, loop
from dpcmpi.numerics.random import branch, hash_integers, normal, uniform
from dpcmpi.observations.table import Observations
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.route import Route
from dpcmpi.parallel.sums import order_free_sum
from dpcmpi.parallel.teams import Teams

CRITERIA = ("dic", "effective_parameters", "pplc", "dic_theta", "pplc_theta")
_COLUMNS = ("fitted", "theta", "offset", "p_value", "outlier_probability")


def assessed_draws(rows: int) -> int:
    """Fewer for large data sets, whose criteria are sums over so many rows that they need fewer."""
    return min(max(3_000_000 // rows, 16), 64)


class Means(NamedTuple):
    """Means over the draws, by row. Errors are the observation less the model."""

    residual: NDArray[np.float64]
    unresolved: NDArray[np.float64]
    offset: NDArray[np.float64]
    chance: NDArray[np.float64]
    extra: NDArray[np.float64]
    p_value: NDArray[np.float64]
    outlier: NDArray[np.float64]
    theta_error: NDArray[np.float64]
    deviance: NDArray[np.float64]
    loss: NDArray[np.float64]
    theta_deviance: NDArray[np.float64]
    theta_loss: NDArray[np.float64]


@inline
def _densities(
    residual: float, variance: float, chance: float, extra: float
) -> tuple[float, float]:
    """log p, and the probability w / p that the row is an outlier, where

    p = (1 - chance) N(residual; 0, variance) + w,   w = chance N(residual; 0, variance + extra).
    """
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
def _add_draws(
    value: NDArray, errors: NDArray, keys: NDArray, draws: RowDraws, done: int, sums: Means
) -> None:
    """Add a batch to the sums. With r the residual, u the unresolved variance and e the error's:

    deviance = -2 log p(r | u + e),   loss = r^2 + u + e + chance extra,   p-value = P(new r > r).
    The observation less theta is drawn from N(s r, s u), s = e / (e + u), where an outlier's e has
    `extra` added. It then stands for r, with u = 0, in the criteria given theta.
    """
    for draw in range(draws.field.shape[0]):
        for row in range(value.size):
            offset, unresolved, error = (
                draws.offset[draw, row],
                draws.variance[draw, row],
                errors[row],
            )
            chance, extra = draws.outlier_probability[draw, row], draws.outlier_variance[draw, row]
            residual, variance = value[row] - offset - draws.field[draw, row], unresolved + error
            log_density, outlier = _densities(residual, variance, chance, extra)
            above = (1 - chance) * math.erfc(residual / math.sqrt(2 * variance)) / 2
            if chance > 0:
                above += chance * math.erfc(residual / math.sqrt(2 * (variance + extra))) / 2
            stream = branch(keys[row], done + draw)
            spread = error + extra * (uniform(stream, 0) < outlier)
            share = spread / (spread + unresolved)
            theta_error = share * residual + math.sqrt(share * unresolved) * normal(stream, 1)
            sums.residual[row] += residual
            sums.unresolved[row] += unresolved
            sums.offset[row] += offset
            sums.chance[row] += chance
            sums.extra[row] += extra
            sums.p_value[row] += above
            sums.outlier[row] += outlier
            sums.theta_error[row] += theta_error
            sums.deviance[row] -= 2 * log_density
            sums.loss[row] += residual**2 + variance + chance * extra
            sums.theta_deviance[row] -= 2 * _densities(theta_error, error, chance, extra)[0]
            sums.theta_loss[row] += theta_error**2 + error + chance * extra


@jit
def _plug_in(residual: NDArray, variance: NDArray, means: Means) -> NDArray:
    """Each row's deviance, -2 log p(residual | variance), at the mean outlier mixture."""
    out = np.empty(residual.size)
    for row in range(out.size):
        mixture = means.chance[row], means.extra[row]
        out[row] = -2 * _densities(residual[row], variance[row], *mixture)[0]
    return out


def within_bounds(above: NDArray, bound: NDArray, keys: NDArray[np.uint64]) -> NDArray:
    """P-values, drawn evenly from those that a bound allows. `above` is that of the bound."""
    share = (keys >> np.uint64(11)) * 2.0**-53
    return np.select([bound < 0, bound > 0], [above + share * (1 - above), share * above], above)


def _assess_block(
    fitted: FittedModel,
    frame: pd.DataFrame,
    observed: NDArray,
    stated: NDArray,
    effort: NDArray,
    seed: int,
    most: int,
) -> dict[str, NDArray]:
    """Each row's share of the criteria, and its entries in the table of rows."""
    transform, square = fitted.transform, fitted.scale.unit**2
    labels = row_keys(frame)
    keys = hash_integers(seed, np.full(labels.size, -2), labels)
    if isinstance(transform, LogLink):
        return assess_catches(fitted, frame, observed, effort, keys, most)
    value, slope = transform.forward(observed / effort), transform.slope(observed / effort) / effort
    error = assumed_errors(stated.astype(np.float64) * slope**2 / square) * square
    totals, done = np.zeros((len(Means._fields), len(frame))), 0
    means = Means(*totals)
    for batch in fitted.row_draws(fitted.coordinates(frame), seen=True, most=most):
        whole = RowDraws(*(np.broadcast_to(part, batch.field.shape) for part in batch))
        _add_draws(value, error, keys, whole, done, means)
        done += len(batch.field)
    totals /= done
    plugged = _plug_in(means.residual, means.unresolved + error, means)
    bound = transform.bounds(observed, bounds_of(frame))
    allowed = np.where(bound < 0, 1 - means.p_value, means.p_value).clip(1e-12)
    spread = np.maximum(means.loss - means.residual**2 - means.chance * means.extra, 0)

    def criterion(deviance: NDArray) -> NDArray:
        """In the data's units, so that runs with other transforms compare."""
        return np.where(bound, -2 * np.log(allowed), deviance - 2 * np.log(slope))

    return {
        "dic": criterion(2 * means.deviance - plugged),
        "effective_parameters": (means.deviance - plugged) * (bound == 0),
        "pplc": means.loss,
        "dic_theta": criterion(
            2 * means.theta_deviance - _plug_in(means.theta_error, error, means)
        ),
        "pplc_theta": means.theta_loss,
        "fitted": effort * transform.inverse(value - means.offset - means.residual),
        "theta": effort * transform.inverse(value - means.offset - means.theta_error),
        "offset": means.offset,
        "p_value": within_bounds(means.p_value, bound, keys),
        "outlier_probability": means.outlier * (bound == 0),
        "expected": effort * transform.mean(value - means.residual, np.sqrt(spread)),
    }


def _to_strips(frame: pd.DataFrame, options: FitOptions, ranks: Communicator) -> Route:
    """A rank's rows may lie anywhere, and would then need the draws of every tile."""
    assert options.region is not None
    lon, lat = (frame[name].to_numpy(np.float64) for name in ("lon", "lat"))
    division = divide(Region.of(*options.region), lon, lat, ranks.size, ranks)
    return Route(Teams.as_one(ranks), division.strip)


def assess(
    fitted: FittedModel, observations: Observations, options: FitOptions, ranks: Communicator
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The summary's `assessment`, and this rank's part of the table of rows. Collective."""
    frame, variable = observations.frame, options.variable
    stated = error_variances(frame, is_celsius(variable, observations.units), options.error)
    route, most = _to_strips(frame, options, ranks), assessed_draws(int(fitted.month_counts.sum()))
    own = route.send_table(frame)
    stated = route.send(stated)
    found = {name: np.empty(len(own), np.float32) for name in (*CRITERIA, *_COLUMNS, "expected")}
    for block in row_blocks(fitted, own["lon"].to_numpy(), own["lat"].to_numpy()):
        rows = own.iloc[block]
        value = rows[variable].to_numpy(np.float64, copy=True)
        effort = effort_of(rows, options)
        shares = _assess_block(fitted, rows, value, stated[block], effort, options.seed, most)
        for name, values in shares.items():
            found[name][block] = values
    found |= {name: route.send_back(found[name]) for name in _COLUMNS}
    criteria: dict[str, Any] = {name: order_free_sum(found.pop(name), ranks) for name in CRITERIA}
    expected = found.pop("expected")
    if not is_hydrographic(variable, observations.units):
        sums = by_year(own, own[variable].to_numpy(np.float64), expected, ranks)
        criteria |= {"totals": sums} if sums else {}
    table = row_table(frame, variable, found, [axis.column for axis in fitted.setting.axes])
    return criteria | {"p_values": extreme_shares(table, ranks)}, table
