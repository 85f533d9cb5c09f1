"""The layered model as the engine sees it: up to eight chains, which sweep together."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.layered.algebra.lanes import one_thread
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, to_strips
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.field import NO_STREAMS, Batch
from dpcmpi.models.dpc.layered.draws.monitor import Monitor
from dpcmpi.models.dpc.layered.draws.parameters import reported, typical_amplitude
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.inference import checkpoints, moves, pilot
from dpcmpi.models.dpc.layered.inference.held import Partition
from dpcmpi.models.dpc.layered.inference.outliers import Mixture
from dpcmpi.models.dpc.layered.inference.pilot import Pilot, Round, Sample
from dpcmpi.models.dpc.layered.inference.posterior import Posterior
from dpcmpi.models.dpc.layered.inference.propagation import Readings, likelihood_of
from dpcmpi.models.dpc.layered.inference.samples import sampled_rows
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.validation.holdout import block_numbers
from dpcmpi.numerics.random import subkey
from dpcmpi.parallel import memory
from dpcmpi.parallel.spread import Spread
from dpcmpi.parallel.teams import Teams
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.pieces import Cutter

log = logging.getLogger(__name__)

WARMUP_PATHS = 3
"""Of a move in the warm-up. Later ones take a single path."""
_ROWS_AT_ONCE = 1 << 16
_OF_A_DRAW, _OF_A_STATE = ("draw", "batch"), ("_conditional_mean", "_monitored_mean")


def _lanes(items: Sequence) -> list:
    """Spare lanes repeat the last chain."""
    return [*items, *[items[-1]] * (LANES - len(items))]


def _streams(steps: Sequence[Step]) -> NDArray[np.uint64]:
    return np.array([subkey(each.seed, each.chain, each.sweep) for each in _lanes(steps)])


def _generators(steps: Sequence[Step]) -> list[np.random.Generator]:
    return [each.generator() for each in _lanes(steps)]


class LayeredSampler:
    """A team's share of the model. Building one, and every method, is collective over the team."""

    default_warmup = 2
    width = LANES
    pilot: Pilot
    state: moves.State
    _mixture = np.zeros((2, LANES))
    _acceptance = np.ones(LANES)

    def __init__(
        self, study: Study, basis: Basis, records: Records, strip: Strip, priors: Priors
    ) -> None:
        """`records` are the strip's, on the study's scale."""
        self.study, self.basis, self._records, self._priors = study, basis, records, priors
        self.posterior = self._posterior_of(records, strip)
        self.cutter = Cutter.for_rows(strip.team, strip.total_rows)

    def _posterior_of(self, records: Records, strip: Strip) -> Posterior:
        region, outliers = self.study.region, self.study.terms.outliers
        likelihood = likelihood_of(self.study, records)
        return Posterior.of(self.basis, region, records, strip, outliers, self._priors, likelihood)

    @cached_property
    def training(self) -> Training:
        covariance = self.posterior.covariance
        return Training.of(covariance.share, covariance.gamma_weights, self.pilot.theta)

    @cached_property
    def partition(self) -> Partition:
        with one_thread():
            return Partition.of(self.pilot, self.posterior.prior, self.posterior.strip.total_rows)

    @cached_property
    def proposer(self) -> moves.Proposer:
        proposer = moves.Proposer.of(self.posterior, self.pilot, self.partition.free)
        self.posterior.free_tables()
        memory.trim()
        return proposer

    @cached_property
    def _monitor(self) -> Monitor:
        return Monitor(self.study, self.training, self.posterior.strip.team)

    def _sample(self, chosen: NDArray | None, is_first: bool) -> Sample:
        """Some of the rows, on strips of their own, or else all."""
        records, posterior, team = self._records, self.posterior, self.posterior.strip.team
        has_bounds = team.any(bool(records.bound.any()))
        if chosen is not None:
            layout = self.study.region, self.basis.ordering, Teams.as_one(team)
            records, strip = to_strips(records.subset(chosen), *layout)
            posterior = self._posterior_of(records, strip)
        is_tried = is_first and not (self.study.transform or has_bounds or self.basis.column)
        return Sample(posterior, block_numbers(self.study, records, 0) if is_tried else None)

    def search(self, saved: Arrays | None) -> Iterator[Callable[[], Arrays]]:
        """The pilot, round by round, on ever more of the rows."""
        if hasattr(self, "pilot"):
            return
        log.info("Finding the posterior mode of the variances")
        masks = [*sampled_rows(self._records, self.posterior.strip, self.basis.column), None]
        state, is_of_this_model = None, saved and "round_field_search_parts" in saved
        saved = saved if is_of_this_model else None
        with one_thread():
            for number in range(int(saved["round_sample"]) if saved else 0, len(masks)):
                sample = self._sample(masks[number], number == 0)
                posterior, strip = sample.posterior, sample.posterior.strip
                if saved and not state:
                    state = checkpoints.from_arrays(Round, saved, strip, "round")
                    state.take_up(posterior)
                else:
                    state = pilot.begin(posterior, number, state)
                for state in pilot.rounds(sample, state):  # noqa: B020
                    yield partial(checkpoints.to_arrays, state, strip, "round")
                del sample, posterior
                memory.trim()
        assert state is not None
        self.adopt(pilot.conclude(self.posterior, state))

    def adopt(self, found: Pilot) -> None:
        """Take up what a pilot has found on these rows."""
        self.pilot = found
        self.posterior.precondition_for(found.preconditioned)
        self.posterior.take_fields(found.fields)
        self.posterior.take_readings(Readings(found.shift, found.inflation), found.parameters)
        self.posterior.free_tables()
        memory.trim()

    def start(self, steps: Sequence[Step]) -> None:
        """At the mode. The warm-up's moves then take each chain its own way."""
        for _ in self.search(None):
            pass
        if self.partition.free.size:
            self.state = self.proposer.mode
        else:
            self.state = moves.held_at(self.posterior, self.pilot.theta)

    def sweep(self, steps: Sequence[Step]) -> None:
        """Draw the field and the outliers' mixture, and then move the sds."""
        if steps[0].tuning and not self.partition.free.size:
            return
        generators = _generators(steps)
        self._forget(*_OF_A_DRAW, *(_OF_A_STATE if self.partition.free.size else ()))
        self.draw = moves.draw_coefficients(self.posterior, self.state, _streams(steps))
        mixture = Mixture(*self.pilot.mixture)
        self._mixture = np.column_stack([mixture.draw(rng) for rng in generators])
        self._reported_theta = [
            self.partition.to_report(theta, rng)
            for theta, rng in zip(self.state.theta.T, generators, strict=True)
        ]
        if self.partition.free.size:
            paths = WARMUP_PATHS if steps[0].tuning else 1
            self.state, move = moves.move_sds(
                self.posterior, self.proposer, self.draw, paths, generators
            )
            self._acceptance = move.acceptance_probability

    def free_chains(self) -> None:
        """Keep only the posterior and what the pilot found."""
        self._forget(*_OF_A_DRAW, *_OF_A_STATE, "state", "proposer", "training", "_monitor")

    def _forget(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    def save(self) -> list[Arrays]:
        """With what the pilot found, so that a resumed chain needs no search."""
        strip, state = self.posterior.strip, self.state
        found = checkpoints.to_arrays(self.pilot, strip, "pilot")
        by_lane = {"theta": state.theta, "unexplained": state.unexplained}
        by_lane["weights"] = checkpoints.stored_rows(strip, state.weights)
        return [found | {name: x[..., k] for name, x in by_lane.items()} for k in range(LANES)]

    def can_restore(self, state: Arrays) -> bool:
        """Not the chains of formats 2 to 4, which were of another model."""
        return "pilot_fields_values" in state

    def restore(self, states: Sequence[Arrays]) -> None:
        strip = self.posterior.strip
        if not hasattr(self, "pilot"):
            self.adopt(checkpoints.from_arrays(Pilot, states[0], strip, "pilot"))
        theta, unexplained = (
            np.stack([state[name] for state in _lanes(states)], -1)
            for name in ("theta", "unexplained")
        )
        weights = np.stack([state["weights"][strip.numbers] for state in _lanes(states)], -1)
        at = self.posterior.covariance.variances(theta)
        self.state = moves.State(theta, at, weights, unexplained)

    def batch_of(
        self, state: moves.State, streams: NDArray, weights: NDArray, unexplained: NDArray
    ) -> Batch:
        """Spread over the team. The rows' weights are left out if no layer needs them."""
        posterior, team = self.posterior, self.posterior.strip.team
        resident = moves.resident_sums(posterior, state.at, weights, unexplained)
        if posterior.covariance.design.sheets["streamed"].any():
            by_row = posterior.strip.spread(weights.astype(np.float32))
        else:
            by_row = Spread(team, np.zeros((0, LANES), np.float32))
        return Batch(state.theta, self._mixture, streams, resident, by_row)

    @cached_property
    def batch(self) -> Batch:
        """The last sweep's draws."""
        draw = self.draw
        return self.batch_of(draw.state, draw.streams, draw.weights, draw.unexplained)

    @cached_property
    def _conditional_mean(self) -> Batch:
        """That of the last sweep's draws, given their theta."""
        state = self.draw.state
        weights = np.ascontiguousarray(state.weights)
        return self.batch_of(state, NO_STREAMS, weights, state.unexplained)

    @cached_property
    def _monitored_mean(self) -> NDArray[np.float32]:
        return self._monitor.values(self._conditional_mean)

    def _log_densities(self, rows: slice, is_normal: NDArray) -> NDArray[np.float64]:
        """Given the drawn field, and summed over whether the row is an outlier."""
        posterior, at = self.posterior, self.draw.state.at.of_rows(rows)
        residual = self.draw.residual[rows]
        variance = at.unresolved + posterior.error[rows, None]
        density = -(np.log(variance) + residual**2 / variance) / 2
        if posterior.outliers:
            chance, extra = self._mixture
            wide = variance + extra * at.amplitude**2
            as_outlier = np.log(chance) - (np.log(wide) + residual**2 / wide) / 2
            density = np.logaddexp(density + np.log1p(-chance), as_outlier)
        if not is_normal[rows].all():
            excess = self.pilot.shift[rows, None] - residual
            own = posterior.likelihood.log_density(rows, excess, variance)
            density = np.where(is_normal[rows, None], density, own)
        return density

    def _log_likelihood(self) -> NDArray[np.float64]:
        densities, is_normal = np.empty_like(self.draw.residual), ~self.posterior.likelihood.rows
        for first in range(0, len(densities), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            densities[rows] = self._log_densities(rows, is_normal)
        return self.posterior.strip.sums(densities.T)

    def trace(self) -> list[Arrays]:
        unit = self.study.scale.unit
        by_lane: Arrays = {
            "stat_solver_iterations": self.draw.iterations,
            "stat_variance_acceptance": self._acceptance,
            "stat_log_likelihood": self._log_likelihood(),
            "monitor": self._monitor.values(self.batch),
            "monitor_mean": self._monitored_mean,
        }
        if self.posterior.outliers:
            size = unit * typical_amplitude(self.training, self.pilot.theta)
            by_lane["outlier_probability"] = self._mixture[0]
            by_lane["outlier_sd"] = size * np.sqrt(self._mixture[1])
        return [
            reported(self.training, theta, unit) | {name: each[k] for name, each in by_lane.items()}
            for k, theta in enumerate(self._reported_theta)
        ]

    def fields(self) -> list[Arrays]:
        batch, mean = self.batch, self._conditional_mean
        long = {"resident": batch.resident, "weights": batch.weights}
        long |= {"mean_resident": mean.resident, "mean_weights": mean.weights}
        arrays = batch._asdict() | {name: self.cutter.cut(each) for name, each in long.items()}
        return [{name: each[..., k] for name, each in arrays.items()} for k in range(LANES)]
