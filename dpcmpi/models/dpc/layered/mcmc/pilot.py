"""A search for the mode of the variances, which tunes the sampler and settles outliers and bounds.

It is Fisher scoring on the marginal posterior, with the traces estimated from simulated data, and
depends on the data alone: not on the seed, the chains or the ranks.
"""

import logging
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.stopping import STOP
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.mcmc import bounds
from dpcmpi.models.dpc.layered.mcmc.information import Expansion, expand, rough_information
from dpcmpi.models.dpc.layered.mcmc.outliers import Mixture, discounting_pays, reweigh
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


def run_pilot(
    posterior: Posterior, held: NDArray[np.bool_] | None, start: Pilot | None = None
) -> Pilot:
    """From the priors, or from a search on fewer rows. It leaves the posterior ready for sampling.

    Lane 0 solves for the data, and the other seven for simulated data. The `held` rows decide about
    moderate outliers, unless `start` already discounts them; with none, only gross ones are.
    Collective.
    """
    covariance, strip, prior = posterior.covariance, posterior.strip, posterior.prior
    theta, mixture = start.theta if start else prior.mean, Mixture.prior(posterior.priors, 1)
    weights, measured = new_vectors(strip.numbers.size), posterior.bound == 0
    bounded = strip.team.any(not measured.all())
    limits, step = np.full(theta.size, LONGEST_STEP), np.zeros(theta.size)
    travelled, closing, level = 0 * step, 0, posterior.levelling
    information = np.zeros((theta.size, theta.size))
    gross, age, least = not start or start.gross, 0, bounds.ROUNDS if bounded else LEAST_ROUNDS
    decided = not (gross and posterior.outliers) or held is None
    tolerance = max(
        _TOLERANCE * min(strip.total_rows, _FEW_ROWS), DRAW_TOLERANCE * strip.total_rows
    )
    enough = max(theta.size, DRAW_TOLERANCE * strip.total_rows)
    for turn in range(MAX_ROUNDS):
        STOP.poll()
        screening = posterior.outliers and age < SCREENING_ROUNDS
        rng, at = np.random.default_rng(turn), covariance.variances(in_every_lane(theta))
        stale = not turn or bounded or posterior.reweighing(posterior.inflation) > _STALE
        if stale := stale or _has_moved(travelled, information / strip.total_rows):
            posterior.precondition(theta, _EFFORT * (2 if start else 1))
        right = covariance.simulate(at, rng.integers(2**63, size=LANES, dtype=np.uint64))[0]
        right[:, 0] = posterior.value[:, 0]
        solved = posterior.solver.solve(at, right, tolerance, weights)
        weights[:, 0] = solved[:, 0]
        if stale:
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
        if screening and closing + 1 < CLOSING_ROUNDS:
            share = min(0.7, 2.5 / (age + 1))
            outlying, found = reweigh(posterior, theta, solved[:, 0], gross, share, measured)
            inflation = np.where(measured, outlying, inflation)
            mixture = (
                Mixture(*np.average([mixture, found], 0, (1 - share, share))) if age else found
            )
        posterior.inflate(inflation)
        log.debug(
            "Pilot round %d: %d iterations, squared distance from the mode %.0f, outliers %.3f",
            *(turn, posterior.solver.iterations.max(), -step @ gradient, mixture.typical[0]),
        )
        age += 1
        near = age > least and -step @ gradient < enough * (1 if decided else 10)
        if near and not decided and held is not None:
            moderate = reweigh(posterior, theta, solved[:, 0], False, 1.0)[0]
            if posterior.reweighing(moderate) > _STALE:
                gross = not discounting_pays(posterior, theta + step, held[strip.own], _EFFORT)
            decided, near, age = True, False, age * gross
        closing += bool(closing or near)
        theta, travelled = theta + step / max(closing, 1), travelled + step / max(closing, 1)
        if closing == CLOSING_ROUNDS:
            break
    inflation, shift = posterior.inflation, posterior.shift
    posterior.inflate(inflation)  # to the last bit as a resumed run will have them
    posterior.shift_by(shift)
    posterior.precondition(theta)
    return Pilot(
        theta,
        expand(posterior, theta, information),
        np.array(mixture),
        gross,
        posterior.misfit(theta),
        *(np.concatenate(strip.team.allgather(each)) for each in (inflation, shift)),
    )
