"""A search for the mode of the variances, which tunes the sampler and settles outliers and bounds.

It is Fisher scoring on the marginal posterior, with the traces estimated from simulated data, and
depends on the data alone: not on the seed, the chains or the ranks.
"""

import logging
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.stopping import STOP
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.mcmc import bounds
from dpcmpi.models.dpc.layered.mcmc.information import Expansion, expand, rough_information
from dpcmpi.models.dpc.layered.mcmc.outliers import (
    HIDDEN,
    Mixture,
    hidden_errors,
    is_significant,
    reweigh,
)
from dpcmpi.models.dpc.layered.mcmc.posterior import DRAW_TOLERANCE, Posterior
from dpcmpi.results.arrays import Arrays

log = logging.getLogger(__name__)

LEAST_ROUNDS, MAX_ROUNDS = 2, 30
SCREENING_ROUNDS = 10
CLOSING_ROUNDS = 3
"""Once it is near, its steps shrink so as to average out the noise of the traces."""
LONGEST_STEP = 0.8
_TOLERANCE, _FEW_ROWS = 1e-2, 20_000
"""A row, for so many. The errors of a solve bias the traces, so more rows get the sweeps' own."""
_EFFORT = 0.25
_STALE = 0.2
"""A smaller change of the rows' log variances is worth neither a preconditioner nor a trial."""


class Pilot(NamedTuple):
    """What the search found."""

    theta: NDArray[np.float64]
    expansion: Expansion
    mixture: NDArray[np.float64]
    """The outliers': see `Mixture`."""
    gross: bool
    """Whether only gross outliers are discounted."""
    misfit: float
    """The typical size of a row's noise and local layers: the standard unit."""
    inflation: NDArray[np.float64]
    """The variance that each row, of every strip, gains as a bound or as a possible outlier."""
    shift: NDArray[np.float64]
    """What is added to the value of each bound."""

    def to_arrays(self) -> Arrays:
        parts = self._asdict() | self.expansion._asdict()
        return {f"pilot_{name}": np.array(parts[name]) for name in parts if name != "expansion"}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(
            arrays["pilot_theta"],
            Expansion._make(arrays[f"pilot_{name}"] for name in Expansion._fields),
            arrays["pilot_mixture"],
            bool(arrays["pilot_gross"]),
            float(arrays["pilot_misfit"]),
            arrays["pilot_inflation"],
            arrays["pilot_shift"],
        )


def _bounded_step(curvature: NDArray, gradient: NDArray, limits: NDArray) -> NDArray:
    """Newton's step, damped in the parameters that would otherwise move too far."""
    damping = np.zeros(gradient.size)
    for _ in range(60):
        step = -np.linalg.solve(curvature + np.diag(damping), gradient)
        if not (far := np.abs(step) > limits).any():
            break
        damping[far] = 1.5 * damping[far] + 0.5
    return step.clip(-limits, limits)


def _score(expected: NDArray, observed: NDArray) -> NDArray:
    """expected - observed, for quadratic forms. Where both are large, observed * log(their ratio)
    agrees with that at the mode, and does not overshoot from afar."""
    large = np.minimum(expected, observed) > 5
    ratio = np.divide(expected, observed, out=np.ones(expected.size), where=large)
    return np.where(large, observed * np.log(ratio), expected - observed)


def _has_moved(change: NDArray, information: NDArray) -> bool:
    """Given a row's information. Layers that matter little to a row may move further."""
    return bool(2 * change @ information @ change > _STALE**2 or np.mean(change**2) > 0.25)


class _Summit(NamedTuple):
    theta: NDArray[np.float64]
    information: NDArray[np.float64]
    mixture: Mixture
    weights: NDArray[np.float64]
    """K^-1 y, a step before."""


def _climb(
    posterior: Posterior, theta: NDArray, gross: bool, effort: float, seen: Any = True
) -> _Summit:
    """To the mode, while the inflations and shifts of the `seen` rows settle.

    Lane 0 solves for the data, and the other seven for simulated data. The preconditioner must
    suit the start.
    """
    covariance, rows, prior = posterior.covariance, posterior.strip.total_rows, posterior.prior
    mixture, level = Mixture.prior(posterior.priors, 1), posterior.levelling
    weights, measured = new_vectors(posterior.error.size), (posterior.bound == 0) & seen
    bounded = posterior.strip.team.any(bool(posterior.bound.any()))
    limits, information = np.full(theta.size, LONGEST_STEP), np.zeros_like(level)
    step, travelled, closing = 0 * theta, 0 * theta, 0
    tolerance = max(_TOLERANCE * min(rows, _FEW_ROWS), DRAW_TOLERANCE * rows)
    for turn in range(MAX_ROUNDS):
        STOP.poll()
        rng, at = np.random.default_rng(turn), covariance.variances(in_every_lane(theta))
        stale = bounded or posterior.reweighing(posterior.inflation) > _STALE
        if stale := bool(turn) and (stale or _has_moved(travelled, information / rows)):
            posterior.precondition(theta, effort)
        right = covariance.simulate(at, rng.integers(2**63, size=LANES, dtype=np.uint64))[0]
        right[:, 0] = posterior.value[:, 0]
        solved = posterior.solver.solve(at, right, tolerance, weights)
        weights[:, 0] = solved[:, 0]
        if stale or not turn:
            information = level.T @ rough_information(posterior, theta, solved[:, 0]) @ level
            travelled = 0 * step
        slopes = covariance.energy(at, solved).slopes
        gradient = _score(slopes[:, 1:].mean(axis=1), slopes[:, 0]) @ level + prior.energy(theta)[1]
        before, step = step, _bounded_step(information + prior.curvature(theta), gradient, limits)
        limits = (limits * np.where(step * before < 0, 0.6, 1.2)).clip(0.05, LONGEST_STEP)
        inflation = posterior.inflation
        if bounded:
            shift, inflation = bounds.propagate(posterior, theta, solved[:, 0], not turn)
            posterior.shift_by(shift)
        if posterior.outliers and turn < SCREENING_ROUNDS and closing + 1 < CLOSING_ROUNDS:
            share = min(0.7, 2.5 / (turn + 1))
            outlying, found = reweigh(posterior, theta, solved[:, 0], gross, share, measured)
            inflation = np.where(measured, outlying, inflation)
            mixture = (
                Mixture(*np.average([mixture, found], 0, (1 - share, share))) if turn else found
            )
        posterior.inflate(inflation)
        log.debug(
            "Pilot round %d: %d iterations, squared distance from the mode %.0f, outliers %.3f",
            *(turn, posterior.solver.iterations.max(), -step @ gradient, mixture.typical[0]),
        )
        near = -step @ gradient < max(theta.size, DRAW_TOLERANCE * rows)
        closing += bool(closing or (near and turn >= (bounds.ROUNDS if bounded else LEAST_ROUNDS)))
        theta, travelled = theta + step / max(closing, 1), travelled + step / max(closing, 1)
        if closing == CLOSING_ROUNDS:
            break
    return _Summit(theta, information, mixture, weights[:, 0])


def _try_discounting(posterior: Posterior, plain: _Summit, blocks: NDArray) -> _Summit | None:
    """The mode with moderate outliers discounted too, if that predicts hidden blocks better.

    The variances must be fitted again: at the old ones, any added noise would seem to help.
    """
    moderate = reweigh(posterior, plain.theta, plain.weights, False, 1.0)[0]
    if posterior.reweighing(moderate) < _STALE:
        return None
    before, held = posterior.inflation, (blocks % np.uint64(4) == 0)[posterior.strip.own]
    posterior.inflate(np.where(held, HIDDEN, before))
    posterior.precondition(plain.theta, _EFFORT)
    gain = hidden_errors(posterior, plain.theta)
    theta = _climb(posterior, plain.theta, False, _EFFORT, ~held).theta
    gain -= hidden_errors(posterior, theta)
    if not is_significant(posterior.strip, gain * held, blocks):
        posterior.inflate(before)
        return None
    posterior.inflate(np.where(held, moderate, posterior.inflation))
    posterior.precondition(theta, _EFFORT)
    return _climb(posterior, theta, False, _EFFORT)


def run_pilot(posterior: Posterior, few: Posterior, blocks: NDArray[np.uint64] | None) -> Pilot:
    """`few` is the posterior itself, or that of some of its rows, which are searched first.

    Only gross outliers are discounted, unless those rows have `blocks`: random numbers, shared by
    rows that err together. It leaves the posterior ready for sampling. Collective.
    """
    few.precondition(few.prior.mean, _EFFORT)
    found, gross = _climb(few, few.prior.mean, True, _EFFORT), True
    if blocks is not None and few.outliers and (better := _try_discounting(few, found, blocks)):
        found, gross = better, False
    if few is not posterior:
        posterior.precondition(found.theta, 2 * _EFFORT)
        found = _climb(posterior, found.theta, gross, 2 * _EFFORT)
    inflation, shift = posterior.inflation, posterior.shift
    posterior.inflate(inflation)  # to the last bit as a resumed run will have them
    posterior.shift_by(shift)
    posterior.precondition(found.theta)
    return Pilot(
        found.theta,
        expand(posterior, found.theta, found.information),
        np.array(found.mixture),
        gross,
        posterior.misfit(found.theta),
        *(np.concatenate(posterior.strip.team.allgather(each)) for each in (inflation, shift)),
    )
