"""The sampler: a sweep costs two Cholesky factors, however many observations there are.

The paper's Gibbs step for the latent variance barely moves when the data say little about most
latent values. Each sweep therefore adds a Metropolis step with all the unknowns integrated out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.engine.sampler import Step
from dpcmpi.models.joint_ts.design import SALINITY, TEMPERATURE
from dpcmpi.models.joint_ts.gaussian import Conditional, Problem
from dpcmpi.results.arrays import Arrays

SIGMAS = ("sigma_temperature", "sigma_salinity", "sigma_latent")
_TAIL = 5
_LONGEST_JUMP = 10.0  # in log variance; symmetric, and keeps the precision well conditioned


class State(NamedTuple):
    unknowns: NDArray
    variances: NDArray
    accepted: NDArray


class Proposal(NamedTuple):
    """A Student t for the log of the latent variance, whatever its present value."""

    centre: float
    width: float

    @classmethod
    def near(cls, problem: Problem, mode: NDArray) -> "Proposal":
        """With the marginal posterior's curvature at its mode."""
        step = 0.25
        shifted = (mode * [1, 1, np.exp(shift)] for shift in (-step, 0, step))
        below, at, above = (collapsed(problem, variances)[0] for variances in shifted)
        curvature = max((2 * at - below - above) / step**2, 0.5)
        return cls(float(np.log(mode[2])), float(curvature**-0.5))

    def draw(self, random: np.random.Generator) -> float:
        """A latent variance."""
        return float(np.exp(self.centre + self.width * random.standard_t(_TAIL)))

    def log_density(self, variance: float) -> float:
        scaled = (np.log(variance) - self.centre) / self.width
        return float(-(_TAIL + 1) / 2 * np.log1p(scaled**2 / _TAIL))


def collapsed(problem: Problem, variances: NDArray) -> tuple[float, Conditional]:
    """The log density of the log latent variance given the two others, and what follows from it."""
    given, priors = problem.conditional(variances), problem.priors
    power = priors.shape + problem.design.lattice.size / 2
    return given.log_integral - power * np.log(variances[2]) - priors.scale / variances[2], given


def draw_variances(problem: Problem, unknowns: NDArray, random: np.random.Generator) -> NDArray:
    """Each from IG(shape + count / 2, scale + squares / 2). The paper drops one of the halves."""
    shapes = problem.priors.shape + problem.counts / 2
    return (problem.priors.scale + problem.squares(unknowns) / 2) / random.gamma(shapes)


def sweep(problem: Problem, proposal: Proposal, state: State, random: np.random.Generator) -> State:
    """The variances, the latent variance again, then all the unknowns as one block."""
    variances = draw_variances(problem, state.unknowns, random)
    offered = np.append(variances[:2], proposal.draw(random))
    here, given = collapsed(problem, variances)
    accepted = False
    if abs(np.log(offered[2] / variances[2])) < _LONGEST_JUMP:
        there, given_offered = collapsed(problem, offered)
        bias = proposal.log_density(offered[2]) - proposal.log_density(variances[2])
        if accepted := bool(-random.exponential() < there - here - bias):
            variances, given = offered, given_offered
    unknowns = given.at(random.standard_normal(problem.design.size))
    return State(unknowns, variances, np.array(accepted))


class JointSampler:
    """The engine's view of `sweep`. The rows of `monitored` turn the unknowns into map values."""

    default_warmup = 50
    state: State

    def __init__(self, problem: Problem, monitored: NDArray) -> None:
        self.problem, self.monitored = problem, monitored
        self.mode = problem.likely_variances()
        self.proposal = Proposal.near(problem, self.mode)

    def start(self, step: Step) -> None:
        random = step.generator()
        variances = self.mode * np.exp(random.uniform(-1.5, 1.5, 3))
        normals = random.standard_normal(self.problem.design.size)
        self.state = State(
            self.problem.conditional(variances).at(normals), variances, np.array(False)
        )

    def sweep(self, step: Step) -> None:
        self.state = sweep(self.problem, self.proposal, self.state, step.generator())

    def save(self) -> Arrays:
        return self.state._asdict()

    def restore(self, state: Arrays) -> None:
        self.state = State(**state)

    def trace(self) -> Arrays:
        design, unknowns = self.problem.design, self.state.unknowns
        sigmas = np.sqrt(self.state.variances)
        return {
            **dict(zip(SIGMAS, sigmas, strict=True)),
            "temperature": unknowns[design.coefficients(TEMPERATURE)],
            "salinity": unknowns[design.coefficients(SALINITY)],
            "latent": unknowns[design.latent].reshape(design.lattice.shape),
            "stat_accepted": self.state.accepted,
            "monitor": np.concatenate([sigmas, self.monitored @ unknowns]),
        }

    def fields(self) -> Arrays:
        return {}
