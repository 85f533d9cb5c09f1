"""One sweep of the main model, on one team of ranks.

The true value at an observation (the paper's theta) is integrated out, so an observation is normal
about the smooth field with the unresolved and instrument variances added. A sweep then updates

1. the variance field, its kernels and the outlier mixture, summed over which rows are outliers;
2. which rows are outliers, and the offsets;
3. the mean's kernels;
4. the Gaussian states and discount factors, by one multigrid cycle;
5. the priors' parameters.
"""

import math
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpcmpi.engine.sampler import Step
from dpcmpi.models.dpc import anomaly, metropolis, passes, relax
from dpcmpi.models.dpc.kernels import INNER, bezier_shapes, fill_weights
from dpcmpi.models.dpc.metropolis import Colouring, Move
from dpcmpi.models.dpc.multigrid import NO_DRIFT, Multigrid
from dpcmpi.models.dpc.offsets import Offsets
from dpcmpi.models.dpc.priors import MEAN, Priors, Terms, design_matrix
from dpcmpi.models.dpc.steps import adaptation_rate, adapted
from dpcmpi.models.dpc.strip import Strip
from dpcmpi.numerics.kalman import COEFFICIENTS
from dpcmpi.numerics.random import subkey
from dpcmpi.numerics.sparse_rows import SparseRows
from dpcmpi.parallel.halo import gather_rows, lazy_zeros
from dpcmpi.results.arrays import Arrays

DISCOUNT_EVERY = 4
"""Sweeps between updates of the discount factors, which cost two more filters a knot."""
MEAN_KERNEL_MOVES = 4
SETTLING_SWEEPS = 5
"""At the start of warm-up the kernels and variances wait this long for the field to arrive."""


@dataclass
class Scalars:
    """The parameters that belong to no knot. The variance of an absent term is zero."""

    log_variance_edge: float = 1.0
    innovation_variance: float = 0.0
    persistence: float = 0.0
    decay: float = 1.0
    platform_variance: float = 0.0
    daily_variance: float = 0.0
    outlier_log_odds: float = -math.inf
    outlier_log_variance: float = 0.0
    outlier_log_odds_step: float = 0.2
    outlier_log_variance_step: float = 0.2

    @property
    def outlier_probability(self) -> float:
        return 1 / (1 + math.exp(-self.outlier_log_odds))


class Chain:
    """The state of a chain, and the moves that change it. Every method is collective."""

    def __init__(self, strip: Strip, terms: Terms, platforms: int) -> None:
        lattice = strip.lattice
        self.strip, self.team, self.terms, self.priors = strip, strip.team, terms, Priors()
        self.design = design_matrix(strip.months)
        self.laplacian = lattice.laplacian(terms.spherical)
        self.mass = lattice.area() if terms.spherical else np.ones(lattice.knots)
        self.multigrid = Multigrid(strip, self.laplacian, self.mass, terms.block_moves)
        self.fine = self.multigrid.fine

        self.nodes = self.fine.level.state
        self.field = self.nodes[:, COEFFICIENTS : COEFFICIENTS + strip.months]
        self.edge_variance = np.zeros(COEFFICIENTS)
        self.discount = np.ones((lattice.knots, 2))
        self.mean_kernel = metropolis.kernel_walk(lattice.knots, lattice.reach)
        self.noise_kernel = metropolis.kernel_walk(lattice.knots, lattice.reach)
        self.log_variance = metropolis.variance_walk(lattice.knots)
        self.scalars = Scalars()
        self.offsets = Offsets(strip, platforms) if terms.platform_offsets else None
        self.statistics: dict[str, float] = {}

        observed = sparse.diags_array((strip.counts > 0).astype(float))
        self._inner = Colouring.of(lattice, lattice.incidence(INNER) @ observed, 2)
        self._outer = Colouring.of(
            lattice, lattice.incidence() @ observed, 2 * lattice.reach, self.laplacian
        )
        self._every_cell = np.ones(lattice.cells, bool)
        self._reference = self._reference_precision()

    def reduce(self, shapes: NDArray) -> None:
        """Turn the rows' residuals and precisions into the knots' normal equations."""
        points, rows = self.strip.points, self.strip.rows
        fill_weights(points, shapes, rows.by_corner)
        passes.reduce_cells(points, rows, self.multigrid.cell_sums)
        self.multigrid.assemble()

    def _reference_precision(self) -> NDArray[np.float32]:
        """What the discount recursion sees. It depends only on where and when the data lie."""
        lattice, owned = self.strip.lattice, self.fine.owned
        self.strip.rows.precision[:] = self.strip.real
        self.reduce(bezier_shapes(lattice.knots, lattice.reach))
        reference = lazy_zeros(self.field.shape, np.float32)
        reference[owned] = self.fine.level.precision[self.fine.level.diagonal[owned]]
        return reference

    def set_priors(self, priors: Priors) -> None:
        """Needed once, before the first sweep."""
        self.priors, self.ridge = priors, priors.ridge / self.mass.sum()
        self._structure = sparse.csr_array(
            self.laplacian + sparse.diags_array(self.ridge * self.mass)
        )
        self._structure_rows = SparseRows.of(self._structure, np.float64)
        series = None
        if self.terms.anomalies and self.team.is_root:
            series = anomaly.log_determinant_series(self.laplacian, self.mass, priors.decay)
        self._log_determinant = self.team.broadcast(series)

    # The state as arrays

    def _walks(self) -> dict[str, metropolis.Walk]:
        names = ("mean_kernel", "noise_kernel", "log_variance")
        return {name: getattr(self, name) for name in names}

    def gather(self, values: NDArray, dtype: type = np.float64) -> NDArray:
        """On the root, an array by knot whose rows the ranks own."""
        owned = self.fine.owned
        return gather_rows(self.team, owned, values[owned].astype(dtype, copy=False), len(values))

    def save(self) -> Arrays:
        state = {"nodes": self.gather(self.nodes), "discount": self.gather(self.discount)}
        state |= {"edge_variance": self.edge_variance.copy()}
        names = (each.name for each in fields(Scalars))
        state |= {
            name: np.array(value) for name, value in zip(names, astuple(self.scalars), strict=True)
        }
        for name, walk in self._walks().items():
            state |= {name: walk.value.copy(), f"{name}_step": walk.size.copy()}
        if self.offsets:
            state["platform"] = self.offsets.platform.copy()
            state["daily"] = self.offsets.gather_daily()
            state["voyages"] = self.offsets.all_voyages
        return state

    def restore(self, state: Arrays) -> None:
        self.nodes[self.fine.held] = state["nodes"][self.fine.held]
        self.discount[:], self.edge_variance[:] = state["discount"], state["edge_variance"]
        self.scalars = Scalars(**{each.name: float(state[each.name]) for each in fields(Scalars)})
        for name, walk in self._walks().items():
            walk.value[:], walk.size[:] = state[name], state[f"{name}_step"]
        if self.offsets:
            self.offsets.platform[:] = state["platform"]
            self.offsets.take_daily(state["voyages"], state["daily"])
        self.refresh()

    def refresh(self) -> None:
        """Recompute all that is derived from the state, after setting it from outside."""
        for walk in self._walks().values():
            metropolis.derive_all(walk)
        if self.offsets:
            self.offsets.apply()
        else:
            self.strip.rows.target[:] = self.strip.rows.value

    # The moves

    def sweep(self, step: Step) -> None:
        points, rows = self.strip.points, self.strip.rows
        key, rng = subkey(step.seed, step.chain, step.sweep), step.generator()
        settled = not step.tuning or step.sweep > SETTLING_SWEEPS
        passes.spread_field(points, rows, self.field)
        passes.fill_residuals(points, rows, self.mean_kernel.derived)
        if settled:
            self._update_noise(step, rng, subkey(key, 0))
        noise = self.noise() if settled else self.noise()._replace(outlier_probability=0.0)
        passes.draw_precisions(points, rows, noise, subkey(key, 1))
        if self.offsets and settled:
            self._update_offsets(self.offsets, rng, subkey(key, 2))
        if self.terms.flexible and settled:
            self._update_mean_kernels(step, subkey(key, 3))
        passes.fill_residuals(points, rows, self.mean_kernel.derived)
        self.reduce(self.mean_kernel.derived)
        self.multigrid.cycle(self.smoothness(), self._drift(step), subkey(key, 4))
        if settled:
            self._update_smoothness(rng)

    def noise(self) -> passes.Noise:
        return passes.Noise(
            self.noise_kernel.derived,
            self.log_variance.derived.reshape(-1),
            self.scalars.outlier_probability,
            math.exp(self.scalars.outlier_log_variance),
        )

    def smoothness(self) -> relax.Smoothness:
        now = self.scalars
        variance = np.append(self.edge_variance, now.innovation_variance)
        return relax.Smoothness(self.design, variance, self.ridge, now.decay, now.persistence)

    def _drift(self, step: Step) -> relax.Drift:
        if not self.terms.seasonal_drift:
            return NO_DRIFT
        due = step.sweep % DISCOUNT_EVERY == 0
        cap = self.priors.drift_cap
        return relax.Drift(self._reference, cap, self.discount, due, adaptation_rate(step))

    def _score_noise(self, wanted: NDArray) -> NDArray:
        scores = np.zeros(wanted.size)
        passes.score_noise(self.strip.points, self.strip.rows, self.noise(), wanted, scores)
        return self.team.total(scores)

    def _score_mean(self, wanted: NDArray) -> NDArray:
        scores, shapes = np.zeros(wanted.size), self.mean_kernel.derived
        passes.score_mean(self.strip.points, self.strip.rows, shapes, wanted, scores)
        return self.team.total(scores)

    def _update_noise(self, step: Step, rng: np.random.Generator, key: Any) -> None:
        now, rate, prior = self.scalars, adaptation_rate(step), self._structure_rows
        scores = self._score_noise(self._every_cell)
        move = Move(self.log_variance, 0, self._outer, prior, 1 / now.log_variance_edge)
        accepted = move.make(self._score_noise, scores, rate, subkey(key, 0))
        self.statistics["variance_acceptance"] = accepted
        if self.terms.flexible:
            move = Move(self.noise_kernel, step.sweep % 4, self._inner, prior)
            move.make(self._score_noise, scores, rate, subkey(key, 1))
        likelihood = float(scores.sum())
        if self.terms.outliers:
            for name in ("outlier_log_odds", "outlier_log_variance"):
                likelihood = self._update_mixture(name, likelihood, rate, rng)
        self.statistics["log_likelihood"] = likelihood
        field = self.log_variance.value[:, 0]
        squares = float(np.sum(field * (self._structure @ field)))
        now.log_variance_edge = self.priors.log_variance.given(field.size, squares, rng)

    def _update_mixture(
        self, name: str, likelihood: float, rate: float, rng: np.random.Generator
    ) -> float:
        """Metropolis for one of the mixture's parameters. Returns the log-likelihood after it."""
        before, size = getattr(self.scalars, name), getattr(self.scalars, f"{name}_step")
        after, (centre, spread) = before + size * rng.standard_normal(), getattr(self.priors, name)
        setattr(self.scalars, name, after)
        proposed = float(self._score_noise(self._every_cell).sum())
        prior_gain = ((before - centre) ** 2 - (after - centre) ** 2) / (2 * spread**2)
        accepted = math.log(rng.random()) < proposed - likelihood + prior_gain
        setattr(self.scalars, name, after if accepted else before)
        setattr(self.scalars, f"{name}_step", adapted(size, accepted, rate, 3 * spread))
        return proposed if accepted else likelihood

    def _update_mean_kernels(self, step: Step, key: Any) -> None:
        scores, accepted = self._score_mean(self._every_cell), 0.0
        for turn in range(MEAN_KERNEL_MOVES):
            coordinate = (step.sweep * MEAN_KERNEL_MOVES + turn) % 4
            move = Move(self.mean_kernel, coordinate, self._inner, self._structure_rows)
            accepted += move.make(
                self._score_mean, scores, adaptation_rate(step), subkey(key, turn)
            )
        self.statistics["kernel_acceptance"] = accepted / MEAN_KERNEL_MOVES

    def _update_offsets(self, offsets: Offsets, rng: np.random.Generator, key: Any) -> None:
        now, priors = self.scalars, self.priors
        offsets.update(now.platform_variance, now.daily_variance, rng, key)
        squares = float(np.sum(offsets.platform**2))
        now.platform_variance = priors.platform.given(offsets.platform.size, squares, rng)
        if self.terms.daily_offsets:
            now.daily_variance = priors.daily.given(offsets.count, offsets.daily_squares(), rng)

    def _by_knot(self, fill: Any, shape: tuple[int, ...], *arguments: Any) -> NDArray:
        """The sum of what `fill` gives each knot, added in knot order on every rank."""
        shares = np.zeros((len(self.nodes), *shape))
        fill(self.fine.level, self.fine.owned, *arguments, shares)
        return self.team.total(shares).sum(axis=0)

    def _update_smoothness(self, rng: np.random.Generator) -> None:
        now, priors, size = self.scalars, self.priors, self.field.shape
        sums = self._by_knot(relax.fill_roughness, (2, COEFFICIENTS + 3), self.terms.anomalies)
        for k in np.flatnonzero(self.terms.coefficients):
            squares = sums[0, k] + self.ridge * sums[1, k]
            self.edge_variance[k] = priors.coefficients[k].given(size[0], squares, rng)
        if self.terms.anomalies:
            now.persistence, now.decay, variance = anomaly.update_anomaly_parameters(
                now.persistence,
                now.decay,
                sums[:, COEFFICIENTS:],
                self._log_determinant,
                size,
                priors,
                rng,
            )
            slope, curvature = self._by_knot(relax.fill_anomaly_fit, (2,))
            factor = anomaly.stretch_factor(slope, curvature, variance, priors, rng)
            relax.stretch_anomaly(self.nodes, self.fine.held, factor)
            now.innovation_variance = variance * factor**2
        if self.offsets:
            self._trade_level(self.offsets, rng)

    def _trade_level(self, offsets: Offsets, rng: np.random.Generator) -> None:
        """Raise the whole field and lower every platform's offset alike, which no datum can see."""
        held, owned = self.fine.held, self.fine.owned
        weighted = np.zeros(len(self.nodes))
        weighted[owned] = self.mass[owned] * self.nodes[owned, MEAN]
        field_pull, platform_pull = 1 / self.edge_variance[MEAN], 1 / self.scalars.platform_variance
        precision = self.priors.ridge * field_pull + offsets.platform.size * platform_pull
        slope = offsets.platform.sum() * platform_pull
        slope -= self.ridge * self.team.total(weighted).sum() * field_pull
        shift = slope / precision + rng.standard_normal() / math.sqrt(precision)
        self.nodes[held, MEAN] += shift
        self.field[held] += shift
        offsets.platform -= shift
        offsets.apply()
