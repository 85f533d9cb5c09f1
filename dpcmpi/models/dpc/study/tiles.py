"""The region cut into strips of longitude, and each strip into tiles with equally many rows.

The cuts come from counts of the rows in narrow bins, so they do not depend on the ranks.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dpcmpi.geo.region import Region
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.strips import cut_strips

BINS = 4096
MOST_TILES = 2048


def tile_count(rows: int) -> int:
    """A power of two: enough to balance the most ranks that so many rows could keep busy."""
    return min(1 << max(math.isqrt(rows).bit_length() - 2, 0), MOST_TILES)


def _bins(values: NDArray, low: float, high: float) -> NDArray[np.intp]:
    return ((values - low) * (BINS / (high - low))).astype(np.intp).clip(0, BINS - 1)


def _even_cuts(counts: NDArray, parts: int) -> NDArray[np.intp]:
    """The first bin of each part, and the end of the last."""
    middles = np.cumsum(counts) - counts / 2
    inner = np.searchsorted(middles, counts.sum() * np.arange(1, parts) / parts)
    return np.concatenate([[0], inner, [BINS]])


class Tiles(NamedTuple):
    """They are numbered strip after strip from the west, and within a strip from the south."""

    region: Region
    meridians: NDArray[np.intp]
    """The strips' edges, in bins."""
    parallels: NDArray[np.intp]
    """(strip, edge): those of its tiles."""

    @classmethod
    def cut(
        cls, region: Region, lon: NDArray, lat: NDArray, count: int, ranks: Communicator
    ) -> Self:
        """Into a power of two of them, which are about square. Collective."""
        west, east, south, north = region
        aspect = (east - west) * math.cos(math.radians((south + north) / 2)) / (north - south)
        strips = min(2 ** max(round(math.log2(count * aspect) / 2), 1), count)
        column, row = _bins(region.unwrap(lon), west, east), _bins(lat, south, north)
        meridians = _even_cuts(ranks.total(np.bincount(column, minlength=BINS)), strips)
        strip = np.searchsorted(meridians, column, "right") - 1
        counts = ranks.total(np.bincount(strip * BINS + row, minlength=strips * BINS))
        parallels = [_even_cuts(each, count // strips) for each in counts.reshape(strips, BINS)]
        return cls(region, meridians, np.array(parallels))

    @property
    def size(self) -> int:
        return self.parallels[:, 1:].size

    def of(self, lon: NDArray, lat: NDArray) -> NDArray[np.uint32]:
        """The tile of each place."""
        west, east, south, north = self.region
        column = _bins(self.region.unwrap(lon), west, east)
        strip = np.searchsorted(self.meridians, column, "right") - 1
        firsts = self.parallels[:, :-1] + BINS * np.arange(len(self.parallels))[:, None]
        place = strip * BINS + _bins(lat, south, north)
        return (np.searchsorted(firsts.ravel(), place, "right") - 1).astype(np.uint32)

    def box(self, tile: int) -> Region:
        west, east, south, north = self.region
        strip, place = divmod(tile, self.parallels.shape[1] - 1)
        across = west + (east - west) * self.meridians[strip : strip + 2] / BINS
        up = south + (north - south) * self.parallels[strip, place : place + 2] / BINS
        return Region(*across.tolist(), *up.tolist())

    def near(self, tile: int, lon: NDArray, lat: NDArray, margin: float) -> NDArray[np.intp]:
        """The places within a margin of a tile, in degrees of latitude, across any seam."""
        box = self.box(tile)
        some = np.flatnonzero((lat >= box.south - margin) & (lat <= box.north + margin))
        beyond = np.abs(box.unwrap(lon[some]) - (box.west + box.east) / 2)
        beyond -= (box.east - box.west) / 2
        return some[beyond * np.cos(np.radians(lat[some])) <= margin]


class Division(NamedTuple):
    """The region's tiles, and the tile and the strip of each of a rank's rows."""

    tiles: Tiles
    tile: NDArray[np.uint32]
    strip: NDArray[np.int32]


def divide(
    region: Region, lon: NDArray, lat: NDArray, strips: int, ranks: Communicator
) -> Division:
    """Every rank's rows, into strips of whole tiles. Collective."""
    tiles = Tiles.cut(region, lon, lat, tile_count(sum(ranks.allgather(lon.size))), ranks)
    tile = tiles.of(lon, lat)
    owner = cut_strips(ranks.total(np.bincount(tile, minlength=tiles.size)), strips)
    return Division(tiles, tile, owner[tile])
