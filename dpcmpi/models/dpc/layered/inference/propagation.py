"""Rows whose likelihood is not normal: bounds, catches and counts.

Expectation propagation (Minka, 2001) gives each such row the normal reading, a value and an added
variance, that leaves it with the same posterior mean and variance. The pilot settles those
readings, so the sweeps cost no more. Drawing the hidden values in each sweep would be exact, but
all but stands still where most rows say as little as a zero does.

A row's hidden value is the layers' sum plus its noise. A bound says on which side of a limit that
lies. A catch has it for the logarithm of its mean, and varies about that mean as its family says.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from dpcmpi.models.dpc.layered.algebra.strips import Strip
from dpcmpi.models.dpc.products.catch import Catch
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records
from dpcmpi.models.dpc.study.tilting import Tilted, tilted
from dpcmpi.models.dpc.study.transform import LogLink

ROUNDS = 8
"""The least that the pilot takes."""
LAST_ROUNDS = 2
"""Those that follow once the variances are found."""
SETTLED = 0.15
"""It goes on while any of a likelihood's parameters moves further than this in a round."""
DAMPING = 0.8
PARAMETER_SD = 2.0
"""Of the normal prior, about zero, of each of a family's parameters."""
TOP_SD = 2.0
"""Of how far below the richest row the link turns linear, in logarithms."""
LONGEST_STEP = 0.7
"""Of one of those in a round."""
_LEAST_SHARE = 1e-4
"""Of a hidden value's variance, that its own row takes away or leaves."""
_DIFFERENCE = 1e-4
_EM_STEPS = 30


class Cavity(NamedTuple):
    """The normal distribution of each row's hidden value, given the other rows."""

    excess: NDArray[np.float64]
    """Its mean, less the value in the row's record."""
    variance: NDArray[np.float64]


class Readings(NamedTuple):
    """The normal rows that stand in for a strip's."""

    shift: NDArray[np.float64]
    """What is added to the value."""
    inflation: NDArray[np.float64]
    """And to its error variance."""


class Likelihood(Protocol):
    """That of a strip's rows."""

    @property
    def rows(self) -> NDArray[np.bool_]:
        """Those that are not normal. Its methods may give any number for the others."""

    @property
    def parameters(self) -> tuple[float, ...]: ...

    def at(self, parameters: NDArray) -> Self:
        """With other parameters."""

    def tilted(self, cavity: Cavity) -> Tilted:
        """Of each hidden value, in the cavity's sds from its mean."""

    def log_density(self, rows: slice, excess: NDArray, variance: NDArray) -> NDArray:
        """(row, lane), less a constant: given the layers' sum less the value in the record, and the
        noise's variance."""

    def refitted(self, cavity: Cavity, strip: Strip, turn: int) -> Self:
        """After a step of its parameters towards those that best predict each row from the others.
        Collective."""


@dataclass(frozen=True)
class Bounds:
    """Values below a detection limit, above a range, or zero under a logarithm."""

    side: NDArray[np.int8]
    parameters: tuple[float, ...] = ()

    @property
    def rows(self) -> NDArray[np.bool_]:
        return self.side != 0

    def at(self, parameters: NDArray) -> Self:
        return self

    def log_density(self, rows: slice, excess: NDArray, variance: NDArray) -> NDArray:
        return log_ndtr(self.side[rows, None] * excess / np.sqrt(variance))

    def refitted(self, cavity: Cavity, strip: Strip, turn: int) -> Self:
        return self

    def tilted(self, cavity: Cavity) -> Tilted:
        gap = self.side * cavity.excess / np.sqrt(cavity.variance)
        evidence = log_ndtr(gap)
        pull = np.exp(-(gap**2) / 2 - np.log(2 * np.pi) / 2 - evidence)
        return Tilted(evidence, self.side * pull, 1 - pull * (pull + gap))


@dataclass(frozen=True)
class Catches:
    """The link's x is `origin` + `unit` * (the hidden value less that in the row's record)."""

    link: LogLink
    catch: NDArray[np.float64]
    effort: NDArray[np.float64]
    origin: NDArray[np.float64]
    unit: float

    @property
    def rows(self) -> NDArray[np.bool_]:
        return np.ones(self.catch.size, bool)

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.link.parameters

    def at(self, parameters: NDArray) -> Self:
        return replace(self, link=self.link.with_parameters(parameters))

    def _in_logs(self, cavity: Cavity) -> tuple[NDArray, NDArray]:
        """The mean and the sd of the link's x."""
        return self.origin + self.unit * cavity.excess, self.unit * np.sqrt(cavity.variance)

    def forecast(self, cavity: Cavity) -> Catch:
        centre, sd = self._in_logs(cavity)
        return Catch(self.link, centre, sd**2, self.effort)

    def tilted(self, cavity: Cavity) -> Tilted:
        return tilted(self.link, self.catch, self.effort, *self._in_logs(cavity))

    def log_density(self, rows: slice, excess: NDArray, variance: NDArray) -> NDArray:
        """The noise is too small to count."""
        log_rate = self.link.log_inverse(self.origin[rows, None] + self.unit * excess)
        log_mean = log_rate + np.log(self.effort[rows, None])
        return self.link.family.kernel(self.catch[rows, None], log_mean)

    def refitted(self, cavity: Cavity, strip: Strip, turn: int) -> Self:
        found = self.tilted(cavity)
        family = self._next_family(cavity, found, strip)
        return self.at(np.append(family, self._next_top(cavity, found, strip, turn)))

    def _next_family(self, cavity: Cavity, found: Tilted, strip: Strip) -> NDArray[np.float64]:
        """By a scoring step, with the scores' outer product for the information.

        The dispersion and the finest layers explain much the same scatter, and would converge
        slowly if each were fitted with the other held. So the step leaves the cavities a free shift
        and a free factor on their variances, which stand for the layers' next move.
        """
        now = np.array(self.parameters)
        nudges = _DIFFERENCE * np.eye(now.size)[:-1]
        nudged = (self.at(now + each).tilted(cavity) for each in nudges)
        own = [(each.log_evidence - found.log_evidence) / _DIFFERENCE for each in nudged]
        free = [found.mean / np.sqrt(cavity.variance), (found.mean**2 + found.variance - 1) / 2]
        scores = np.array(own + free)
        information = np.array([strip.sums(each * scores) for each in scores])
        information += np.eye(len(scores)) / PARAMETER_SD**2
        gradient = strip.sums(scores)
        gradient[: len(own)] -= now[:-1] / PARAMETER_SD**2
        step = np.linalg.solve(information, gradient)[: len(own)]
        return now[:-1] + step.clip(-LONGEST_STEP, LONGEST_STEP)

    def _next_top(self, cavity: Cavity, found: Tilted, strip: Strip, turn: int) -> float:
        """The x above which the link is linear: that of the richest row, or a lower one as far as
        the catches, each predicted from the others, surely add up to more than was caught.

        Abundance levels off where the habitat is best. A logarithm that went on would give the
        richest places the relative spread of the poorest, and its tail would inflate every total.
        The likelihood cannot set this, since it is ruled by the many small catches. It stays above
        the x of the average fish: any lower, the rich rows would lose their hold on the field.
        """
        top, (centre, sd) = self.parameters[-1], self._in_logs(cavity)
        higher = replace(self.link, largest=math.exp(top + _DIFFERENCE))
        means = [self.effort * each.mean(centre, sd) for each in (self.link, higher)]
        fitted = centre + sd * found.mean
        parts = self.catch, *means, (self.catch - means[0]) ** 2, self.catch * fitted
        caught, predicted, raised, squares, weighted = strip.sums(np.array(parts))
        excess, variance = math.log(predicted / caught), squares / caught**2
        slope = math.log(raised / predicted) / _DIFFERENCE
        richest = max(strip.team.allgather(fitted.max(initial=-np.inf)))
        weight = variance / TOP_SD**2
        slope *= turn >= ROUNDS  # earlier predictions still reflect the start
        step = (weight * (richest - top) - slope * excess) / (weight + slope**2)
        step = np.clip(step, weighted / caught - top, richest - top)
        return top + float(np.clip(step, -LONGEST_STEP, LONGEST_STEP))


def likelihood_of(study: Study, records: Records) -> Likelihood:
    """For records that are on the study's scale."""
    if not isinstance(link := study.transform, LogLink):
        return Bounds(records.bound)
    catch, effort = records.catches.T
    return Catches(link, catch, effort, link.rough(catch / effort), study.scale.unit)


def filled_in(values: NDArray, bound: NDArray) -> NDArray[np.float64]:
    """With each bound moved to the mean beyond it, were all the values from one normal."""
    filled, left, some = np.array(values, np.float64), np.zeros(1), np.flatnonzero(bound)
    for _ in range(_EM_STEPS if some.size and filled.std() else 0):
        mean, variance = filled.mean(), filled.var() + left.sum() / filled.size
        beyond = Bounds(bound[some]).tilted(Cavity(mean - values[some], variance))
        filled[some] = mean + np.sqrt(variance) * beyond.mean
        left = variance * beyond.variance.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    return filled


def cavity_of(readings: Readings, weights: NDArray, total: NDArray, noise: NDArray) -> Cavity:
    """From K^-1 y and 1 / the diagonal of K^-1, for these readings, and the noise's variance."""
    variance = np.maximum(total - readings.inflation, noise)
    return Cavity(readings.shift - weights * (variance + readings.inflation), variance)


def matched(likelihood: Likelihood, cavity: Cavity, old: Readings, share: float = 1.0) -> Readings:
    """Readings that go a `share` of the way to those that match the tilted moments."""
    found, variance = likelihood.tilted(cavity), cavity.variance
    shrunk = (1 - found.variance).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    shift = cavity.excess + np.sqrt(variance) * found.mean / shrunk
    kept, taken = (1 - share) / (old.inflation + variance), share * shrunk / variance
    new = Readings(
        (kept * old.shift + taken * shift) / (kept + taken), 1 / (kept + taken) - variance
    )
    return Readings._make(np.where(likelihood.rows, *pair) for pair in zip(new, old, strict=True))
