"""A rank's rows, and sums over all the ranks' rows that do not depend on the cuts.

A *strip* is a run of whole tiles. Its rows are kept in order of time. Sums are made tile by tile,
each in the order of its own rows, and the tiles' sums are then added in their order.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.study.records import Coordinates, Records
from dpcmpi.models.dpc.study.tiles import divide
from dpcmpi.numerics.jit import loop
from dpcmpi.numerics.lanes import DOUBLES, convert, larger, like, load, load_row, store
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.loans import Loan
from dpcmpi.parallel.route import Route
from dpcmpi.parallel.spread import Spread, by_run
from dpcmpi.parallel.teams import Teams

LANES = DOUBLES
BLOCK = 128
"""The most rows that a pass takes through all the sheets at once."""


def new_vectors(size: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Zeros, (size, lane), with each row within one cache line."""
    room = np.zeros((size + 2) * LANES, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][: size * LANES].reshape(size, LANES)


def in_every_lane(values: NDArray) -> NDArray[np.float64]:
    """Eight copies of a vector."""
    copies = new_vectors(values.size)
    copies[:] = values[:, None]
    return copies


@loop
def _add_products(left: NDArray, right: NDArray, tile: NDArray, out: NDArray) -> None:
    """out[tile] += sum over the tile's rows of left * right"""
    for row in range(len(left)):
        store(out, tile[row], load(out, tile[row]) + load(left, row) * load(right, row))


@loop
def fill_largest(values: NDArray, amplitude: NDArray, out: NDArray) -> None:
    """out = max over rows of |values| max(amplitude, 1), or of |values| if it has no rows."""
    most = like(load(out, 0), 0)
    for row in range(values.shape[0]):
        value = load(values, row)
        if len(amplitude):
            value *= convert(larger(load_row(amplitude, row), 1), np.float64)
        most = larger(most, larger(value, 0 - value))
    store(out, 0, most)


class Strip:
    """From the tile of each of a rank's rows. Building it, and every method, is collective."""

    def __init__(self, team: Communicator, tile: NDArray, tiles: int) -> None:
        self.team, self.tile, self.tiles = team, tile.astype(np.uint32), tiles
        own_counts = np.bincount(tile, minlength=tiles)
        self.tile_edges = np.append(0, np.cumsum(team.total(own_counts)))
        self.edges = np.cumsum([0, *team.allgather(tile.size)])
        self.total_rows, first = int(self.edges[-1]), self.edges[team.rank]
        self.order = np.argsort(tile, kind="stable").astype(np.uint32)
        """The rows, tile after tile."""
        self.numbers = np.empty(tile.size, np.int64)
        """Each row's place in that order, among the rows of all the strips."""
        self.numbers[self.order] = first + np.arange(tile.size)

    @classmethod
    def alone(cls, rows: int) -> Self:
        """One tile on one rank."""
        return cls(Communicator(), np.zeros(rows, np.uint32), 1)

    def total(self, by_tile: NDArray) -> NDArray:
        """The sum over every rank's tiles, in order."""
        return self.team.total(by_tile).sum(axis=0)

    def sums(self, values: NDArray) -> NDArray[np.float64]:
        """Over the rows, of (quantity, row)."""
        by_tile = [np.bincount(self.tile, each, self.tiles) for each in values]
        return self.total(np.stack(by_tile, axis=1, dtype=np.float64))

    def dot(self, left: NDArray, right: NDArray) -> NDArray[np.float64]:
        _add_products(left, right, self.tile, by_tile := np.zeros((self.tiles, LANES)))
        return self.total(by_tile)

    def largest(self, values: NDArray, amplitude: NDArray) -> NDArray[np.float64]:
        by_rank = np.zeros((self.team.size, LANES))
        fill_largest(values, amplitude, by_rank[self.team.rank])
        return self.team.total(by_rank).max(axis=0)

    def spread(self, values: NDArray) -> Spread:
        """The values of every strip's rows, by their numbers."""
        return Spread(self.team, values, self.order)

    def borrow(self, numbers: NDArray, places: NDArray) -> Loan:
        """A plan that brings the rows with these numbers to these places."""
        team = self.team
        parts = by_run(numbers, self.edges)
        asked = team.alltoall([numbers[part] for part in parts])
        lent = {rank: self.order[each - self.edges[team.rank]] for rank, each in enumerate(asked)}
        return Loan(team, lent, {rank: places[part] for rank, part in enumerate(parts)})


def in_order_of_time(
    parts: Iterable[tuple[NDArray, Coordinates]],
) -> tuple[NDArray[np.int64], Coordinates]:
    """The numbers and coordinates of rows from several strips, in the order that one would have."""
    numbered, located = zip(*parts, strict=True)
    numbers = np.concatenate(numbered)
    where = Coordinates._make(map(np.concatenate, zip(*located, strict=True)))
    order = np.lexsort((numbers, where.time))
    return numbers[order], where.subset(order)


def to_strips(
    records: Records, region: Region, ordering: SplineLattice, teams: Teams
) -> tuple[Records, Strip]:
    """Send any share of the records to the strips of every team. Collective over the world.

    Rows of one time go tile by tile, then by the cells of `ordering`, with casts together.
    """
    tiles, tile, strip = divide(region, records.lon, records.lat, teams.size, teams.world)
    route = Route(teams, strip)
    records, tile = records.sent(route), route.send(tile)
    x, y = ordering.squares.position(records.lon, records.lat)
    keys = records.key, records.lat, records.lon, np.floor(y), np.floor(x), tile, records.time
    order = np.lexsort(keys)
    return records.subset(order), Strip(teams.team, tile[order], tiles.size)
