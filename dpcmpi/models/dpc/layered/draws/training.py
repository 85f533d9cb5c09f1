"""The fitted rows of all the strips, as draws of the field need them.

They are numbered tile after tile, and may be in memory, on the ranks or on disk. A draw at some
places fetches only the tiles whose rows share knots with them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.strips import Strip, in_every_lane
from dpcmpi.models.dpc.layered.algebra.variances import Amplitudes
from dpcmpi.models.dpc.layered.geometry.basis import Basis
from dpcmpi.models.dpc.layered.geometry.design import Design, streamed_levels
from dpcmpi.models.dpc.layered.geometry.rows import Footing, Located
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.models.dpc.study.tiles import MOST_TILES
from dpcmpi.results.arrays import Arrays
from dpcmpi.results.pieces import Indexed

SUPPORT_LEVEL = 2
"""Rows support the maps as far as they share knots of this level, which land and sills part."""
_FACTS = ("tile_edges", "month_counts", "gamma_weights")


class Near(NamedTuple):
    """The rows of some tiles, in order of time."""

    tiles: NDArray[np.int64]
    numbers: NDArray[np.int64]
    located: Located
    amplitudes: Amplitudes


def _reach_levels(basis: Basis) -> list[int]:
    return sorted({*streamed_levels(basis), basis.doubled(SUPPORT_LEVEL)})


def _reach(share: DesignShare, level: int) -> NDArray[np.int64]:
    cell, corners = share.footing.cells_and_corners(level)
    cell, tile = np.divmod(np.unique(cell * np.int64(MOST_TILES) + share.strip.tile), MOST_TILES)
    own = np.unique(share.footing.knots[level][corners[cell]] * MOST_TILES + tile[:, None])
    return np.sort(np.concatenate(share.strip.team.allgather(own)))


def _loudest(share: DesignShare, theta: NDArray) -> Coordinates:
    """The row whose amplitude is largest, season apart."""
    basis, where, strip = share.footing.basis, share.footing.where, share.strip
    plain = basis.seasons(in_every_lane(theta))[0]
    size = Amplitudes(basis, where).logarithm(plain)[:, 0]
    own = [(-size[k], strip.numbers[k]) for k in np.lexsort((strip.numbers, -size))[:1]]
    _, number = min(each for theirs in strip.team.allgather(own) for each in theirs)
    rows = strip.team.allgather(where.subset(strip.numbers == number))
    return Coordinates._make(map(np.concatenate, zip(*rows, strict=True)))


@dataclass(eq=False)
class Training:
    """If its columns are spread over the ranks, every method that returns rows is collective."""

    basis: Basis
    knots: list[NDArray[np.int64]]
    """Those that the rows reach, by level."""
    columns: dict[str, Indexed]
    """The rows' `Coordinates`."""
    tile_edges: NDArray[np.int64]
    reach: dict[int, NDArray[np.int64]]
    """By level: knot * `MOST_TILES` + tile, wherever a knot reaches a tile's rows."""
    month_counts: NDArray[np.int64]
    gamma_weights: NDArray[np.float64]
    """Each gamma's in the mean log amplitude of the rows."""
    loudest: Coordinates
    """Rows among which is the one of largest amplitude, in every draw."""
    _last: Near | None = None

    @classmethod
    def of(cls, share: DesignShare, gamma_weights: NDArray, theta: NDArray | None) -> Self:
        """Of the strips, for draws with the gammas of `theta`, or with any. Collective."""
        basis, where, strip = share.footing.basis, share.footing.where, share.strip
        counts = np.bincount(where.time.astype(int), minlength=basis.months)
        return cls(
            basis=basis,
            knots=share.knots,
            columns={name: strip.spread(each) for name, each in where._asdict().items()},
            tile_edges=strip.tile_edges,
            reach={level: _reach(share, level) for level in _reach_levels(basis)},
            month_counts=strip.team.total(counts),
            gamma_weights=gamma_weights,
            loudest=where if theta is None else _loudest(share, theta),
        )

    @classmethod
    def of_one_tile(cls, basis: Basis, where: Coordinates) -> Self:
        """From all the rows, in order of time, for draws with any gammas."""
        share = DesignShare(Footing(basis, where), strip := Strip.alone(where.time.size))
        return cls.of(share, Amplitudes(basis, where).mean_weights(strip.team), None)

    def with_columns(self, columns: dict[str, Indexed]) -> Self:
        return replace(self, columns=columns, _last=None)

    @property
    def size(self) -> int:
        return int(self.tile_edges[-1])

    @cached_property
    def design(self) -> Design:
        return Design.over(self.basis, self.knots)

    @cached_property
    def loudest_amplitudes(self) -> Amplitudes:
        return Amplitudes(self.basis, self.loudest)

    def _rows(self, numbers: NDArray) -> Coordinates:
        return Coordinates._make(self.columns[name][numbers] for name in Coordinates._fields)

    def evenly(self, most: int) -> Coordinates:
        """All the rows, or so many at equal steps."""
        return self._rows(np.arange(0, self.size, -(-self.size // most)))

    def tiles_reaching(self, knots: dict[int, NDArray]) -> NDArray[np.int64]:
        """Those with a row that any of these knots reaches. The knots are by level."""
        pairs = [x[np.isin(x // MOST_TILES, knots[k])] for k, x in self.reach.items() if k in knots]
        return np.unique(np.concatenate(pairs) % MOST_TILES)

    def rows_of(self, tiles: NDArray) -> tuple[NDArray[np.int64], Coordinates]:
        """The numbers and coordinates of some tiles' rows, in order of time."""
        runs = map(np.arange, self.tile_edges[tiles], self.tile_edges[tiles + 1])
        where = self._rows(numbers := np.concatenate([np.zeros(0, np.int64), *runs]))
        order = np.argsort(where.time, kind="stable")
        return numbers[order], where.subset(order)

    def streaming_to(self, knots: list[NDArray]) -> Near:
        """The rows from which the streamed coefficients of some knots are made, and a few more."""
        tiles = self.tiles_reaching({level: knots[level] for level in streamed_levels(self.basis)})
        if self._last is None or not np.array_equal(tiles, self._last.tiles):
            self._last = None
            numbers, where = self.rows_of(tiles)
            located = Located.for_streams(self.basis, where)
            self._last = Near(tiles, numbers, located, Amplitudes(self.basis, where))
        return self._last

    def to_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {f"row_{name}": each for name, each in self.columns.items()}
        arrays |= {f"knots_{level}": each for level, each in enumerate(self.knots)}
        arrays |= {f"reach_{level}": each for level, each in self.reach.items()}
        arrays |= {f"loudest_{name}": each for name, each in self.loudest._asdict().items()}
        return arrays | {f"fitted_{name}": getattr(self, name) for name in _FACTS}

    @classmethod
    def from_arrays(cls, arrays: Arrays, basis: Basis) -> Self:
        """Formats 2 and 3 hold the rows alone, as one tile."""
        columns = {name: arrays[f"row_{name}"] for name in Coordinates._fields}
        if "fitted_tile_edges" not in arrays:
            return cls.of_one_tile(basis, Coordinates(**columns))
        levels = range(len(basis.lattices) + len(basis.offset_levels))
        return cls(
            basis=basis,
            knots=[arrays[f"knots_{level}"] for level in levels],
            columns=dict(columns),
            reach={level: arrays[f"reach_{level}"] for level in _reach_levels(basis)},
            loudest=Coordinates._make(arrays[f"loudest_{name}"] for name in Coordinates._fields),
            **{name: arrays[f"fitted_{name}"] for name in _FACTS},  # type: ignore[arg-type]
        )
