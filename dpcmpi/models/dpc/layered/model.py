"""The layered model as the entry points see it: a `samplers.Layout`."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.engine.chains import Outcome, run_chains
from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_strip_order
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.background import Background
from dpcmpi.models.dpc.layered.draws.field import Training
from dpcmpi.models.dpc.layered.fitted import FittedLayers
from dpcmpi.models.dpc.layered.geometry.scales import build_basis, choose_spacing
from dpcmpi.models.dpc.layered.mcmc.pilot import Pilot
from dpcmpi.models.dpc.layered.mcmc.posterior import SMALLEST_ERROR
from dpcmpi.models.dpc.layered.plan import ROW_BYTES, STRIP_ROW_BYTES, choose_teams, plan
from dpcmpi.models.dpc.layered.sampler import LayeredSampler
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products.predictions import Forecast
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, Scale, scale_of
from dpcmpi.models.dpc.validation.holdout import Length
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.scores import Prediction

log = logging.getLogger(__name__)

FENCE = 5.0
"""How far out a value is absurd: in widths of the central 98%, beyond its ends."""


def _everyone(records: Records, ranks: Communicator) -> Records:
    """All the ranks' records, in an order that does not depend on who read them."""
    every = Records._make(np.concatenate(ranks.allgather(column)) for column in records)
    return every.subset(np.argsort(every.key))


def _recentred(study: Study, records: Records) -> tuple[Study, Records]:
    """The level's prior is about the centre, which rows with large errors must therefore not move:
    the platforms' offsets would take up the difference, and the maps keep it."""
    values, (centre, unit) = records.value.astype(np.float64), study.scale
    shift = float(np.average(values, weights=1 / (1 + np.fmax(records.error_variance, 0))))
    study = dataclasses.replace(study, scale=Scale(centre + unit * shift, unit))
    return study, records._replace(value=(values - shift).astype(np.float32))


def _fenced(study: Study, records: Records) -> tuple[Study, Records]:
    """Bring in any absurd value to where it is merely a gross outlier, and take the scale anew."""
    values, (centre, unit) = records.value.astype(np.float64), study.scale
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    fenced = values.clip(low - FENCE * (high - low), high + FENCE * (high - low))
    if low == high or np.array_equal(fenced, values):
        return study, records
    return _on_own_scale(study, records, centre + unit * fenced)


def _on_own_scale(study: Study, records: Records, values: NDArray) -> tuple[Study, Records]:
    """The records with these values, which are in the data's units."""
    scale = scale_of(values, Communicator())
    errors = records.error_variance * (study.scale.unit / scale.unit) ** 2
    records = records._replace(value=(values - scale.centre) / scale.unit, error_variance=errors)
    return dataclasses.replace(study, scale=scale), records


class LayeredLayout:
    """Layers for a study, down to the spacing asked for or to one that suits its rows."""

    default_warmup = LayeredSampler.default_warmup
    load = FittedLayers.from_arrays
    _pilot: Pilot | None = None
    """That of the fit, once it has been sampled. A refit starts from it."""
    _keys: NDArray[np.int64]
    """Those of the pilot's rows."""

    def __init__(
        self, study: Study, records: Records, options: FitOptions, ranks: Communicator
    ) -> None:
        self.study, self.options, self.ranks = study, options, ranks
        records, self.background = _everyone(records, ranks), None
        where = records.coordinates
        if options.background:
            self.background = Background.read(options.background, options.variable, study.region)
            self.background.check(options.background, where, self._values(records))
        self.choices = [] if options.spacing else [choose_spacing(study, where)]
        self.spacing: float = options.spacing or self.choices[0].announce()
        self.basis = build_basis(study, where, self.spacing, bool(options.barriers))

    def _values(self, records: Records) -> np.ndarray:
        return self.study.scale.centre + self.study.scale.unit * records.value.astype(np.float64)

    def _prepared(self, records: Records) -> tuple[Study, Training, Records]:
        """Every rank's records in strip order, less the background, on their own scale."""
        records, study = (
            in_strip_order(_everyone(records, self.ranks), self.basis.tiles),
            self.study,
        )
        if self.background:
            values = self._values(records) - self.background.at(records.coordinates)
            study, records = _on_own_scale(study, records, values)
        if study.terms.outliers:
            study, records = _fenced(study, records)
        study, records = _recentred(study, records)
        return study, Training(self.basis, records.coordinates), records

    def _fitted(
        self, study: Study, training: Training, records: Records, misfit: float
    ) -> FittedLayers:
        errors = np.fmax(records.error_variance, SMALLEST_ERROR**2)
        days = np.unique(records.platform_day)
        fitted = FittedLayers(
            terms=study.terms,
            sea=study.sea,
            first_year=study.first_year,
            months=study.months,
            scale=Scale(self.study.scale.centre, study.scale.unit * misfit),
            error_variance=float(errors.mean(dtype=np.float64)) / misfit**2,
            platforms=study.platforms,
            platform_days=days if study.terms.platform_offsets else days[:0],
            month_counts=np.bincount(records.time.astype(int), minlength=study.months),
            region=study.region,
            own=study.scale,
            background=self.background,
            basis=self.basis,
            where=records.coordinates,
        )
        fitted.training = training
        return fitted

    def _sampler(self, teams: Teams, study: Study, training: Training, records: Records) -> Any:
        return (
            LayeredSampler(study, training, records, teams.team, Priors())
            if teams.working
            else None
        )

    def scatter(
        self, records: Records
    ) -> Callable[[FitOptions, RunFolder], tuple[FittedLayers, Outcome]]:
        chains, ranks = self.options.chains, self.ranks
        rows = sum(ranks.allgather(records.key.size))
        teams = Teams.of(ranks, *choose_teams(rows, chains, ranks.size, self.options.strips))
        with ranks.together():
            size = rows * (ROW_BYTES + STRIP_ROW_BYTES / teams.size)
            memory.require(size, f"{rows:,} rows", "--preset lattice needs far less")
        prepared = self._prepared(records)
        log.info(
            "%d layers, %d months; %d chain(s), %d at a time, in %d strip(s) each",
            *(len(self.basis.layers), self.study.months, chains),
            *(min(teams.count * LANES, chains), teams.size),
        )

        def sample(options: FitOptions, folder: RunFolder) -> tuple[FittedLayers, Outcome]:
            sampler = self._sampler(teams, *prepared)
            outcome = run_chains(sampler, options, folder, teams)
            self._pilot = pilot = ranks.broadcast(sampler and sampler.pilot)
            self._keys, fitted = prepared[2].key, self._fitted(*prepared, pilot.misfit)
            fitted.stored = outcome.draws.field_files()
            return fitted, outcome

        return sample

    def predict_held_out(self, training: Records, held: Records, length: Length) -> Prediction:
        forecast = self.forecast_held_out(training, held, length)
        return forecast.result(held.error_variance * self.study.scale.unit**2)

    def forecast_held_out(self, training: Records, held: Records, length: Length) -> Forecast:
        """Eight chains share the warm-up's sweeps and the draws between them."""
        prepared, ranks, stored = self._prepared(training), self.ranks, []
        teams = Teams.of(ranks, *choose_teams(prepared[2].key.size, 1, ranks.size, None))
        warmup, draws = (
            min(length.warmup // LANES, self.default_warmup),
            math.ceil(length.draws / LANES),
        )
        sampler = self._sampler(teams, *prepared)
        if sampler and self._pilot:
            place = pd.Index(self._keys).get_indexer(prepared[2].key)
            sampler.adopt(self._pilot._replace(inflation=self._pilot.inflation[place]))
        for sweep in range(warmup + draws * length.thin + 1 if sampler else 0):
            steps = [Step(self.options.seed, chain, sweep, warmup) for chain in range(LANES)]
            (sampler.sweep if sweep else sampler.start)(steps)
            if sweep > warmup and (sweep - warmup) % length.thin == 0:
                stored += sampler.fields()
        fitted = self._fitted(*prepared, ranks.broadcast(sampler and sampler.pilot.misfit))
        fitted.stored, forecast = ranks.broadcast(stored), Forecast(fitted, held.key.size)
        for batch in fitted.row_draws(held.coordinates) if held.key.size else ():
            forecast.add(batch)
        return forecast

    def plan(self, records: Records, ranks: int) -> dict[str, Any]:
        return plan(*self._prepared(records), self.options, ranks)
