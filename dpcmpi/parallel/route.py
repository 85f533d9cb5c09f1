"""Rows on their way from the ranks that read them to the strips that they lie in, and back."""

import numpy as np
from numpy.typing import NDArray

from dpcmpi.parallel.teams import Teams


class Route:
    """`destination` is the strip of each of this rank's rows. Every method is collective."""

    def __init__(self, teams: Teams, destination: NDArray) -> None:
        self.teams, self.destination = teams, destination
        counts = np.bincount(destination, minlength=teams.size)[:, None]
        self._senders = np.concatenate(self._to_every_team(list(counts), np.zeros(1, np.int64)))

    def _to_every_team(self, by_strip: list[NDArray], nothing: NDArray) -> list[NDArray]:
        teams = self.teams
        idle = [nothing] * (teams.world.size - teams.size * teams.count)
        return teams.world.alltoall(by_strip * teams.count + idle)

    def send(self, column: NDArray) -> NDArray:
        """The values of the rows in this rank's strip, sender after sender."""
        if self.teams.world.size == 1:
            return column
        by_strip = [column[self.destination == strip] for strip in range(self.teams.size)]
        return np.concatenate(self._to_every_team(by_strip, column[:0]))

    def send_back(self, values: NDArray | None) -> NDArray:
        """The inverse of `send`, from the first team. Other ranks may pass None."""
        parts: list = [None] * self._senders.size
        if values is not None and self.teams.index == 0:
            parts = np.split(values, np.cumsum(self._senders)[:-1])
        received = self.teams.world.alltoall(parts)
        out = np.empty((self.destination.size, *received[0].shape[1:]), received[0].dtype)
        for strip in range(self.teams.size):
            out[self.destination == strip] = received[strip]
        return out
