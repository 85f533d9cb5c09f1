"""The preconditioner: the sum of the approximate inverses of overlapping patches.

This is the additive Schwarz method. The patches are strips of longitude, cut by latitude, and each
takes the rows within a margin of its box too. Their number grows with the data, and the solver's
iterations then hardly do. They depend on the rows alone: a rank may have several, or several ranks
one.

A wide spline, or a platform's offset, reaches several patches, and their sum would count its prior
in each. So each patch takes only its share of that prior's precision.

The preconditioner sets how fast a solve converges, and never its answer.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.algebra.covariance import Covariance
from dpcmpi.models.dpc.layered.algebra.patch import Patch
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.strips import in_every_lane, in_order_of_time, new_vectors
from dpcmpi.models.dpc.study.records import Coordinates
from dpcmpi.models.dpc.study.tiles import Tiles
from dpcmpi.parallel.strips import cut_strips

MARGIN = 1.0
"""Of a patch, in finest knot spacings."""
PATCH_KNOTS = 150
"""About the fewest at the finest spacing, in a patch's box."""
FEWEST_PATCHES, FEWEST_ROWS = 4, 120_000
"""Overlaps cost iterations, so smaller data are better served by a single patch."""


def patch_count(rows: int, knots: int) -> int:
    """A power of two, which rises as the square root of the rows until the knots are too few."""
    count = 2 ** round(math.log2(max(min(math.sqrt(rows) / 40, knots / PATCH_KNOTS), 1)))
    return count if count >= FEWEST_PATCHES and rows >= FEWEST_ROWS else 1


def ranks_of_patches(sizes: NDArray, ranks: int) -> list[range]:
    """Those that work on each patch, in the order of both."""
    if sizes.size >= ranks:
        return [range(rank, rank + 1) for rank in cut_strips(sizes, ranks)]
    edges = ranks * np.arange(sizes.size + 1) // sizes.size
    return list(map(range, edges[:-1], edges[1:]))


def _sent_to_workers(
    share: DesignShare, members: list[NDArray], workers: list[range]
) -> Iterator[tuple[NDArray[np.int64], Coordinates]]:
    """The numbers and coordinates of all the rows of each of this rank's patches, in order of time.

    `members` are the strip's own rows in every patch. Collective.
    """
    strip, where = share.strip, share.footing.where
    outgoing: list[list] = [[] for _ in range(strip.team.size)]
    for own, ranks in zip(members, workers, strict=True):
        part = strip.numbers[own], where.subset(own)
        for rank in ranks:
            outgoing[rank].append(part)
    return map(in_order_of_time, zip(*strip.team.alltoall(outgoing), strict=True))


class Schwarz:
    """Building it, and every method, is collective over the strip's team."""

    def __init__(self, share: DesignShare, region: Region) -> None:
        basis, (lon, lat, *_), strip = share.footing.basis, share.footing.where, share.strip
        team, count = strip.team, patch_count(strip.total_rows, share.knots[basis.finer].size)
        boxes = Tiles.cut(region, lon, lat, count, team)
        occupied = np.flatnonzero(team.total(np.bincount(boxes.of(lon, lat), minlength=count)))
        members = [boxes.near(box, lon, lat, MARGIN * basis.spacing) for box in occupied.tolist()]
        sizes = team.total(np.array([each.size for each in members]))
        self.multiplicity = float(sizes.sum() / strip.total_rows)
        """The mean number of patches that hold a row."""
        workers = ranks_of_patches(sizes, team.size)
        mine = [k for k, ranks in enumerate(workers) if team.rank in ranks]
        colleagues = team.split(workers[mine[0]].start if mine else team.rank)
        received = _sent_to_workers(share, members, workers)
        self.patches, borrowed, at_home = [], [np.zeros(0, np.int64)], [np.zeros(0, bool)]
        for box, (numbers, rows) in zip(occupied[mine], received, strict=True):
            self.patches.append(patch := Patch(basis, rows, colleagues))
            borrowed.append(numbers[patch.own])
            at_home.append(boxes.of(rows.lon, rows.lat)[patch.own] == box)
        self._edges = np.cumsum([each.size for each in borrowed])
        self._loan = strip.borrow(np.concatenate(borrowed), np.arange(self._edges[-1]))
        self._at_home, self._rows = np.concatenate(at_home), strip.numbers.size
        self._values = new_vectors(self._at_home.size, np.float32)
        self._widening = self._log_widening(share, colleagues.is_root)

    def _log_widening(self, share: DesignShare, counts: bool) -> NDArray[np.float64]:
        """What a patch adds to theta: half the log of how many patches hold a layer's knots, for
        each one that holds a row. Only one rank of a patch's team `counts` them."""
        basis, held = share.footing.basis, np.zeros(len(share.knots), np.int64)
        for patch in self.patches * counts:
            held += patch.knot_counts
        by_level = (
            share.strip.team.total(held) / [each.size for each in share.knots] / self.multiplicity
        )
        by_layer = by_level[[basis.level_of(layer) for layer in basis.layers]].clip(min=1)
        return np.append(np.log(by_layer) / 2, np.zeros(1 + basis.gammas))

    def _each(self, borrowed: NDArray) -> Iterator[tuple[Patch, NDArray]]:
        return zip(self.patches, np.split(borrowed, self._edges[1:-1]), strict=False)

    def fit(self, covariance: Covariance, theta: NDArray, effort: float) -> None:
        """To one theta, with a share of the usual effort."""
        theta, error = theta + self._widening, covariance.error
        at = covariance.variances(in_every_lane(theta)).lane(0)
        own = np.column_stack([at.amplitude, at.noise_ratio, error])
        for patch, theirs in self._each(self._loan.lend(own, np.empty((self._at_home.size, 3)))):
            at = at._replace(amplitude=theirs[:, 0], noise_ratio=theirs[:, 1])
            patch.fit(theta, covariance.basis.fields, at, theirs[:, 2], effort)
            if len(self.patches) > 1:
                patch.free_tables()

    def free_tables(self) -> None:
        """For when it is unlikely to be fitted again."""
        for patch in self.patches:
            patch.free_tables()

    def times(self, values: NDArray, out: NDArray) -> NDArray:
        """out ~ K^-1 values, times `multiplicity` or so."""
        borrowed = self._loan.lend(values, self._values)
        for patch, theirs in self._each(borrowed):
            patch.apply(theirs)
        out[:] = 0
        self._loan.add_back(borrowed, out)
        return out

    def _from_home(self, quantity: Callable[[Patch], NDArray]) -> NDArray[np.float64]:
        """For each of the strip's rows, that of the patch whose box it lies in."""
        found = np.concatenate([np.zeros(0), *map(quantity, self.patches)]) * self._at_home
        self._loan.add_back(found[:, None].copy(), own := np.zeros((self._rows, 1)))
        return own[:, 0]

    def local_variance(self) -> NDArray[np.float64]:
        """About that of each row given the others, and given the coefficients that they pin."""
        return self._from_home(lambda patch: 1 / patch.rest.diagonal)

    def leave_one_out_variance(self) -> NDArray[np.float64]:
        """About 1 / the diagonal of K^-1."""
        return self._from_home(Patch.leave_one_out_variance)
