"""One sweep of the main model, on one team of ranks.

The true value at an observation (the paper's theta) is integrated out, so an observation is normal
about the smooth field with the unresolved and instrument variances added. A sweep then updates

1. the variance field, its kernels and the outlier mixture, summed over which rows are outliers;
2. which rows are outliers, and the offsets;
3. the mean's kernels;
4. the Gaussian states and discount factors, knot by knot and then on larger scales;
5. the priors' parameters.
"""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc import passes, relax, shear
from dpcmpi.models.dpc.anomaly import AnomalyMoves
from dpcmpi.models.dpc.collapsed import CollapsedMove, interval
from dpcmpi.models.dpc.kernels import INNER, Points, fill_weights, round_shapes
from dpcmpi.models.dpc.metropolis import Colouring, Move, Scorer
from dpcmpi.models.dpc.multigrid import NO_DRIFT
from dpcmpi.models.dpc.offsets import Offsets
from dpcmpi.models.dpc.partition import sweep_work
from dpcmpi.models.dpc.priors import MEAN, TREND, Priors
from dpcmpi.models.dpc.state import State
from dpcmpi.models.dpc.steps import adaptation_rate, adapted
from dpcmpi.numerics.kalman import COEFFICIENTS
from dpcmpi.numerics.random import subkey
from dpcmpi.numerics.sparse_rows import SparseRows
from dpcmpi.parallel.halo import lazy_zeros

COARSE_EVERY = 2
"""Sweeps between visits to the coarse levels. More visits do not speed the slowest maps."""
DISCOUNT_EVERY = 4
"""Sweeps between updates of the discount factors, which cost two more filters a knot."""
MEAN_KERNEL_MOVES = 2
"""How many of a kernel's four coordinates a sweep tries."""
NOISE_KERNEL_EVERY = 2
"""Sweeps between tries at one coordinate of the variance's kernels, which barely touch the maps."""
SETTLING_SWEEPS = 5
"""At the start of warm-up only the Gaussian states move, until the field has found the data."""
OVERSHOOT = 0.8
"""Over-relaxation speeds the fields and slows their variances, so half of warm-up goes without."""


class Turn(NamedTuple):
    """A sweep's number, randomness and tuning."""

    number: int
    key: np.uint64
    rng: np.random.Generator
    rate: float
    overshoot: float

    @classmethod
    def of(cls, step: Step) -> Self:
        key, overshoot = subkey(step.seed, step.chain, step.sweep), 2 * step.sweep > step.warmup
        return cls(step.sweep, key, step.generator(), adaptation_rate(step), OVERSHOOT * overshoot)

    def due(self, every: int, offset: int = 0) -> bool:
        return every > 0 and (self.number - offset) % every == 0


class Chain:
    """The moves that change a state. Every method is collective."""

    def __init__(self, state: State, priors: Priors) -> None:
        self.state, self.priors = state, priors
        strip, lattice, terms = state.strip, state.strip.lattice, state.terms
        self.points, self.rows = strip.points, strip.rows
        self.statistics: dict[str, float] = {}
        self.ridge = priors.ridge / state.mass.sum()
        self._structure = state.laplacian + sparse.diags_array(self.ridge * state.mass)
        self._structure_rows = SparseRows.of(self._structure, np.float64)

        observed = sparse.diags_array((strip.counts > 0).astype(float))
        self._inner = Colouring.of(lattice, lattice.incidence(INNER) @ observed, 2)
        reached = lattice.incidence() @ observed
        self._outer = Colouring.of(lattice, reached, 2 * lattice.reach, state.laplacian)
        self._every_cell = np.ones(lattice.cells, bool)

        self._work = sweep_work(lattice, strip.months, int(strip.counts.sum()))
        self._collapsed = CollapsedMove(state.fine, self._work)
        self._anomaly = AnomalyMoves(state.fine, priors) if terms.anomalies else None
        sheared = state.offsets if terms.daily_offsets else None
        self._visits = shear.find_visits(sheared) if sheared else None
        self._reference = self._reference_precision() if terms.seasonal_drift else None
        if not terms.flexible:
            weights = lazy_zeros(self.rows.by_corner.shape, np.float32)
            shapes = round_shapes(lattice.knots, lattice.reach, terms.fixed_power)
            fill_weights(self.points, shapes, weights)
            self.points = self.points._replace(fixed=weights)

    def _reference_precision(self) -> NDArray[np.float32]:
        """What the discount recursion sees. It depends only on where and when the data lie."""
        state, lattice = self.state, self.state.strip.lattice
        self.rows.precision[:] = state.strip.real
        state.reduce(self.points, round_shapes(lattice.knots, lattice.reach))
        reference, level = lazy_zeros(state.field.shape, np.float32), state.fine.level
        owned = state.fine.owned
        reference[owned] = level.precision[level.pair[level.diagonal[owned]]]
        return reference

    def sweep(self, step: Step) -> None:
        state, turn, shapes = self.state, Turn.of(step), self.state.mean_kernel.derived
        passes.spread_field(self.points, self.rows, state.field)
        passes.fill_residuals(self.points, self.rows, shapes)
        if step.tuning and step.sweep <= SETTLING_SWEEPS:
            self._settle(turn)
            return
        weighted = self._update_noise_kernels(turn) if state.terms.flexible else self.points
        self._update_noise(weighted, turn)
        passes.draw_precisions(weighted, self.rows, state.noise(), subkey(turn.key, 0))
        if state.offsets:
            self._update_offsets(state.offsets, turn)
        if state.offsets or state.terms.flexible:
            passes.spread_field(self.points, self.rows, state.field)
        if state.offsets:
            passes.fill_residuals(self.points, self.rows, shapes)
        if state.terms.flexible:
            self._update_mean_kernels(turn)
            passes.fill_residuals_then_weights(self.points, self.rows, shapes)
        else:
            fill_weights(self.points, shapes, self.rows.by_corner)
        if state.offsets and self._visits:
            self._update_sheared(state.offsets, self._visits, turn)
        else:
            state.assemble()
            self._update_field(turn)
        if state.offsets:
            self._trade_level(state.offsets, turn.rng)

    def _settle(self, turn: Turn) -> None:
        state, noise = self.state, self.state.noise()._replace(outlier_probability=0.0)
        passes.draw_precisions(self.points, self.rows, noise, turn.key)
        state.reduce(self.points, state.mean_kernel.derived)
        state.multigrid.cycle(self.smoothness(), self.drift(turn), 0.0, turn.key)
        state.lend_field()

    # Variances and kernels

    def score_noise(self, points: Points, wanted: NDArray) -> NDArray:
        scores = np.zeros(wanted.size)
        passes.score_noise(points, self.rows, self.state.noise(), wanted, scores)
        return self.state.team.total(scores)

    def score_mean(self, wanted: NDArray) -> NDArray:
        scores, shapes = np.zeros(wanted.size), self.state.mean_kernel.derived
        passes.score_mean(self.points, self.rows, shapes, wanted, scores)
        return self.state.team.total(scores)

    def _update_noise_kernels(self, turn: Turn) -> Points:
        """Returns the points with those kernels' weights fixed, in the rows' working memory."""
        walk = self.state.noise_kernel
        if turn.due(NOISE_KERNEL_EVERY):
            score = functools.partial(self.score_noise, self.points)
            move = Move(
                walk, turn.number // NOISE_KERNEL_EVERY % 4, self._inner, self._structure_rows
            )
            move.make(score, score(self._every_cell), turn.rate, subkey(turn.key, 2))
        fill_weights(self.points, walk.derived, self.rows.by_corner)
        return self.points._replace(fixed=self.rows.by_corner)

    def _update_noise(self, weighted: Points, turn: Turn) -> None:
        state, now, prior = self.state, self.state.scalars, self._structure_rows
        score = functools.partial(self.score_noise, weighted)
        scores = score(self._every_cell)
        move = Move(state.log_variance, 0, self._outer, prior, 1 / now.log_variance_edge)
        accepted = move.make(score, scores, turn.rate, subkey(turn.key, 1))
        likelihood = float(scores.sum())
        if state.terms.outliers:
            for name in ("outlier_log_odds", "outlier_log_variance"):
                likelihood = self._update_mixture(name, score, likelihood, turn)
        self.statistics |= {"variance_acceptance": accepted, "log_likelihood": likelihood}
        field = state.log_variance.value[:, 0]
        squares = float(np.sum(field * (self._structure @ field)))
        now.log_variance_edge = self.priors.log_variance.given(field.size, squares, turn.rng)

    def _update_mixture(self, name: str, score: Scorer, likelihood: float, turn: Turn) -> float:
        """Metropolis for one of the mixture's parameters. Returns the log-likelihood after it."""
        now, (centre, spread) = self.state.scalars, getattr(self.priors, name)
        before, size = getattr(now, name), getattr(now, f"{name}_step")
        after = before + size * turn.rng.standard_normal()
        setattr(now, name, after)
        proposed = float(score(self._every_cell).sum())
        prior_gain = ((before - centre) ** 2 - (after - centre) ** 2) / (2 * spread**2)
        accepted = bool(math.log(turn.rng.random()) < proposed - likelihood + prior_gain)
        setattr(now, name, after if accepted else before)
        setattr(now, f"{name}_step", adapted(size, accepted, turn.rate, 3 * spread))
        return proposed if accepted else likelihood

    def _update_mean_kernels(self, turn: Turn) -> None:
        scores = np.zeros(self._every_cell.size)
        passes.score_residuals(self.points, self.rows, scores)
        scores, accepted = self.state.team.total(scores), 0.0
        for index in range(MEAN_KERNEL_MOVES):
            coordinate = (turn.number * MEAN_KERNEL_MOVES + index) % 4
            move = Move(self.state.mean_kernel, coordinate, self._inner, self._structure_rows)
            accepted += move.make(self.score_mean, scores, turn.rate, subkey(turn.key, 3, index))
        self.statistics["kernel_acceptance"] = accepted / MEAN_KERNEL_MOVES

    # Offsets

    def _update_offsets(self, offsets: Offsets, turn: Turn) -> None:
        state, now, priors, rng = self.state, self.state.scalars, self.priors, turn.rng
        due = turn.due(interval(state.strip.months, offsets.spells.longest, self._work))
        basin = None
        if self._anomaly and state.terms.block_moves and due:
            basin = self._anomaly.basin_prior(now)
        rise = offsets.update(now, basin, turn.overshoot, rng, subkey(turn.key, 4))
        if basin:
            shift = np.concatenate([np.zeros(COEFFICIENTS), rise, rise])
            relax.shift_rows(state.nodes, state.held, shift)
        squares = float(np.sum(offsets.platform**2))
        now.platform_variance = priors.platform.given(offsets.platform.size, squares, rng)
        if state.terms.daily_offsets:
            now.daily_variance = priors.daily.given(offsets.count, offsets.daily_squares(), rng)

    def _trade_level(self, offsets: Offsets, rng: np.random.Generator) -> None:
        """Raise the whole field and lower every platform's offset alike, which no datum can see."""
        state, owned = self.state, self.state.fine.owned
        weighted = np.zeros(len(state.nodes))
        weighted[owned] = state.mass[owned] * state.nodes[owned, MEAN]
        by_field, by_platform = 1 / state.edge_variance[MEAN], 1 / state.scalars.platform_variance
        precision = self.priors.ridge * by_field + offsets.platform.size * by_platform
        slope = offsets.platform.sum() * by_platform
        slope -= self.ridge * state.team.total(weighted).sum() * by_field
        rise = slope / precision + rng.standard_normal() / math.sqrt(precision)
        shift = np.zeros(COEFFICIENTS + state.strip.months)
        shift[MEAN] = shift[COEFFICIENTS:] = rise
        relax.shift_rows(state.nodes, state.held, shift)
        offsets.platform -= rise
        offsets.apply()

    # The field and its priors

    def smoothness(self) -> relax.Smoothness:
        state, now = self.state, self.state.scalars
        variance = np.append(state.edge_variance, now.innovation_variance)
        return relax.Smoothness(state.design, variance, self.ridge, now.decay, now.persistence)

    def drift(self, turn: Turn) -> relax.Drift:
        if self._reference is None:
            return NO_DRIFT
        cap, due = self.priors.drift_cap, turn.due(DISCOUNT_EVERY)
        return relax.Drift(self._reference, cap, self.state.discount, due, turn.rate)

    def _update_sheared(self, offsets: Offsets, visits: shear.Visits, turn: Turn) -> None:
        state, rows, corners = self.state, self.rows, self.state.strip.lattice.corners
        variance, sums = state.scalars.daily_variance, state.multigrid.cell_sums
        shear.shear_weights(visits, rows, offsets.precision, variance)
        passes.reduce_cells(self.points, rows, sums)
        shear.add_priors(visits, offsets.daily, variance, sums)
        state.multigrid.assemble()
        shear.add_pull(visits, corners, state.field, 1.0, offsets.daily)
        self._update_field(turn)
        shear.add_pull(visits, corners, state.field, -1.0, offsets.daily)

    def _drawn_whole(self, turn: Turn) -> list[int]:
        """The trend alternates with each other coefficient in turn.

        An anomaly field can mimic a trend, so with one the trend is drawn every time.
        """
        terms, every = self.state.terms, self._collapsed.every
        if not (terms.block_moves and turn.due(every)):
            return []
        others = [k for k in np.flatnonzero(terms.coefficients).tolist() if k != TREND]
        lap, odd = divmod(turn.number // every, 2)
        trend = [TREND] if terms.trend and (odd or terms.anomalies) else []
        return trend if odd else [*trend, others[lap % len(others)]]

    def _update_field(self, turn: Turn) -> None:
        state, rng, present = self.state, turn.rng, np.flatnonzero(self.state.terms.coefficients)
        key, variance = subkey(turn.key, 5), state.edge_variance
        coarse_too = turn.due(COARSE_EVERY, offset=1)
        update = state.multigrid.cycle if coarse_too else state.multigrid.smooth
        update(self.smoothness(), self.drift(turn), turn.overshoot, key)
        for k in self._drawn_whole(turn):
            prior = self.priors.coefficients[k]
            variance[k] = self._collapsed.make(self.smoothness(), k, prior, rng)
        shape = relax.roughness_shape(state.terms.anomalies)
        sums = state.fine.total(relax.fill_roughness, shape, self.ridge)
        for k in present.tolist():
            prior = self.priors.coefficients[k]
            variance[k] = prior.update(variance[k], len(state.nodes), sums[k], rng)
        if self._anomaly:
            self._anomaly.update_centred(state.scalars, sums[COEFFICIENTS:].reshape(2, 3), rng)
            self._anomaly.update_non_centred(state.scalars, turn.rate, rng)
        state.lend_field()
