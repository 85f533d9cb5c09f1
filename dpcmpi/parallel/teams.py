"""Ranks in teams: a team shares one chain, and different teams run different chains."""

from dataclasses import dataclass
from typing import Self

from dpcmpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Teams:
    """`count` teams of `size` consecutive ranks. Ranks left over form a team with no work."""

    world: Communicator
    team: Communicator
    size: int
    count: int

    @classmethod
    def of(cls, world: Communicator, size: int, most: int | None = None) -> Self:
        """Split the ranks into as many teams as fit, up to `most`. Collective."""
        count = min(world.size // size, most or world.size)
        team = Communicator() if size == 1 else world.split(min(world.rank // size, count))
        return cls(world, team, size, count)

    @classmethod
    def as_one(cls, ranks: Communicator) -> Self:
        """A single team of them all."""
        return cls(ranks, ranks, ranks.size, 1)

    @property
    def index(self) -> int:
        return self.world.rank // self.size

    @property
    def working(self) -> bool:
        return self.index < self.count
