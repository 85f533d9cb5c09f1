"""An array whose rows are spread over the ranks in consecutive runs."""

from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpcmpi.parallel.communicator import Communicator

Result = TypeVar("Result")


def by_rank(ranks: NDArray, size: int) -> list[NDArray[np.intp]]:
    """The positions in an array of ranks that name each one, ascending."""
    counts = np.bincount(ranks, minlength=size)
    return np.split(np.argsort(ranks, kind="stable"), np.cumsum(counts)[:-1])


def by_run(numbers: NDArray, edges: NDArray) -> list[NDArray[np.intp]]:
    """As `by_rank`, for the numbers of rows, where each rank has those between two `edges`."""
    return by_rank(np.searchsorted(edges, numbers, "right") - 1, edges.size - 1)


class Spread:
    """Building it is collective, and so is indexing it."""

    def __init__(self, team: Communicator, values: NDArray, order: NDArray | None = None) -> None:
        """This rank's run is `values`, or `values[order]`."""
        self.team, self.values, self._order = team, values, order
        self._edges = np.cumsum([0, *team.allgather(len(values))])

    @classmethod
    def of_rows(cls, team: Communicator, length: int, numbers: NDArray, values: NDArray) -> Self:
        """From the numbers and values of the rows that this rank has. No two have the same."""
        edges = length * np.arange(team.size + 1) // team.size
        first, stop = edges[team.rank : team.rank + 2]
        parts = by_run(numbers, edges)
        own = np.zeros((stop - first, *values.shape[1:]), values.dtype)
        for their_numbers, theirs in team.alltoall([(numbers[k], values[k]) for k in parts]):
            own[their_numbers - first] = theirs
        return cls(team, own)

    def __len__(self) -> int:
        return int(self._edges[-1])

    def _own(self, places: NDArray | slice) -> NDArray:
        return self.values[places if self._order is None else self._order[places]]

    def __getitem__(self, numbers: NDArray) -> NDArray:
        """Each rank asks for rows of its own choice."""
        team = self.team
        if team.size == 1:
            return self._own(numbers)
        parts = by_run(numbers, self._edges)
        asked = team.alltoall([numbers[part] for part in parts])
        answers = team.alltoall([self._own(each - self._edges[team.rank]) for each in asked])
        found = np.empty((numbers.size, *self.values.shape[1:]), self.values.dtype)
        for part, answer in zip(parts, answers, strict=True):
            found[part] = answer
        return found

    def whole(self) -> NDArray:
        """On every rank. Only for an array that is known to be short."""
        return np.concatenate(self.team.allgather(self._own(slice(None))))


def in_turns(ranks: Communicator, function: Callable[[int], Result], count: int) -> list[Result]:
    """The ranks share the numbers below `count`, and then the results. Collective."""
    parts = ranks.allgather([function(k) for k in range(ranks.rank, count, ranks.size)])
    return [parts[k % ranks.size][k // ranks.size] for k in range(count)]
