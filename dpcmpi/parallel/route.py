"""Rows on their way from the ranks that read them to the strips that they lie in, and back."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpcmpi.parallel.spread import by_rank
from dpcmpi.parallel.teams import Teams


class Route:
    """`destination` is the strip of each of this rank's rows. Every method is collective."""

    def __init__(self, teams: Teams, destination: NDArray) -> None:
        self.teams, self.destination = teams, destination
        self._parts = by_rank(destination, teams.size)
        counts = np.bincount(destination, minlength=teams.size)[:, None]
        self._senders = np.concatenate(self._to_every_team(list(counts), np.zeros(1, np.int64)))

    def _to_every_team(self, by_strip: list, nothing: Any) -> list:
        teams = self.teams
        idle = [nothing] * (teams.world.size - teams.size * teams.count)
        return teams.world.alltoall(by_strip * teams.count + idle)

    def send(self, column: NDArray) -> NDArray:
        """The values of the rows in this rank's strip, sender after sender."""
        if self.teams.world.size == 1:
            return column
        by_strip = [column[part] for part in self._parts]
        return np.concatenate(self._to_every_team(by_strip, column[:0]))

    def send_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """As `send`, for all its columns."""
        if self.teams.world.size == 1:
            return table
        by_strip = [table.iloc[part] for part in self._parts]
        return pd.concat(self._to_every_team(by_strip, table[:0]), ignore_index=True)

    def send_back(self, values: NDArray | None) -> NDArray:
        """The inverse of `send`, from the first team. Other ranks may pass None."""
        parts: list = [None] * self._senders.size
        if values is not None and self.teams.index == 0:
            parts = np.split(values, np.cumsum(self._senders)[:-1])
        received = self.teams.world.alltoall(parts)
        out = np.empty((self.destination.size, *received[0].shape[1:]), received[0].dtype)
        for part, theirs in zip(self._parts, received, strict=False):
            out[part] = theirs
        return out
