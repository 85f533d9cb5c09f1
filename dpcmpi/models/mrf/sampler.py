"""The Gibbs sampler. The posterior is the paper's equation 2, with one optional change.

With period levels, a time edge penalises the change in a bin less `steps`, the change that the
whole map shares, and the steps are normal with a learned precision. Without, the steps are zero.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.sampler import Step
from dpcmpi.models.mrf.graph import Graph
from dpcmpi.models.mrf.precisions import EdgePrior, draw_precisions
from dpcmpi.models.mrf.series import draw_bins, draw_series
from dpcmpi.results.arrays import Arrays

_MONITORED_SITES = 60


class Binned(NamedTuple):
    """Each site's count and mean (0 if empty), and the sum of squares about those means."""

    counts: NDArray
    mean: NDArray
    within: float

    @classmethod
    def of(cls, site: NDArray, value: NDArray, sites: int) -> Self:
        count = np.bincount(site, minlength=sites).astype(np.float64)
        mean = np.bincount(site, value, sites) / np.maximum(count, 1)
        return cls(count, mean, float(np.sum((value - mean[site]) ** 2)))

    @property
    def noise(self) -> float:
        """The pooled variance within sites."""
        return self.within / max(self.counts.sum() - np.count_nonzero(self.counts), 1)


class Priors(NamedTuple):
    """Gamma priors are (shape, rate). The defaults are the paper's flat ones."""

    edges: EdgePrior
    step: tuple[float, float] | None
    """Of the steps' precision; None for no period levels."""
    data: tuple[float, float] = (1.0, 0.0)
    anchor: float = 0.0
    """The precision with which the first period's values are drawn towards zero."""


class State(NamedTuple):
    field: NDArray
    """(bins, periods)"""
    steps: NDArray
    precision: NDArray
    """Of each edge, then a zero."""
    data_precision: NDArray
    step_precision: NDArray


def _levels(steps: NDArray) -> NDArray:
    return np.concatenate([[0.0], steps.cumsum()])


def _draw_field(
    graph: Graph, priors: Priors, data: Binned, state: State, random: np.random.Generator
) -> NDArray:
    """Each bin's series about the period levels, then those levels under the series."""
    weight = (state.data_precision * data.counts).reshape(state.field.shape)
    pull = weight * data.mean.reshape(weight.shape)
    weight[:, 0] += priors.anchor
    levels = _levels(state.steps)
    own, rest = state.field - levels, pull - weight * levels
    normals = random.standard_normal(own.size)
    draw_bins(graph, state.precision, weight.flatten(), rest.ravel(), normals, own.ravel())
    if priors.step:
        ties, normals = (
            np.full(levels.size, state.step_precision),
            random.standard_normal(levels.size),
        )
        draw_series(weight.sum(axis=0), (pull - weight * own).sum(axis=0), ties, normals, levels)
    return own + levels


def draw_steps(graph: Graph, field: NDArray, state: State, random: np.random.Generator) -> NDArray:
    """The shared changes, given the field."""
    ties = state.precision[graph.next_edge].reshape(field.shape)[:, :-1]
    weight = ties.sum(axis=0) + state.step_precision
    centre = (ties * (field[:, 1:] - field[:, :-1])).sum(axis=0) / weight
    return centre + random.standard_normal(weight.size) / np.sqrt(weight)


def draw_precision(
    prior: tuple[float, float], count: float, squares: float, random: np.random.Generator
) -> NDArray:
    """The precision of `count` normal terms."""
    return np.array(random.gamma(prior[0] + count / 2) / (prior[1] + squares / 2))


def sweep(
    graph: Graph, priors: Priors, data: Binned, state: State, random: np.random.Generator
) -> State:
    """Update everything once."""
    field, steps = _draw_field(graph, priors, data, state, random), state.steps
    step_precision, precision = state.step_precision, state.precision.copy()
    if priors.step:
        steps = draw_steps(graph, field, state, random)
        step_precision = draw_precision(priors.step, steps.size, np.sum(steps**2), random)
    squares = data.within + np.sum(data.counts * (data.mean - field.ravel()) ** 2)
    data_precision = draw_precision(priors.data, data.counts.sum(), squares, random)
    own = (field - _levels(steps)).ravel()
    draw_precisions(graph, priors.edges, own, random.random(graph.edges), precision)
    return State(field, steps, precision, data_precision, step_precision)


class Averages(NamedTuple):
    """Averages to follow, as weights on the wet bins, and the two periods of a contrast.

    The contrast is that of the first average.
    """

    averages: dict[str, NDArray]
    periods: tuple[int, int] | None

    @property
    def main(self) -> str:
        return next(iter(self.averages))

    def change(self, series: NDArray) -> NDArray:
        """The later period less the earlier, along the last axis."""
        assert self.periods
        return series[..., self.periods[1]] - series[..., self.periods[0]]


class FieldSampler:
    """The engine's view of `sweep`."""

    default_warmup = 1000
    state: State

    def __init__(self, graph: Graph, priors: Priors, data: Binned, questions: Averages) -> None:
        self.graph, self.priors, self.data, self.questions = graph, priors, data, questions
        self.monitored = np.random.default_rng(0).permutation(data.counts.size)[:_MONITORED_SITES]

    def start(self, step: Step) -> None:
        """A rough field about each bin's mean, with loose ties that differ from chain to chain.

        Ties move by about 1 / nu a sweep, so from far above that they would take long to fall.
        """
        random, periods = step.generator(), self.graph.periods
        count, mean = (each.reshape(-1, periods) for each in self.data[:2])
        totals, counts = (count * mean).sum(axis=1), count.sum(axis=1)
        centre = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / counts.sum())
        field = centre[:, None] + np.sqrt(self.data.noise) * random.standard_normal(count.shape)
        factors = np.exp(random.uniform(-3, 1, 5))
        ties = factors[self.graph.kind] / np.maximum(self.priors.edges.nu, self.data.noise)
        scalars = map(np.array, factors[3:] / self.data.noise)
        self.state = State(field, np.zeros(periods - 1), np.append(ties, 0.0), *scalars)

    def sweep(self, step: Step) -> None:
        self.state = sweep(self.graph, self.priors, self.data, self.state, step.generator())

    def save(self) -> Arrays:
        return self.state._asdict()

    def restore(self, state: Arrays) -> None:
        self.state = State(**state)

    def trace(self) -> Arrays:
        state, questions = self.state, self.questions
        trace = {name: weights @ state.field for name, weights in questions.averages.items()}
        monitor = np.concatenate([state.field.ravel()[self.monitored], trace[questions.main]])
        if questions.periods:  # repeated, so that the percentiles of the monitor cannot miss it
            trace["contrast"] = questions.change(trace[questions.main])
            monitor = np.append(monitor, np.full(monitor.size // 10 + 1, trace["contrast"]))
        if self.priors.step:
            trace["sigma_step"] = state.step_precision**-0.5
        return trace | {"sigma_data": state.data_precision**-0.5, "monitor": monitor}

    def fields(self) -> Arrays:
        precision = self.state.precision.astype(np.float32)
        return {"field": self.state.field, "precision": precision}
