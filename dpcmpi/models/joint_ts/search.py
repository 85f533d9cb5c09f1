"""Choosing the decay rates and regressors by cross-validation.

A candidate needs no sampling: at its most likely variances each fold's fit is one Cholesky factor,
and the fold's squared errors follow from its Gram matrices.
"""

import functools
import itertools
import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.errors import InputError
from dpcmpi.geo.distance import great_circle_km
from dpcmpi.models.joint_ts.design import SALINITY, TEMPERATURE, Design, Lattice, Sites
from dpcmpi.models.joint_ts.gaussian import Gram, Priors, Problem, gram, pooled
from dpcmpi.models.joint_ts.options import VARIABLES, Decay, Specification
from dpcmpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)

FOLDS = 5
MAX_ROWS = 10_000
_WORTHWHILE = 2e-3
_AS_GOOD = 5e-3
"""Fewer regressors win unless they lose this much."""
_REACH = 6.0
"""Rates stay within a factor 2 ** _REACH of one over the knots' spacing."""


class Trial(NamedTuple):
    """A candidate's cross-validated errors. Salinity's is with the temperature known."""

    choice: Specification
    rmse: NDArray
    variances: NDArray

    @property
    def loss(self) -> float:
        """A 1% gain counts the same in either variable."""
        return float(np.log(self.rmse + 1e-9).sum())

    def record(self) -> dict[str, Any]:
        errors = {f"rmse_{name}": error for name, error in zip(VARIABLES, self.rmse, strict=True)}
        return self.choice._asdict() | errors


class Judge:
    """Scores candidates, shared out over the ranks, and remembers them. Sites come shuffled."""

    def __init__(self, widest: Design, priors: Priors, sites: Sites, ranks: Communicator) -> None:
        self.widest, self.priors, self.ranks = widest, priors, ranks
        self.folds = [sites.take(slice(fold, MAX_ROWS, FOLDS)) for fold in range(FOLDS)]
        self.trials: dict[Specification, Trial] = {}
        self._grams = functools.lru_cache(maxsize=4)(self._fold_grams)

    def _fold_grams(self, variable: int, design: Design) -> list[Gram]:
        return [gram(design, variable, fold) for fold in self.folds]

    def _trial(self, choice: Specification, start: NDArray | None) -> Trial:
        design = self.widest.specified(choice)
        held = [self._grams(v, design.alone(v)) for v in (TEMPERATURE, SALINITY)]
        whole = pooled(held[0]), pooled(held[1])
        try:
            variances = Problem(design, self.priors, whole).likely_variances(start, 0.1)
            squares = np.zeros(2)
            for fold in zip(*held, strict=True):
                rest = whole[0].plus(fold[0], -1), whole[1].plus(fold[1], -1)
                mean = Problem(design, self.priors, rest).conditional(variances).at()
                squares += Problem(design, self.priors, fold).squares(mean)[:2]
        except InputError:  # a candidate that cannot be fitted loses
            return Trial(choice, np.full(2, np.inf), np.ones(3))
        return Trial(choice, np.sqrt(squares / whole[0].rows), variances)

    def best(self, choices: Iterable[Specification], near: Trial | None = None) -> Trial:
        """The first of the best candidates. Collective."""
        choices = list(dict.fromkeys(choices))
        new = [choice for choice in choices if choice not in self.trials]
        start = None if near is None else near.variances
        mine = [self._trial(choice, start) for choice in new[self.ranks.rank :: self.ranks.size]]
        done = {trial.choice: trial for part in self.ranks.allgather(mine) for trial in part}
        self.trials |= {choice: done[choice] for choice in new}
        return min((self.trials[choice] for choice in choices), key=lambda trial: trial.loss)


def _unit_rates(lattice: Lattice) -> NDArray:
    """The rates at which a kernel falls to 1 / e over one knot spacing."""
    west, east, south, north = lattice.region
    middle, step = (south + north) / 2, min((east - west) / max(lattice.shape[1] - 1, 1), 180)
    across = great_circle_km(0, middle, step, middle)
    along = great_circle_km(0, south, 0, north) / max(lattice.shape[0] - 1, 1)
    days = (lattice.span[1] - lattice.span[0] + 1) / max(lattice.shape[2] - 1, 1)
    return np.array([2 / (across + along), 1 / days] * 2)


def search_decay(judge: Judge, base: Specification) -> Trial:
    """A coarse grid, then a compass search with shrinking steps, in all four log rates."""
    unit = _unit_rates(judge.widest.lattice)

    def choice(octaves: NDArray) -> Specification:
        rates = unit * 2.0 ** np.clip(octaves, -_REACH, _REACH)
        decay: Decay = tuple(float(f"{rate:.3g}") for rate in rates)  # type: ignore[assignment]
        return base._replace(decay=decay)

    def best(points: Iterable[NDArray], near: Trial | None) -> tuple[NDArray, Trial]:
        places = {choice(point): np.clip(point, -_REACH, _REACH) for point in points}
        trial = judge.best(places, near)
        return places[trial.choice], trial

    coarse = itertools.product((-2.0, 0.0, 2.0), (-2.0, 0.0), (0.0, 2.0))
    centre, leader = best((np.array([km, day, km + more, day]) for km, day, more in coarse), None)
    moves = np.vstack([np.eye(4), [[1, 0, 1, 0], [0, 1, 0, 1]]])
    for step in (2.0, 1.0, 0.5):
        while True:
            point, rival = best(centre + step * np.vstack([moves, -moves]), leader)
            if not rival.loss < leader.loss - _WORTHWHILE:
                break
            centre, leader = point, rival
        log.info("Decay rates %s after %d candidates", leader.choice.decay, len(judge.trials))
    return leader


def choose(
    judge: Judge, decay: Decay | None, seasonal: bool | None, interaction: str | None
) -> Specification:
    """Fill in what is None: the rates with every regressor in, then the regressors. Collective."""
    seasons = (False, True) if seasonal is None else (seasonal,)
    crossings: Any = ("none", "temperature", "both") if interaction is None else (interaction,)
    base = Specification(decay or judge.widest.decay, seasons[-1], crossings[-1])
    leader = judge.best([base]) if decay else search_decay(judge, base)
    pairs = itertools.product(seasons, crossings)
    simplest_first = [Specification(leader.choice.decay, *pair) for pair in pairs]
    enough = judge.best(simplest_first, leader).loss + _AS_GOOD
    return next(choice for choice in simplest_first if judge.trials[choice].loss <= enough)
