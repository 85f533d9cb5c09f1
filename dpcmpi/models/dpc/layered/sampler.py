"""The layered model as the engine sees it: up to eight chains, which sweep together."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr
from threadpoolctl import threadpool_limits

from dpcmpi.engine.sampler import Checks, Step
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.field import Batch, Training
from dpcmpi.models.dpc.layered.draws.monitor import Monitor
from dpcmpi.models.dpc.layered.draws.parameters import reported
from dpcmpi.models.dpc.layered.mcmc import moves
from dpcmpi.models.dpc.layered.mcmc.contrasts import Contrasts
from dpcmpi.models.dpc.layered.mcmc.information import sensitivities
from dpcmpi.models.dpc.layered.mcmc.moves import State
from dpcmpi.models.dpc.layered.mcmc.outliers import Mixture
from dpcmpi.models.dpc.layered.mcmc.paths import Paths
from dpcmpi.models.dpc.layered.mcmc.pilot import Pilot, run_pilot
from dpcmpi.models.dpc.layered.mcmc.posterior import Posterior
from dpcmpi.models.dpc.layered.mcmc.surrogate import Surrogate
from dpcmpi.models.dpc.layered.mcmc.wide import WideMove
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, is_new_cast
from dpcmpi.models.dpc.validation.holdout import block_numbers
from dpcmpi.numerics.random import subkey
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.arrays import Arrays

log = logging.getLogger(__name__)

SCOUT_ROWS = 20_000
"""With over twice as many, the pilot first searches on about this many."""
SCOUT_RUNS = 7
LONGEST_STEP = 1.7
TARGET_ACCEPTANCE = 0.45
HOPELESS, RETREAT = 1e-5, 0.4
"""After so small a chance the log step falls by this much more, or a short warm-up would leave a
chain stuck where the surrogate is poor."""
START_SPREAD = 1.25


def _lanes(items: Sequence) -> list:
    """Spare lanes repeat the last chain."""
    return [*items, *[items[-1]] * (LANES - len(items))]


def _scouted(casts: NDArray, stride: int) -> NDArray[np.bool_]:
    """One cast in `stride`: half evenly, for the wide layers, and half in runs, for the fine."""
    runs = casts * (2 * stride * SCOUT_RUNS) // (casts[-1] + 1)
    return (casts % (2 * stride) == 0) | (runs % (2 * stride) == stride)


class LayeredSampler:
    """A team's share of the model. Building one, and every method, is collective over the team."""

    default_warmup = 8
    width = LANES
    checks = Checks(first=80, tails=True, step=10, margin=0.02)

    def __init__(
        self, study: Study, training: Training, records: Records, team: Communicator, priors: Priors
    ) -> None:
        """`records` are all of them, in strip order, and on the study's scale."""
        self.study, self.training, self._records = study, training, records
        self.posterior = Posterior.of(training, records, team, study.terms.outliers, priors)
        self._monitor = Monitor(study, training)
        self.pilot: Pilot | None = None
        self._batch: Batch | None = None

    @cached_property
    def proposal(self) -> moves.Proposal:
        """The variances' move, about the pilot's mode."""
        assert self.pilot is not None
        posterior, theta, expansion = self.posterior, self.pilot.theta, self.pilot.expansion
        with threadpool_limits(1):
            if posterior.changes is None:
                sensitivities(posterior, theta, expansion.axes)
            wide = WideMove(contrasts := Contrasts(posterior, theta), posterior.prior, theta)
            surrogate = Surrogate(posterior.prior, theta, expansion, posterior.levelling)
            reference = posterior.covariance.variances(in_every_lane(theta))
            return moves.Proposal(Paths(surrogate, wide.held), contrasts, wide, reference)

    def adopt(self, pilot: Pilot, effort: float = 1.0) -> None:
        """Skip the search, for an earlier one on the same rows, or on much the same."""
        self.pilot = pilot
        self.posterior.inflate(pilot.inflation[self.posterior.strip.own])
        self.posterior.shift_by(pilot.shift[self.posterior.strip.own])
        self.posterior.precondition(pilot.theta, effort)

    def _search(self) -> Pilot:
        posterior = few = self.posterior
        records, basis = self._records, self.training.basis
        strict = bool(self.study.transform or records.bound.any() or basis.column)
        log.info("Finding the variances' mode")
        with threadpool_limits(1):
            if (stride := records.key.size // SCOUT_ROWS) > 1:
                casts = np.cumsum(is_new_cast(records.coordinates) | (not basis.column))
                records = records.subset(_scouted(casts - 1, stride))
                training, team = Training(basis, records.coordinates), posterior.strip.team
                few = Posterior.of(training, records, team, posterior.outliers, posterior.priors)
            blocks = None if strict else block_numbers(self.study, records, 0)
            return run_pilot(posterior, few, blocks)

    def start(self, steps: Sequence[Step]) -> None:
        """At random about the pilot's mode."""
        if self.pilot is None:
            self.pilot = self._search()
        (paths, contrasts, wide, _), generators = (
            self.proposal,
            [x.generator() for x in _lanes(steps)],
        )
        noise = np.column_stack([each.normal(0, START_SPREAD, paths.size) for each in generators])
        theta = moves.by_lane(self.posterior, paths.scatter, noise)
        numbers = np.stack([wide.random_numbers(each) for each in generators], -1)
        trip = moves.by_lane(self.posterior, wide.travel, theta, contrasts.values, numbers)
        self.start_at(trip[: len(theta)])

    def start_at(self, theta: NDArray) -> None:
        self.at = self.posterior.covariance.variances(theta)
        weights = moves.solve_weights(self.posterior, self.at)
        self.state = State(theta, weights, np.full(LANES, LONGEST_STEP))

    def draw_field(self, steps: Sequence[Step]) -> list[np.random.Generator]:
        """Draw the coefficients and the outliers' mixture, given the variances."""
        assert self.pilot is not None
        streams = np.array([subkey(each.seed, each.chain, each.sweep) for each in _lanes(steps)])
        self.draw = moves.draw_coefficients(self.posterior, self.state, self.at, streams)
        self._drawn_at, self._batch = self.at, None
        self._statistics = {"solver_iterations": self.posterior.solver.iterations}
        generators = [each.generator() for each in _lanes(steps)]
        self._mixture = np.column_stack([Mixture(*self.pilot.mixture).draw(x) for x in generators])
        return generators

    def sweep(self, steps: Sequence[Step]) -> None:
        """Draw the field, then move the variances."""
        posterior, state, step = self.posterior, self.state, steps[0]
        generators = self.draw_field(steps)
        chance = self._statistics["variance_acceptance"] = moves.update_variances(
            posterior, state, self.at, self.draw.auxiliary, self.proposal, generators
        )
        self.at = posterior.covariance.variances(state.theta)
        if step.tuning:
            gain = (chance - TARGET_ACCEPTANCE) / (2 * np.sqrt(step.sweep))
            gain -= RETREAT * (chance < HOPELESS)
            state.step = np.minimum(state.step * np.exp(gain), LONGEST_STEP)

    def save(self) -> list[Arrays]:
        """With what the pilot found, so that a resumed chain needs no search."""
        assert self.pilot is not None
        state = {"theta": self.state.theta, "step": self.state.step}
        return self._dealt(state, self.state.weights, self.pilot.to_arrays())

    def _dealt(self, arrays: Arrays, weights: NDArray, common: Arrays) -> list[Arrays]:
        """By lane, and empty for the lanes that other ranks keep."""
        mine = self.posterior.strip.deal(weights)
        return [
            common
            | {name: each[..., k].copy() for name, each in arrays.items()}
            | {"weights": mine[k]}
            if k in mine
            else {}
            for k in range(LANES)
        ]

    def restore(self, states: Sequence[Arrays]) -> None:
        if self.pilot is None:
            self.adopt(Pilot.from_arrays(states[0]))
        theta, weights, step = (
            np.stack([state[name] for state in _lanes(states)], -1)
            for name in ("theta", "weights", "step")
        )
        self.state = State(theta, weights[self.posterior.strip.own].copy(), step)
        self.at = self.posterior.covariance.variances(theta)

    def batch(self) -> Batch:
        """The last sweep's draws, on every rank, but for the rows' weights."""
        if self._batch is None:
            resident = moves.resident_sums(self.posterior, self._drawn_at, self.draw)
            self._batch = Batch(
                self.draw.theta, self._mixture, self.draw.streams, resident, self.draw.weights[:0]
            )
        return self._batch

    def _log_likelihood(self) -> NDArray[np.float64]:
        """Given the drawn field, and summed over which rows are outliers."""
        variance = self._drawn_at.unresolved + self.posterior.error[:, None]
        side = self.posterior.bound[:, None]
        (chance, extra), square = self._mixture, self.draw.residual**2
        extra = extra * self.posterior.covariance.own_amplitude(self._drawn_at) ** 2
        density = -(np.log(variance) + square / variance) / 2
        if self.posterior.outliers:
            wide = np.log(chance) - (np.log(variance + extra) + square / (variance + extra)) / 2
            density = np.logaddexp(density + np.log1p(-chance), wide)
        if side.any():
            excess = self.posterior.shift[:, None] - self.draw.residual
            density = np.where(side, log_ndtr(side * excess / np.sqrt(variance)), density)
        return self.posterior.strip.dot(density, np.ones_like(density))

    def trace(self) -> list[Arrays]:
        basis, unit, draw = self.training.basis, self.study.scale.unit, self.draw
        gamma_weights = self.posterior.gamma_weights
        shared: Arrays = {f"stat_{name}": each for name, each in self._statistics.items()}
        shared |= {
            "stat_log_likelihood": self._log_likelihood(),
            "monitor": self._monitor.values(self.batch()),
        }
        if self.posterior.outliers:
            gammas = draw.theta[len(basis.layers) + 1 :]
            shared |= {
                "outlier_probability": self._mixture[0],
                "outlier_sd": unit
                * np.sqrt(self._mixture[1])
                * np.exp((gammas * gamma_weights[:, None]).sum(axis=0)),
            }
        return [
            reported(basis, draw.theta[:, k].copy(), gamma_weights, unit)
            | {name: each[..., k] for name, each in shared.items()}
            for k in range(LANES)
        ]

    def fields(self) -> list[Arrays]:
        needed = self.training.design.sheets["streamed"].any()
        weights = self.draw.weights[: None if needed else 0].astype(np.float32)
        return self._dealt(self.batch()._asdict(), weights, {})
