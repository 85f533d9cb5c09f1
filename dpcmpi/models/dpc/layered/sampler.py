"""The layered model as the engine sees it: up to eight chains, which sweep together."""

import logging
from collections.abc import Sequence
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dpcmpi.engine.sampler import Checks, Step
from dpcmpi.models.dpc.layered.algebra.strips import LANES, new_vectors
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.field import Batch, Training
from dpcmpi.models.dpc.layered.draws.monitor import Monitor
from dpcmpi.models.dpc.layered.draws.parameters import reported
from dpcmpi.models.dpc.layered.mcmc import moves
from dpcmpi.models.dpc.layered.mcmc.moves import State
from dpcmpi.models.dpc.layered.mcmc.pilot import Pilot, run_pilot
from dpcmpi.models.dpc.layered.mcmc.posterior import Posterior
from dpcmpi.models.dpc.layered.mcmc.surrogate import Surrogate
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.numerics.random import subkey
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.results.arrays import Arrays

log = logging.getLogger(__name__)

SCOUT_ROWS = 20_000
"""With over twice as many, the pilot first searches on about this many."""
FIRST_STEP, LONGEST_STEP = 1.5, 2.0
TARGET_ACCEPTANCE = 0.65
_BY_ROW = ("outlier", "weights")
OUTLIERS_EVERY = 4
"""Sweeps. The others move the variances; one draw of the coefficients cannot serve both."""


def _lanes(items: Sequence) -> list:
    """Spare lanes repeat the last chain."""
    return [*items, *[items[-1]] * (LANES - len(items))]


class LayeredSampler:
    """A team's share of the model. Building one, and every method, is collective over the team."""

    default_warmup = 8
    width = LANES
    checks = Checks(first=80, tails=True)

    def __init__(
        self, study: Study, training: Training, records: Records, team: Communicator, priors: Priors
    ) -> None:
        """`records` are all of them, in strip order, and on the study's scale."""
        self.study, self.training, self._records = study, training, records
        self.posterior = Posterior.of(training, records, team, study.terms.outliers, priors)
        self._monitor = Monitor(study, training)
        index, weights = training.gammas
        self._gamma_weights = np.bincount(index.ravel(), weights.ravel()) / len(index)
        self.pilot: Pilot | None = None
        self._batch: Batch | None = None

    def tune(self, pilot: Pilot) -> None:
        """Fix the variances' move."""
        local = [*(layer.local for layer in self.training.basis.layers), True]
        self.pilot, common = pilot, np.append(local, self._gamma_weights)
        with threadpool_limits(1):
            self._surrogate = Surrogate(self.posterior.prior, *pilot[:3], common)

    def adopt(self, pilot: Pilot, outlier: NDArray) -> None:
        """Skip the search, for that of a fit to much the same rows. `outlier` is every row's."""
        self.tune(pilot._replace(outlier=outlier[self.posterior.strip.own]))
        self.posterior.precondition(pilot.theta)

    def _search(self) -> Pilot:
        posterior, records, scout = self.posterior, self._records, None
        log.info("Finding the variances' mode")
        with threadpool_limits(1):
            if (stride := records.key.size // SCOUT_ROWS) > 1:
                few = records.subset(np.arange(0, records.key.size, stride))
                training = Training(self.training.basis, few.coordinates)
                team, outliers = posterior.strip.team, posterior.outliers
                scout = run_pilot(Posterior.of(training, few, team, outliers, posterior.priors))
            return run_pilot(posterior, scout)

    def start(self, steps: Sequence[Step]) -> None:
        """From the normal approximation about the pilot's mode, with the pilot's outliers."""
        if self.pilot is None or self.pilot.outlier is None:
            self.tune(self._search())
        pilot, size = self.pilot, self.posterior.value.size
        assert pilot is not None
        assert pilot.outlier is not None
        noise = np.column_stack(
            [step.generator().standard_normal(pilot.theta.size) for step in _lanes(steps)]
        )
        theta = pilot.theta[:, None] + moves.by_lane(
            self.posterior, self._surrogate.root.dot, np.sqrt(2) * noise
        )
        outlier, mixture = new_vectors(size), np.repeat(pilot.mixture[:, None], LANES, axis=1)
        outlier[:], self.at = pilot.outlier[:, None], self.posterior.covariance.variances(theta)
        weights = moves.solve_weights(self.posterior, self.at, outlier, None)
        self.state = State(theta, outlier, mixture, weights, np.full(LANES, FIRST_STEP))

    def sweep(self, steps: Sequence[Step]) -> None:
        """Draw the coefficients; then update the variances or the outliers."""
        posterior, state, step, steps = self.posterior, self.state, steps[0], _lanes(steps)
        streams = np.array([subkey(each.seed, each.chain, each.sweep) for each in steps])
        self.draw = moves.draw_coefficients(posterior, state, self.at, streams)
        self._drawn_at, self._batch = self.at, None
        self._statistics = {
            "solver_iterations": posterior.solver.iterations,
            "variance_acceptance": np.full(LANES, np.nan),
        }
        generators = [each.generator() for each in steps]
        if posterior.outliers and step.sweep % OUTLIERS_EVERY == 1:
            assert self.pilot is not None
            moves.update_outliers(
                posterior, state, self.at, self.draw.residual, self.pilot.misfit, generators
            )
            state.weights = moves.solve_weights(posterior, self.at, state.outlier, state.weights)
            return
        chance = moves.update_variances(
            posterior, state, self.draw.auxiliary, self._surrogate, generators
        )
        self.at, self._statistics["variance_acceptance"] = (
            posterior.covariance.variances(state.theta),
            chance,
        )
        if step.tuning:
            state.step = np.minimum(
                state.step * np.exp((chance - TARGET_ACCEPTANCE) / (2 * np.sqrt(step.sweep))),
                LONGEST_STEP,
            )

    def save(self) -> list[Arrays]:
        """With what the pilot found, so that a resumed chain needs no search."""
        assert self.pilot is not None
        state = {each.name: getattr(self.state, each.name) for each in fields(State)}
        state |= {name: self.posterior.strip.gather(state[name]) for name in _BY_ROW}
        pilot = {
            f"pilot_{name}": np.array(getattr(self.pilot, name)) for name in Pilot._fields[:-1]
        }
        return [
            pilot | {name: each[..., k].copy() for name, each in state.items()}
            for k in range(LANES)
        ]

    def restore(self, states: Sequence[Arrays]) -> None:
        if self.pilot is None:
            found = Pilot(*(states[0][f"pilot_{name}"] for name in Pilot._fields[:-1]), None)
            self.tune(found._replace(misfit=float(found.misfit)))
            self.posterior.precondition(found.theta)
        state = {
            each.name: np.stack([s[each.name] for s in _lanes(states)], -1)
            for each in fields(State)
        }
        self.state = State(
            **state | {name: state[name][self.posterior.strip.own].copy() for name in _BY_ROW}
        )
        self.at = self.posterior.covariance.variances(self.state.theta)

    def batch(self) -> Batch:
        """The last sweep's draws, on every rank, but for the rows' weights."""
        if self._batch is None:
            resident = moves.resident_sums(self.posterior, self._drawn_at, self.draw)
            self._batch = Batch(*self.draw[:3], resident, self.draw.weights[:0])
        return self._batch

    def _log_likelihood(self) -> NDArray[np.float64]:
        """Given the drawn field, and summed over which rows are outliers."""
        variance = self._drawn_at.unresolved + self.posterior.covariance.error[:, None]
        (chance, extra), square = self.draw.mixture, self.draw.residual**2
        density = -(np.log(variance) + square / variance) / 2
        if self.posterior.outliers:
            wide = np.log(chance) - (np.log(variance + extra) + square / (variance + extra)) / 2
            density = np.logaddexp(density + np.log1p(-chance), wide)
        return self.posterior.strip.dot(density, np.ones_like(density))

    def trace(self) -> list[Arrays]:
        basis, unit, draw = self.training.basis, self.study.scale.unit, self.draw
        shared = {f"stat_{name}": each for name, each in self._statistics.items()}
        shared |= {
            "stat_log_likelihood": self._log_likelihood(),
            "monitor": self._monitor.values(self.batch()),
        }
        if self.posterior.outliers:
            shared |= {
                "outlier_probability": draw.mixture[0],
                "outlier_sd": unit * np.sqrt(draw.mixture[1]),
            }
        return [
            reported(basis, draw.theta[:, k].copy(), self._gamma_weights, unit)
            | {name: each[..., k] for name, each in shared.items()}
            for k in range(LANES)
        ]

    def fields(self) -> list[Arrays]:
        needed = self.training.design.sheets["streamed"].any()
        weights = self.posterior.strip.gather(
            self.draw.weights[: None if needed else 0].astype(np.float32)
        )
        batch = self.batch()._replace(weights=weights)._asdict()
        return [{name: each[..., k].copy() for name, each in batch.items()} for k in range(LANES)]
