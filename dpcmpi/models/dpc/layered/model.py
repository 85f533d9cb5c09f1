"""The layered model as the entry points see it: a `samplers.Layout`."""

import logging
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.chains import Outcome, run_chains
from dpcmpi.engine.sampler import Step
from dpcmpi.engine.timing import timed
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, to_strips
from dpcmpi.models.dpc.layered.checking import check
from dpcmpi.models.dpc.layered.definition import CATCH_PRIORS, Priors
from dpcmpi.models.dpc.layered.draws.background import Background
from dpcmpi.models.dpc.layered.draws.mean import STORED, PosteriorMean
from dpcmpi.models.dpc.layered.draws.profile import Profile
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.fitted import FittedLayers, read_draw
from dpcmpi.models.dpc.layered.geometry.scales import build_basis, choose_spacing
from dpcmpi.models.dpc.layered.inference.posterior import SMALLEST_ERROR
from dpcmpi.models.dpc.layered.plan import (
    choose_teams,
    footprint,
    plan,
    require_memory,
    stopping_rule,
)
from dpcmpi.models.dpc.layered.repeats import averaged
from dpcmpi.models.dpc.layered.sampler import LayeredSampler
from dpcmpi.models.dpc.layered.scaling import on_own_scale
from dpcmpi.models.dpc.layered.stretch import choose_stretch
from dpcmpi.models.dpc.options import FitOptions
from dpcmpi.models.dpc.products.predictions import Forecast
from dpcmpi.models.dpc.study.calendar import ANY_GAP
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, Scale, sample_of
from dpcmpi.models.dpc.study.tails import Tails
from dpcmpi.models.dpc.study.transform import LogLink
from dpcmpi.models.dpc.validation.holdout import Length
from dpcmpi.parallel import memory
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.spread import Spread
from dpcmpi.parallel.sums import order_free_mean
from dpcmpi.parallel.teams import Teams
from dpcmpi.results import pieces
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.folder import RunFolder
from dpcmpi.results.pieces import Cutter
from dpcmpi.results.scores import Predictive

log = logging.getLogger(__name__)


class Prepared(NamedTuple):
    """A strip's records, and the study, on the layers' own scale."""

    study: Study
    records: Records
    strip: Strip
    teams: Teams
    profile: Profile | None
    error_variance: float
    """The mean over all the rows."""
    platform_days: NDArray[np.int64]
    month_counts: NDArray[np.int64]
    scatter: float
    """See `repeats`."""


class Found(NamedTuple):
    """What every rank needs of the first team's sampler, besides its draws."""

    training: Training
    """Without its columns."""
    misfit: float
    held: NDArray[np.intp]
    parameters: NDArray[np.float64]
    """The likelihood's."""

    @classmethod
    def of(cls, sampler: LayeredSampler) -> "Found":
        training, pilot = sampler.training.with_columns({}), sampler.pilot
        return cls(training, pilot.misfit, sampler.partition.held, pilot.parameters)


class LayeredLayout:
    """Layers for a study, down to the spacing asked for or to one that suits its rows."""

    default_warmup = LayeredSampler.default_warmup
    load = FittedLayers.from_arrays

    def __init__(
        self, study: Study, records: Records, options: FitOptions, ranks: Communicator
    ) -> None:
        self.study, self.options, self.ranks = study, options, ranks
        self.background = None
        if options.background:
            self.background, sample = Background.read(options, study), sample_of(records, ranks)
            observed = study.transform.inverse(study.scale.values(sample.value))
            self.background.check(options.background, sample.coordinates, observed)
            self.background = self.background.transformed(study.transform)
            if self.background.has_seasons:  # months without rows fall back on its cycle
                self.study = replace(study, longest_gap=ANY_GAP)
        self.choices = []
        if not options.spacing:
            self.choices.append(choose_spacing(study, records.coordinates, ranks))
        self.spacing: float = options.spacing or self.choices[0].announce()
        if not options.stretch:
            sample = sample_of(records, ranks)
            self.choices.append(choose_stretch(study, sample, self.spacing, self.background))
        stretch = options.stretch or self.choices[-1].announce()
        barriers = bool(options.barriers)
        self.basis = build_basis(study, records, self.spacing, barriers, ranks, stretch)

    def prepared(self, records: Records, chains: int, strips: int | None) -> Prepared:
        """From any share of the records, unless they cannot fit in the strips' memory."""
        records, ranks = records._replace(time=self.basis.timed(records.time)), self.ranks
        study, records, profile = on_own_scale(self.study, records, self.background, ranks)
        errors = np.fmax(records.error_variance, SMALLEST_ERROR**2, dtype=np.float64)
        days = np.unique(records.platform_day[: None if study.terms.platform_offsets else 0])
        error_variance = order_free_mean(errors, ranks)
        days = np.unique(np.concatenate(ranks.allgather(days)))
        counts = ranks.total(np.bincount(records.time.astype(int), minlength=study.months))
        records, scatter = averaged(records, self.basis, ranks)
        rows = sum(ranks.allgather(records.key.size))
        teams = Teams.of(ranks, *choose_teams(rows, chains, ranks.size, strips))
        with ranks.together():
            require_memory(rows, teams.size)
        records, strip = to_strips(records, study.region, self.basis.ordering, teams)
        facts = error_variance, days, counts, scatter
        return Prepared(study, records, strip, teams, profile, *facts)

    def _fitted(
        self,
        prepared: Prepared,
        found: Found,
        stored: Sequence[Path | Arrays],
        path: Path | None,
    ) -> FittedLayers:
        """Long arrays go in pieces beside `path`. With none, every rank holds them."""
        study, records, strip, teams, profile, *_ = prepared
        ranks, (training, misfit, held, parameters) = self.ranks, found
        cutter = Cutter.for_rows(ranks, training.size) if path else Cutter(ranks, sys.maxsize)
        where = records.coordinates.subset(strip.order[: None if teams.index == 0 else 0])
        mean = PosteriorMean.of(training, (read_draw(each, STORED) for each in stored), cutter)
        columns = {f"row_{k}": cutter.cut(Spread(ranks, x)) for k, x in where._asdict().items()}
        arrays = columns | mean.to_arrays()
        if path:
            with ranks.together():
                pieces.save_shares(path, arrays)
            arrays = pieces.as_stored(path, arrays)
        quietest = profile.spread.min() if profile else 1.0
        return FittedLayers(
            terms=study.terms,
            sea=study.sea,
            first_year=study.first_year,
            months=study.months,
            scale=Scale(
                float(study.transform.inverse(np.array(self.study.scale.centre))),
                study.scale.unit * misfit * quietest,
            ),
            error_variance=prepared.error_variance / misfit**2,
            platforms=study.platforms,
            platform_days=prepared.platform_days,
            month_counts=prepared.month_counts,
            scatter=prepared.scatter,
            region=study.region,
            own=study.scale,
            background=self.background,
            profile=profile,
            transform=study.transform.with_parameters(parameters),
            setting=study.setting,
            longest_gap=study.longest_gap,
            training=training.with_columns({name: arrays[f"row_{name}"] for name in where._fields}),
            stored=stored,
            mean=PosteriorMean.from_arrays(arrays),
            held=held.tolist(),
        )

    def _sampler(self, prepared: Prepared) -> Any:
        if not prepared.teams.working:
            return None
        priors = CATCH_PRIORS if isinstance(self.study.transform, LogLink) else Priors()
        return LayeredSampler(prepared.study, self.basis, *prepared[1:3], priors)

    def scatter(
        self, records: Records
    ) -> Callable[[FitOptions, RunFolder], tuple[FittedLayers, Outcome]]:
        chains, ranks = self.options.chains, self.ranks
        prepared = self.prepared(records, chains, self.options.strips)
        study, own, _, teams, *_ = prepared
        if teams.index == 0:  # the root's, which checks the disk
            self.footprint = footprint(study, self.basis, own, self.options, teams.team)
        log.info(
            "%d layers, %d months; %d chain(s), %d at a time, in %d strip(s) each",
            *(len(self.basis.layers), self.study.months, chains),
            *(min(teams.count * LANES, chains), teams.size),
        )

        def sample(options: FitOptions, folder: RunFolder) -> tuple[FittedLayers, Outcome]:
            sampler = self._sampler(prepared)
            outcome = run_chains(
                sampler, options, folder, teams, stopping_rule(options, self.study)
            )
            found = ranks.broadcast(sampler and Found.of(sampler))
            with timed("calibration"):
                checked = None
                if teams.index == 0:
                    sampler.free_chains()
                    checked = check(study, own, sampler.posterior, sampler.pilot, options.seed)
            del sampler
            memory.trim()
            stored = outcome.draws.field_files()
            fitted = self._fitted(prepared, found, stored, folder / "model.h5")
            if checked := ranks.broadcast(checked):
                fitted.calibration, fitted.tails = checked, Tails(**checked["tails"])
            return fitted, outcome

        return sample

    def _short_chains(self, sampler: LayeredSampler, length: Length) -> Iterator[Arrays]:
        """The draws of eight chains, which share the length."""
        warmup = min(length.warmup // LANES, self.default_warmup)

        def steps(number: int) -> list[Step]:
            return [Step(self.options.seed, chain, number, warmup) for chain in range(LANES)]

        sampler.cutter = Cutter(sampler.cutter.ranks, sys.maxsize)
        sampler.start(steps(0))
        for number in range(1, warmup + math.ceil(length.draws / LANES) * length.thin + 1):
            sampler.sweep(steps(number))
            if number > warmup and (number - warmup) % length.thin == 0:
                yield from sampler.fields()

    def predict_held_out(self, training: Records, held: Records, length: Length) -> Predictive:
        prepared, ranks = self.prepared(training, 1, None), self.ranks
        sampler = self._sampler(prepared)
        stored = list(self._short_chains(sampler, length)) if sampler else []
        if prepared.teams.size < ranks.size:
            stored = ranks.broadcast(stored)
        found = ranks.broadcast(sampler and Found.of(sampler))
        fitted = self._fitted(prepared, found, stored, None)
        forecast = Forecast(fitted, held.key.size)
        if held.key.size:
            for batch in fitted.row_draws(held.coordinates):
                forecast.add(batch)
            forecast.centre_on(fitted.row_mean(held.coordinates))
        return forecast.result(held.error_variance * self.study.scale.unit**2, held.effort)

    def plan(self, records: Records, ranks: int) -> dict[str, Any]:
        study, records, _ = on_own_scale(self.study, records, self.background, self.ranks)
        records = averaged(records, self.basis, self.ranks).records
        self.footprint = footprint(study, self.basis, records, self.options, self.ranks)
        return plan(study, self.basis, records, self.options, ranks, self.ranks)
