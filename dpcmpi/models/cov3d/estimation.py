"""From residuals to a fitted family: least squares, knot refinement, then maximum likelihood.

Every search first climbs Vecchia's likelihood of a few hundred blocks, which is cheap, and hands
its optimum and curvature to the likelihood that was asked for.
"""

import functools
import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from dpcmpi.models.cov3d.empirical import Smoother, smoothed_covariance
from dpcmpi.models.cov3d.kernel import between
from dpcmpi.models.cov3d.levels import Floats, Levels, evenly
from dpcmpi.models.cov3d.likelihood import Block, Likelihood, exact_blocks, vecchia_blocks
from dpcmpi.models.cov3d.model import CORRELATION, EAST, NORTH, RANGE, SPLINE, Design, Model
from dpcmpi.models.cov3d.options import Cov3dOptions
from dpcmpi.numerics.ascent import Optimum, maximise
from dpcmpi.numerics.neighbours import build_tree, nearest, shuffled
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

LAYER_BOUNDARIES = (100.0, 1000.0)
PILOT_BLOCKS = 400
LEAST_COEFFICIENT = 0.05  # an operator that starts out vanishing somewhere is nearly singular
PILOT_TOLERANCE, TOLERANCE = 0.003, 0.05  # in log-likelihood
NESTED = {"B1": "I1", "B4": "I3"}
"""What a family is without its correlation. Its search starts from that fit."""


class Singular(Exception):
    """The covariance matrix cannot be factorised at the start of a search."""


class Fit(NamedTuple):
    """A model at a maximum. The log-likelihood is that of the scaled residuals."""

    model: Model
    optimum: Optimum


class Estimator:
    """Fits families to one set of scaled residuals, sharing what they have in common.

    Collective. `options.likelihood` must be settled.
    """

    def __init__(self, data: Levels, options: Cov3dOptions, ranks: Communicator) -> None:
        self.data, self.options, self.ranks = data, options, ranks
        vecchia = vecchia_blocks(data, options.neighbours)
        self.pilot = [vecchia[index] for index in shuffled(len(vecchia))[:PILOT_BLOCKS]]
        self.blocks = exact_blocks(data) if options.likelihood == "exact" else vecchia
        self.pilot_share = len(self.pilot) / len(vecchia)
        self.closest_km = _closest_km(data)
        self.stages: list[dict[str, Any]] = []
        self._fits: dict[str, Fit] = {}

    @functools.cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.data, self.options.bandwidths)

    def fit(self, family: str) -> Fit:
        """The maximum-likelihood fit of a family."""
        if family not in self._fits:
            fit = self._polish(self._pilot_fit(family))
            if self.options.likelihood == "exact" and family in NESTED:
                nested = self.fit(NESTED[family])
                if fit.optimum.value < nested.optimum.value:
                    start = replace(nested.model, family=family)
                    fit = self._climb(start, self.blocks, "exact", fit.optimum.curvature)
            self._fits[family] = fit
        return self._fits[family]

    def _start(self, family: str) -> Model:
        options, top, bottom = self.options, self.data.pressure.min(), self.data.pressure.max()
        margin = 0.0 if options.knot else (bottom - top) / 50
        inner = [k for k in options.knot or LAYER_BOUNDARIES if top + margin < k < bottom - margin]
        knots = np.array([top, *inner, bottom])
        nugget = bool(options.nugget)
        return Model.start(family, knots, options.smoothness, nugget, options.plain_term)

    def _pilot_fit(self, family: str) -> Fit:
        if family == "I3":
            return self._independent_operators
        if family == "I1":
            return self._independent_matern
        if family in NESTED:
            return self._explore(replace(self._pilot_fit(NESTED[family]).model, family=family))
        if family == "B3":
            starts = [_on_one_field(self._independent_operators.model, k) for k in range(2)]
            scouts = [self._climb(start, self.pilot, "pilot", brief=True) for start in starts]
            best = max(scouts, key=lambda scout: scout.optimum.value)
            return self._climb(best.model, self.pilot, "pilot", best.optimum.curvature)
        return self._explore(self._start(family))

    @functools.cached_property
    def _independent_matern(self) -> Fit:
        return self._explore(self._start("I1"))

    @functools.cached_property
    def _independent_operators(self) -> Fit:
        """I3 from least squares, with knots added for as long as BIC improves."""
        start = self._start("I3")
        start.parameters[:CORRELATION] = self._independent_matern.model.parameters[:CORRELATION]
        fit = self._explore(least_squares(start, self.data, self.options.bandwidths))
        count = 2 * _count_levels(self.pilot)
        for _ in range(self.options.refinements):
            finer = fit.model.refined()
            if np.histogram(self.data.pressure, finer.knots)[0].min() < 10:
                break  # too few levels between two knots to fit a variance
            trial, added = self._explore(finer), finer.free.sum() - fit.model.free.sum()
            if trial.optimum.value - fit.optimum.value < added * np.log(count) / 2:
                break
            fit = trial
        return fit

    def _explore(self, model: Model) -> Fit:
        """Climb the cheap likelihood.

        It is flat at ranges too short to link any two profiles, so a search that ends there gets a
        second try from a range that links the closest.
        """
        fits = [self._climb(model, self.pilot, "pilot")]
        if fits[0].model.ranges[RANGE] < self.closest_km / 5:
            again = fits[0].model.with_range(self.closest_km / 2)
            fits.append(self._climb(again, self.pilot, "pilot"))
        best = max(fits, key=lambda fit: fit.optimum.value)
        floor = self.closest_km / 46  # at this range or any shorter, the kernel gives zero
        return best._replace(model=best.model.with_range(max(best.model.ranges[RANGE], floor)))

    def _polish(self, pilot: Fit) -> Fit:
        name = str(self.options.likelihood)
        if name == "vecchia" and self.pilot_share == 1:
            return pilot
        curvature = pilot.optimum.curvature / self.pilot_share
        return self._climb(pilot.model, self.blocks, name, curvature, brief=name == "exact")

    def _climb(
        self,
        model: Model,
        blocks: list[Block],
        name: str,
        curvature: Floats | None = None,
        brief: bool = False,
    ) -> Fit:
        tolerance = PILOT_TOLERANCE if name == "pilot" else TOLERANCE / self.pilot_share
        steps = -(-self.options.max_steps // 10) if brief else self.options.max_steps
        design = Design(model, self.data, self.smoother if model.empirical else None)
        likelihood = Likelihood(model, design, self.data, blocks, self.ranks)
        start = model.parameters[model.free]
        optimum = maximise(likelihood, start, curvature, tolerance, steps)
        if not np.isfinite(optimum.value):
            raise Singular(model.family)
        self.stages.append(
            {
                "family": model.family,
                "likelihood": name,
                "n_levels": _count_levels(blocks),
                "n_parameters": start.size,
                "log_likelihood": optimum.value,
                "evaluations": optimum.evaluations,
            }
        )
        if self.ranks.is_root:
            log.info(
                "Fitted %s, %d parameters, by the %s likelihood.", model.family, start.size, name
            )
        return Fit(model.moved(optimum.point), optimum)


def _count_levels(blocks: list[Block]) -> int:
    return sum(block.rows.size - block.given for block in blocks)


def _closest_km(data: Levels) -> float:
    """The least distance between two positions, or zero if there is only one."""
    positions = np.unique(data.tops().km().round(6), axis=0)
    return float(nearest(build_tree(positions), positions, 2)[0][:, -1].min())


def least_squares(model: Model, data: Levels, bandwidths: tuple[float, float]) -> Model:
    """Step 1: match the smoothed covariance among 150 levels spread over all pressures.

    Each difference is divided by the two standard deviations, so that quiet depths count too.
    The ranges are held, since those of a smoothed covariance only echo the bandwidths.
    """
    targets = data.take(evenly(np.argsort(data.pressure, kind="stable"), 150))
    empirical = smoothed_covariance(data.take(shuffled(data.size)[:20_000]), targets, bandwidths)
    variance, sites = empirical.diagonal() + 1e-4, np.arange(2 * targets.size)
    weights = (sites[:, None] % 2 == sites % 2) / np.outer(variance, variance) / sites.size
    design, bare = Design(model, targets), replace(model, nugget=False)

    def misfit(free_values: Floats) -> tuple[float, Floats]:
        trial = bare.moved(free_values)
        setting = design.setting(trial)
        features = design.features(setting, sites)
        error = between(setting.kernel, features, features) - empirical
        gradient = design.gradient(setting, sites, features, (weights * error).T)
        return float(np.sum(weights * error**2) / 4), trial.chain(gradient[None])[0]

    start = bare.parameters[bare.free]
    bounds = [(held, held) for held in start[:CORRELATION]]
    bounds += [(LEAST_COEFFICIENT, np.inf)] * (start.size - CORRELATION)
    best = minimize(misfit, start, jac=True, bounds=bounds, options={"maxiter": 100})
    return replace(bare.moved(best.x), nugget=model.nugget)


def _on_one_field(independent: Model, horizontal: int) -> Model:
    """A start for B3 from I3's estimates.

    Two vertical derivatives of one field are nearly singular, so one quantity keeps its operator
    and the other, `horizontal`, starts as a derivative at right angles to it.
    """
    model = replace(independent, family="B3", parameters=independent.parameters.copy())
    size = np.sqrt(np.mean(model.rows[:, SPLINE:] ** 2, axis=1))
    model.rows[:, [NORTH, EAST]] = np.diag(size * np.where(np.arange(2) == horizontal, 1, 0.1))
    model.rows[horizontal, SPLINE:] *= 0.05
    return model
