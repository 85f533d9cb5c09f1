"""Whether a fit's predictive intervals hold, on rows that a short refit is not shown.

The fit's own residuals cannot tell, since its finest layers follow the rows that it has seen. The
same rows give the shape of the predictions' tails.
"""

import logging
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.products.predictions import Forecast
from dpcmpi.models.dpc.products.predictive import Contaminated
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.study.tails import Tails
from dpcmpi.models.dpc.validation.assessment import within_bounds
from dpcmpi.models.dpc.validation.holdout import Length, block_numbers
from dpcmpi.numerics.random import hash_integers
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
ONE_IN, LEAST_ROWS, LEAST_BLOCKS = 10, 50, 2
LENGTH = Length(warmup=32, draws=64, thin=1)
POOR = 0.9
"""A warning says if the 95% intervals cover less, by over two standard errors."""


@runtime_checkable
class Forecaster(Protocol):
    """A layout that has been sampled, and can refit cheaply from what it has learned."""

    def forecast_held_out(self, training: Records, held: Records, length: Length) -> Forecast:
        """The training records are some of the fit's. Collective."""


def coverage(p_value: NDArray, block: NDArray) -> dict[str, Any]:
    """Of the central intervals. Rows of a block err together, which the standard errors allow."""
    _, block, sizes = np.unique(block, return_inverse=True, return_counts=True)
    hits = np.array([np.bincount(block, np.abs(2 * p_value - 1) <= each) for each in NOMINAL])
    share = hits.sum(axis=1) / block.size
    squares = ((hits - share[:, None] * sizes) ** 2).sum(axis=1) * sizes.size / (sizes.size - 1)
    return {
        "n": block.size,
        "n_blocks": sizes.size,
        "nominal": list(NOMINAL),
        "coverage": share.tolist(),
        "se": (np.sqrt(squares) / block.size).tolist(),
    }


def calibrate(
    model: Forecaster,
    study: Study,
    records: Records,
    seed: int,
    ranks: Communicator,
) -> dict[str, Any] | None:
    """None for too few rows. Collective."""

    def whole(values: NDArray) -> NDArray:
        return np.concatenate(ranks.allgather(values))

    block = block_numbers(study, records, seed)
    chosen = np.unique(whole(np.unique(block)))[::ONE_IN]
    held = np.isin(block, chosen)
    count, total = ranks.total(np.array([held.sum(), held.size]))
    if chosen.size < LEAST_BLOCKS or not LEAST_ROWS <= count <= total / 2:
        return None
    log.info("Checking the intervals on %s held-out rows", f"{count:,}")
    forecast = model.forecast_held_out(records.subset(~held), records.subset(held), LENGTH)
    stated = records.error_variance[held] * study.scale.unit**2
    values, keys = study.scale.values(records.value[held]), records.key[held]
    normal, blocks, tails = Contaminated(*forecast.moments(stated)), whole(block[held]), Tails()
    if not (study.transform or ranks.any(bool(records.bound.any()))):
        errors = whole((values - normal.mean) / np.sqrt(normal.variance))
        tails = Tails.of(errors[order := np.argsort(whole(keys))], blocks[order])
    p_value = normal.shaped(tails).below(normal.mean - values)
    p_value = within_bounds(p_value, records.bound[held], hash_integers(seed, 0 * keys, keys))
    return coverage(whole(p_value), blocks) | {"tails": tails._asdict()}


def at_95(found: dict[str, Any]) -> tuple[float, float]:
    """The coverage of the 95% intervals, and its standard error."""
    at = found["nominal"].index(0.95)
    return found["coverage"][at], found["se"][at]


def doubts(found: dict[str, Any]) -> list[str]:
    share, se = at_95(found)
    if share + 2 * se >= POOR:
        return []
    return [
        f"Only {share:.0%} of {found['n']:,} held-out rows lie within their 95% intervals, so the "
        "intervals are too narrow. Look for faulty cruises with `dpcmpi rows RUN --outliers`."
    ]
