"""One sweep of the main model, on one team of ranks.

The true value at an observation (the paper's theta) is integrated out, so an observation is normal
about the smooth field with the unresolved and instrument variances added. `Chain.moves` lists what
a sweep updates, in order.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc.lattice.data.partition import sweep_work
from dpcmpi.models.dpc.lattice.definition import MEAN, TREND, Priors
from dpcmpi.models.dpc.lattice.geometry.kernels import INNER, CellPoints, fill_weights, round_shapes
from dpcmpi.models.dpc.lattice.mcmc import centring, gibbs, passes
from dpcmpi.models.dpc.lattice.mcmc.adaptation import adaptation_rate, adapted
from dpcmpi.models.dpc.lattice.mcmc.anomaly import AnomalyMoves
from dpcmpi.models.dpc.lattice.mcmc.collapsed import CollapsedMove, sweeps_between
from dpcmpi.models.dpc.lattice.mcmc.metropolis import Colouring, Move, Scorer
from dpcmpi.models.dpc.lattice.mcmc.multigrid import NO_DRIFT
from dpcmpi.models.dpc.lattice.mcmc.state import State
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
OVERRELAXATION = 0.8
"""Over-relaxation speeds the fields and slows their variances, so half of warm-up goes without."""


class Turn(NamedTuple):
    """A sweep's number, randomness and tuning."""

    number: int
    key: np.uint64
    rng: np.random.Generator
    rate: float
    overrelaxation: float

    @classmethod
    def of(cls, step: Step) -> Self:
        key, overrelaxation = (
            subkey(step.seed, step.chain, step.sweep),
            2 * step.sweep > step.warmup,
        )
        return cls(
            step.sweep,
            key,
            step.generator(),
            adaptation_rate(step),
            OVERRELAXATION * overrelaxation,
        )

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
        daily = state.offsets if terms.daily_offsets else None
        self._segments = centring.find_segments(daily) if daily else None
        self._reference = self._reference_precision() if terms.seasonal_drift else None
        if not terms.flexible:
            weights = lazy_zeros(self.rows.by_corner.shape, np.float32)
            shapes = round_shapes(lattice.knots, lattice.reach, terms.fixed_power)
            fill_weights(self.points, shapes, weights)
            self.points = self.points._replace(fixed=weights)
        noise_weights = self.rows.by_corner if terms.flexible else self.points.fixed
        self._noise_points = self.points._replace(fixed=noise_weights)

    def _reference_precision(self) -> NDArray[np.float32]:
        """What the discount recursion sees. It depends only on where and when the data lie."""
        state, lattice = self.state, self.state.strip.lattice
        self.rows.precision[:] = state.strip.real
        state.reduce(self.points, round_shapes(lattice.knots, lattice.reach))
        reference, level = lazy_zeros(state.field.shape, np.float32), state.fine.level
        owned = state.fine.owned
        reference[owned] = level.precision[level.pair[level.diagonal[owned]]]
        return reference

    def moves(self) -> list[Callable[[Turn], None]]:
        """The sweep: each move, and whether this model has it."""
        terms, centred = self.state.terms, self._segments is not None
        listed = [
            (self._refresh_residuals, True),
            (self._update_noise_kernels, terms.flexible),
            (self._update_noise, True),
            (self._draw_outliers, True),
            (self._update_offsets, terms.platform_offsets),
            (self._refresh_residuals, terms.platform_offsets),
            (self._update_mean_kernels, terms.flexible),
            (self._load_fixed_kernels, not terms.flexible),
            (self._update_centred, centred),
            (self._update_uncentred, not centred),
            (self._trade_level, terms.platform_offsets),
        ]
        return [move for move, present in listed if present]

    def sweep(self, step: Step) -> None:
        settling, turn = step.tuning and step.sweep <= SETTLING_SWEEPS, Turn.of(step)
        for move in [self._refresh_residuals, self._settle] if settling else self.moves():
            move(turn)

    def _refresh_residuals(self, _: Turn) -> None:
        passes.spread_field(self.points, self.rows, self.state.field)
        passes.fill_residuals(self.points, self.rows, self.state.mean_kernel.derived)

    def _settle(self, turn: Turn) -> None:
        state, noise = self.state, self.state.noise()._replace(outlier_probability=0.0)
        passes.draw_precisions(self.points, self.rows, noise, turn.key)
        state.reduce(self.points, state.mean_kernel.derived)
        state.multigrid.cycle(self.smoothness(), self.drift(turn), 0.0, turn.key)
        state.lend_field()

    # Variances and kernels

    def score_noise(self, points: CellPoints, wanted: NDArray) -> NDArray:
        scores = np.zeros(wanted.size)
        passes.score_noise(points, self.rows, self.state.noise(), wanted, scores)
        return self.state.team.total(scores)

    def score_mean(self, wanted: NDArray) -> NDArray:
        scores, shapes = np.zeros(wanted.size), self.state.mean_kernel.derived
        passes.score_mean(self.points, self.rows, shapes, wanted, scores)
        return self.state.team.total(scores)

    def _update_noise_kernels(self, turn: Turn) -> None:
        """Leaves those kernels' weights in the rows' working memory, for `_noise_points`."""
        walk = self.state.noise_kernel
        if turn.due(NOISE_KERNEL_EVERY):
            score = functools.partial(self.score_noise, self.points)
            move = Move(
                walk, turn.number // NOISE_KERNEL_EVERY % 4, self._inner, self._structure_rows
            )
            move.make(score, score(self._every_cell), turn.rate, subkey(turn.key, 2))
        fill_weights(self.points, walk.derived, self.rows.by_corner)

    def _update_noise(self, turn: Turn) -> None:
        state, now, prior = self.state, self.state.scalars, self._structure_rows
        score = functools.partial(self.score_noise, self._noise_points)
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

    def _draw_outliers(self, turn: Turn) -> None:
        noise = self.state.noise()
        passes.draw_precisions(self._noise_points, self.rows, noise, subkey(turn.key, 0))

    def _load_fixed_kernels(self, _: Turn) -> None:
        self.rows.by_corner[:] = self.points.fixed

    def _update_mean_kernels(self, turn: Turn) -> None:
        """Leaves those kernels' weights in the rows' working memory."""
        if not self.state.offsets:  # or their move has just done it
            passes.spread_field(self.points, self.rows, self.state.field)
        scores = np.zeros(self._every_cell.size)
        passes.score_residuals(self.points, self.rows, scores)
        scores, accepted = self.state.team.total(scores), 0.0
        for index in range(MEAN_KERNEL_MOVES):
            coordinate = (turn.number * MEAN_KERNEL_MOVES + index) % 4
            move = Move(self.state.mean_kernel, coordinate, self._inner, self._structure_rows)
            accepted += move.make(self.score_mean, scores, turn.rate, subkey(turn.key, 3, index))
        self.statistics["kernel_acceptance"] = accepted / MEAN_KERNEL_MOVES
        passes.fill_residuals_then_weights(self.points, self.rows, self.state.mean_kernel.derived)

    # Offsets

    def _update_offsets(self, turn: Turn) -> None:
        offsets = self.state.offsets
        assert offsets
        state, now, priors, rng = self.state, self.state.scalars, self.priors, turn.rng
        due = turn.due(
            sweeps_between(state.strip.months, offsets.platform_months.longest, self._work)
        )
        basin = None
        if self._anomaly and state.terms.block_moves and due:
            basin = self._anomaly.basin_prior(now)
        rise = offsets.update(now, basin, turn.overrelaxation, rng, subkey(turn.key, 4))
        if basin:
            shift = np.concatenate([np.zeros(COEFFICIENTS), rise, rise])
            gibbs.shift_rows(state.nodes, state.held, shift)
        squares = float(np.sum(offsets.platform**2))
        now.platform_variance = priors.platform.given(offsets.platform.size, squares, rng)
        if state.terms.daily_offsets:
            now.daily_variance = priors.daily.given(offsets.count, offsets.daily_squares(), rng)

    def _trade_level(self, turn: Turn) -> None:
        """Raise the whole field and lower every platform's offset alike, which no datum can see."""
        state, owned, offsets = self.state, self.state.fine.owned, self.state.offsets
        assert offsets
        weighted = np.zeros(len(state.nodes))
        weighted[owned] = state.mass[owned] * state.nodes[owned, MEAN]
        by_field, by_platform = 1 / state.edge_variance[MEAN], 1 / state.scalars.platform_variance
        precision = self.priors.ridge * by_field + offsets.platform.size * by_platform
        slope = offsets.platform.sum() * by_platform
        slope -= self.ridge * state.team.total(weighted).sum() * by_field
        rise = slope / precision + turn.rng.standard_normal() / math.sqrt(precision)
        shift = np.zeros(COEFFICIENTS + state.strip.months)
        shift[MEAN] = shift[COEFFICIENTS:] = rise
        gibbs.shift_rows(state.nodes, state.held, shift)
        offsets.platform -= rise
        offsets.apply()

    # The field and its priors

    def smoothness(self) -> gibbs.Smoothness:
        state, now = self.state, self.state.scalars
        variance = np.append(state.edge_variance, now.innovation_variance)
        return gibbs.Smoothness(state.design, variance, self.ridge, now.decay, now.persistence)

    def drift(self, turn: Turn) -> gibbs.Drift:
        if self._reference is None:
            return NO_DRIFT
        cap, due = self.priors.drift_cap, turn.due(DISCOUNT_EVERY)
        return gibbs.Drift(self._reference, cap, self.state.discount, due, turn.rate)

    def _update_uncentred(self, turn: Turn) -> None:
        self.state.assembly.run()
        self._update_field(turn)

    def _update_centred(self, turn: Turn) -> None:
        """`_update_field`, with the daily offsets giving way: see `centring`."""
        offsets, segments = self.state.offsets, self._segments
        assert offsets
        assert segments
        state, rows, corners = self.state, self.rows, self.state.strip.lattice.corners
        variance = state.scalars.daily_variance
        centring.centre_weights(segments, rows, offsets.precision, variance)
        state.assembly.run(
            functools.partial(centring.add_priors, segments, offsets.daily, variance)
        )
        centring.add_centre(segments, corners, state.field, 1.0, offsets.daily)
        self._update_field(turn)
        centring.add_centre(segments, corners, state.field, -1.0, offsets.daily)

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
        update(self.smoothness(), self.drift(turn), turn.overrelaxation, key)
        for k in self._drawn_whole(turn):
            prior = self.priors.coefficients[k]
            variance[k] = self._collapsed.make(self.smoothness(), k, prior, rng)
        shape = gibbs.roughness_shape(state.terms.anomalies)
        sums = state.fine.total(gibbs.fill_roughness, shape, self.ridge)
        for k in present.tolist():
            prior = self.priors.coefficients[k]
            variance[k] = prior.update(variance[k], len(state.nodes), sums[k], rng)
        if self._anomaly:
            self._anomaly.update_centred(state.scalars, sums[COEFFICIENTS:].reshape(2, 3), rng)
            self._anomaly.update_non_centred(state.scalars, turn.rate, rng)
        state.lend_field()
