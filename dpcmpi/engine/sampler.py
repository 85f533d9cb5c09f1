"""What the engine asks of a model's sampler."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dpcmpi.results.arrays import Arrays


class Step(NamedTuple):
    """The address of one sweep. All of its randomness derives from this and nothing else."""

    seed: int
    chain: int
    sweep: int
    """0 for the start, then 1, 2..."""
    warmup: int

    @property
    def tuning(self) -> bool:
        """Whether step sizes may still adapt."""
        return self.sweep <= self.warmup

    def generator(self) -> np.random.Generator:
        """A counter-based generator for this sweep."""
        key = np.array([self.seed, self.chain], np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=[0, 0, self.sweep, 0]))


class Sampler(Protocol):
    """One chain at a time, on one rank or on a team of them, which then all make every call.

    Only the team's first rank need return arrays.
    """

    default_warmup: int

    def start(self, step: Step) -> None:
        """Set a dispersed starting state."""

    def sweep(self, step: Step) -> None:
        """Update the whole state once."""

    def save(self) -> Arrays:
        """A copy of everything that later sweeps depend on."""

    def restore(self, state: Arrays) -> None:
        """Take up what `save` returned."""

    def trace(self) -> Arrays:
        """Small arrays, stored at every draw.

        `monitor`, a vector of map values, decides convergence. Names that start with `stat_` go to
        `sample_stats` in posterior.nc, and the others to `posterior`.
        """

    def fields(self) -> Arrays:
        """Large arrays, stored for a bounded number of evenly spaced draws."""


class Ensemble(Protocol):
    """A `Sampler` of up to `width` chains at once, all at the same sweep.

    Its methods take and return one item a chain; any further items that they return are ignored.
    The k-th chain's arrays are needed only on rank k modulo the team's size, which writes them;
    but every rank returns its `pieces.Share` of any long ones.
    A chain's draws must not depend on which others it is run with.
    """

    default_warmup: int
    width: int

    def search(self, saved: Arrays | None) -> Iterator[Callable[[], Arrays]]:
        """Do whatever comes before `start`, step by step, carrying on from any saved state.

        After each step it yields a function that gives the state to save.
        """

    def start(self, steps: Sequence[Step]) -> None: ...
    def sweep(self, steps: Sequence[Step]) -> None: ...
    def save(self) -> list[Arrays]: ...
    def restore(self, states: Sequence[Arrays]) -> None: ...
    def trace(self) -> list[Arrays]: ...
    def fields(self) -> list[Arrays]: ...
    def can_restore(self, state: Arrays) -> bool:
        """False for a checkpoint of another sampler or of other rows, whose chain starts anew."""


class Alone:
    """A `Sampler` as an `Ensemble` of one."""

    width = 1

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.default_warmup = sampler, sampler.default_warmup

    def search(self, saved: Arrays | None) -> Iterator[Callable[[], Arrays]]:
        return iter(())

    def start(self, steps: Sequence[Step]) -> None:
        self._sampler.start(*steps)

    def sweep(self, steps: Sequence[Step]) -> None:
        self._sampler.sweep(*steps)

    def save(self) -> list[Arrays]:
        return [self._sampler.save()]

    def restore(self, states: Sequence[Arrays]) -> None:
        self._sampler.restore(*states)

    def can_restore(self, state: Arrays) -> bool:
        check = getattr(self._sampler, "can_restore", None)
        return check(state) if check else True

    def trace(self) -> list[Arrays]:
        return [self._sampler.trace()]

    def fields(self) -> list[Arrays]:
        return [self._sampler.fields()]
