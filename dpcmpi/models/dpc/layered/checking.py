"""The check of a fit's intervals on rows that are hidden from it, at the variances' mode."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.strips import to_strips
from dpcmpi.models.dpc.layered.geometry.sd_fields import Extremes
from dpcmpi.models.dpc.layered.inference import held_out
from dpcmpi.models.dpc.layered.inference.outliers import Mixture
from dpcmpi.models.dpc.layered.inference.pilot import EFFORT, Pilot
from dpcmpi.models.dpc.layered.inference.posterior import Posterior
from dpcmpi.models.dpc.layered.inference.propagation import Catches, Cavity, likelihood_of
from dpcmpi.models.dpc.products.predictive import Contaminated
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, gathered, sample_of
from dpcmpi.models.dpc.validation import calibration
from dpcmpi.models.dpc.validation.holdout import block_numbers
from dpcmpi.parallel.spread import Spread
from dpcmpi.parallel.teams import Teams

log = logging.getLogger(__name__)

CHECKED_ROWS, PERIODS = 300_000, 7
"""With twice as many rows or more, the check uses about so many: all those of so many periods."""


def _in_periods(time: NDArray, sample: NDArray, one_in: int) -> NDArray[np.bool_]:
    """Which of some times lie in periods that hold this share of a sample's."""
    share_before = np.searchsorted(np.sort(sample), time) / sample.size
    return (share_before * one_in * PERIODS).astype(np.int64) % one_in == 0


def _on_some_rows(
    study: Study, posterior: Posterior, records: Records, chosen: NDArray, hidden: NDArray
) -> tuple[Posterior, Records]:
    """Those that are not hidden keep what the pilot made of them. Collective."""
    basis, team = posterior.covariance.basis, posterior.strip.team
    records = records._replace(
        value=np.where(hidden, records.value, posterior.value[:, 0]),
        error_variance=np.where(hidden, posterior.error, posterior.covariance.error),
    )
    layout = study.region, basis.ordering, Teams.as_one(team)
    records, strip = to_strips(records.subset(chosen), *layout)
    settings = posterior.outliers, posterior.priors
    return Posterior.of(basis, study.region, records, strip, *settings), records


def check(
    study: Study, records: Records, posterior: Posterior, pilot: Pilot, seed: int
) -> dict[str, Any] | None:
    """The summary's `calibration`. Collective over the posterior's team, which it leaves spent."""
    team, rows = posterior.strip.team, posterior.strip.total_rows
    sample, one_in = sample_of(records, team), max(rows // CHECKED_ROWS, 1)
    checked = sample.subset(_in_periods(sample.time, sample.time, one_in))
    last = calibration.last_held_block(block_numbers(study, checked, seed), rows // one_in)
    if last is None:
        return None
    # The hidden rows may be the very ones that showed a month to be extreme.
    posterior.take_fields(posterior.fields._replace(extremes=Extremes()))
    hidden = block_numbers(study, records, seed) <= last
    if one_in > 1:
        chosen = _in_periods(records.time, sample.time, one_in)
        posterior, records = _on_some_rows(study, posterior, records, chosen, hidden)
        hidden = block_numbers(study, records, seed) <= last

    held = gathered(records.subset(hidden), team)
    log.info("Checking the intervals on %s held-out rows", f"{held.key.size:,}")
    found = held_out.forecast(posterior, pilot.theta, hidden, EFFORT)
    own = np.column_stack([*found, posterior.amplitude(pilot.theta)[hidden]])
    keys, every = (Spread(team, each).whole() for each in (records.key[hidden], own))
    error, variance, amplitude = every[np.argsort(keys)].T

    blocks = block_numbers(study, held, seed)
    if isinstance(likelihood := likelihood_of(study, held), Catches):
        predicted = likelihood.at(pilot.parameters).forecast(Cavity(-error, variance))
        return calibration.calibrate_catches(held, blocks, predicted, seed)
    chance, extra = np.multiply(Mixture(*pilot.mixture).typical, posterior.outliers)
    forecast = Contaminated(
        held.value - error, variance, np.full(error.size, chance), extra * amplitude**2
    )
    is_normal = not (study.transform or team.any(bool(records.bound.any())))
    return calibration.calibrate(held, blocks, forecast, is_normal, seed)
